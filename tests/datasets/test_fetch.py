import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from arm_jax import cli
from arm_jax.datasets import _fetch, _locate, fetch

FILES = {"/Hopkins155/a/a_truth.mat": b"tracks" * 1000, "/faces.mat": b"hello\n"}
GIT_NAME_OF_HELLO = "ce013625030ba8dba906f756967f9e9ca394464a"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "missing":
            self.send_error(404)
            return
        body = FILES[self.path]
        self.send_response(200)
        if fault != "cut unannounced":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write({None: body, "changed": body.upper()}.get(fault, body[:3]))

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A loopback server that stands in for both sources, and an empty cache."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.faults = [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        digest = hashlib.sha256(FILES["/Hopkins155/a/a_truth.mat"]).hexdigest()
        sources = {
            "hopkins155": _fetch.SOURCES["hopkins155"]._replace(
                url=f"{server.url}/Hopkins155", checksums={"a/a_truth.mat": f"sha256:{digest}"}
            ),
            "yaleb": _fetch.SOURCES["yaleb"]._replace(
                url=server.url, checksums={"faces.mat": f"git:{GIT_NAME_OF_HELLO}"}
            ),
        }
        monkeypatch.setattr(_fetch, "SOURCES", sources)
        monkeypatch.setattr(_fetch, "_PAUSES_SECONDS", (0, 0))
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def contents(folder):
    files = filter(lambda path: path.is_file(), folder.rglob("*"))
    return {f"/{file.relative_to(folder).as_posix()}": file.read_bytes() for file in files}


def test_the_command_fills_the_cache_and_prints_credits(server, capsys):
    assert cli.main(["fetch"]) == 0
    out, err = capsys.readouterr()
    assert out.strip() == str(_locate.cache_folder())
    assert "Tron and Vidal" in err
    assert "Georghiades" in err
    assert contents(_locate.cache_folder()) == FILES


def test_only_missing_or_damaged_files_are_downloaded_again(server, tmp_path):
    fetch(path=tmp_path)
    (tmp_path / "faces.mat").write_bytes(b"hel")
    server.requests.clear()
    fetch(path=tmp_path)
    assert server.requests == ["/faces.mat"]
    assert contents(tmp_path) == FILES


@pytest.mark.parametrize("name", ["hopkins155", "yaleb"])
@pytest.mark.parametrize("fault", ["cut", "cut unannounced", "changed", "missing"])
def test_a_bad_download_leaves_nothing_behind(server, tmp_path, capsys, name, fault):
    server.faults = [fault, fault]
    assert cli.main(["fetch", name, "--to", str(tmp_path)]) == 1
    assert f"Could not download {server.url}" in capsys.readouterr().err
    assert contents(tmp_path) == {}


def test_a_passing_fault_is_retried(server, tmp_path):
    server.faults = ["cut"]
    assert contents(fetch(path=tmp_path, progress=False)) == FILES


def test_a_mirror_replaces_the_source(server, tmp_path):
    for name, source in _fetch.SOURCES.items():
        _fetch.SOURCES[name] = source._replace(url=f"{server.url}/gone")
    assert contents(fetch(path=tmp_path, mirror=f"{server.url}/")) == FILES


def test_an_unknown_name_lists_the_choices(server):
    with pytest.raises(ValueError, match="hopkins155, yaleb"):
        fetch("mnist")


def test_the_pinned_checksums_are_those_of_the_real_sequences(data_dir):
    checksums = _fetch.SOURCES["hopkins155"].checksums
    assert len(checksums) == 155
    assert all(_fetch._matches(data_dir / "Hopkins155" / f, c) for f, c in checksums.items())
