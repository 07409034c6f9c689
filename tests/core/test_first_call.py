"""What a first call costs in imports and programs, and the cache that spares later processes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import arm_jax as aj
from arm_jax._core import _cache
from arm_jax.solver import _programs

COUNTING = """
import json, sys, jax, numpy as np
compiled = []
def note(event, seconds, **details):
    if event.endswith("backend_compile_duration"):
        compiled.append(details["fun_name"])
jax.monitoring.register_event_duration_secs_listener(note)
import arm_jax as aj
rng, counts = np.random.default_rng(0), []
for m, n, k in [(9, 30, 2), (12, 37, 3)]:
    X = rng.normal(size=(m, n))
    for call in (
        lambda: aj.cluster(X, k, preset="motion"),
        lambda: aj.solve(X, 0.5),
        lambda: aj.cluster(X, k),
        lambda: aj.complete(np.where(X > 1.5, np.nan, X)),
    ):
        before = len(compiled)
        repr(call())
        counts.append(len(compiled) - before)
slow = {"pandas", "matplotlib", "h5py", "sklearn", "optax"} & set(sys.modules)
print(json.dumps([counts, compiled, sorted(slow)]))
"""


def test_first_calls_compile_few_programs_which_other_shapes_share():
    output = subprocess.check_output([sys.executable, "-c", COUNTING], timeout=300)
    counts, compiled, slow_imports = json.loads(output)
    # The solver, and four tiny ones: for the key, the k-means draws and the compiler's options.
    assert counts[0] <= 5, compiled
    assert counts[1:] == [0, 2, 1, 0, 0, 0, 0], compiled
    assert slow_imports == []


def test_a_tiny_problem_is_compiled_without_optimising(monkeypatch):
    monkeypatch.setattr(_programs, "in_one_piece", None)
    X = np.random.default_rng(0).normal(size=(12, 60)).astype("f")
    assert aj.solve(X, 0.5, max_iter=50).n_iter > 0


def test_nothing_is_padded_under_the_users_jit():
    program = str(jax.make_jaxpr(lambda X: aj.cluster(X, 2, lam=1.0).labels)(np.ones((7, 33), "f")))
    assert "f32[7,33]" in program and "[16,40]" not in program


def test_the_command_stores_programs_and_mends_damage(tmp_path):
    np.save(tmp_path / "X.npy", np.kron(np.eye(2), [[1.0], [2.0], [3.0]]))
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "ARM_JAX_NO_CACHE": "0"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)

    def start(*flags):
        command = ["-m", "arm_jax", "cluster", "X.npy", "-k", "2", "--lam", "9", *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([sys.executable, *command], cwd=tmp_path, env=env, **pipes)

    def entries_after(*processes):
        for labels, notes in [process.communicate(timeout=200) for process in processes]:
            assert labels.split() == [b"0"] * 3 + [b"1"] * 3 and b"Warning" not in notes, notes
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("jit_*-cache")}

    assert entries_after(start("--no-cache")) == {}
    stored = entries_after(start(), start())
    assert any("in_one_piece" in path.name for path in stored) and entries_after(start()) == stored
    for path in stored:
        path.write_bytes(b"damaged")
    assert all(path.read_bytes() != b"damaged" for path in entries_after(start()))


@pytest.fixture
def settings_restored():
    before = [getattr(jax.config, name) for name in _cache._SETTINGS]
    yield
    _cache._configure(*before)


@pytest.mark.usefixtures("settings_restored")
class TestEnabling:
    def test_it_works_after_something_was_compiled(self, tmp_path):
        jax.jit(lambda x: x + 1)(1.0)
        assert aj.enable_compilation_cache(tmp_path / "new") == tmp_path / "new"
        jax.jit(lambda x: x + 2)(1.0)
        assert list(tmp_path.glob("new/jit_*-cache"))

    def test_the_oldest_programs_go_and_other_files_stay(self, tmp_path, monkeypatch):
        monkeypatch.setattr(_cache, "_MOST_BYTES", 25)
        names = ["jit_a-cache", "jit_b-cache", "jit_c-cache", "notes.txt"]
        for name in names:
            (tmp_path / name).write_bytes(bytes(10))
        monkeypatch.setattr(_cache, "_drop_damaged", lambda folder: None)
        for age, name in enumerate(names):
            os.utime(tmp_path / name, (100 - age, 100 - age))
        aj.enable_compilation_cache(tmp_path)
        assert {path.name for path in tmp_path.iterdir()} == {
            "jit_a-cache",
            "jit_b-cache",
            "notes.txt",
        }

    def test_a_read_only_folder_is_not_written_to(self, tmp_path, monkeypatch):
        monkeypatch.setattr(os, "access", lambda *_: False)  # root could write despite any mode.
        aj.enable_compilation_cache(tmp_path)
        assert jax.jit(lambda x: x + 3)(1.0) == 4 and not list(tmp_path.glob("jit_*"))

    def test_a_truncated_entry_goes_and_a_sound_one_stays(self, tmp_path):
        aj.enable_compilation_cache(tmp_path)
        jax.jit(lambda x: x + 4)(np.float32(1))
        [entry] = tmp_path.glob("jit_*")
        (tmp_path / "jit_cut-cache").write_bytes(entry.read_bytes()[:-9])
        aj.enable_compilation_cache(tmp_path)
        assert list(tmp_path.glob("jit_*")) == [entry]

    def test_a_url_is_no_folder(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        assert aj.enable_compilation_cache("gs://bucket/cache") == "gs://bucket/cache"
        assert jax.config.jax_compilation_cache_dir == "gs://bucket/cache"
        assert not list(tmp_path.iterdir())

    @pytest.mark.parametrize("spelling", [str, Path, lambda url: url.replace("//", "//localhost")])
    def test_a_file_url_is_a_local_folder(self, spelling, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        folder = tmp_path / "two words"
        assert aj.enable_compilation_cache(spelling(folder.as_uri())) == folder
        jax.jit(lambda x: x + 5)(np.float32(1))
        assert list(tmp_path.iterdir()) == [folder] and list(folder.glob("jit_*"))
        with pytest.raises(ValueError, match="three slashes"):
            aj.enable_compilation_cache("file://cache/programs")

    def test_a_folder_that_cannot_be_made_is_no_error(self, tmp_path):
        (tmp_path / "file").touch()
        with pytest.warns(RuntimeWarning, match="cannot be used"):
            assert aj.enable_compilation_cache(tmp_path / "file" / "below") is None
