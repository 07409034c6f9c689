import io
import sys

import pytest

from arm_jax._core import _progress, progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def written(monkeypatch):
    """What a long run with one bar inside another writes to a stream."""
    monkeypatch.setattr(_progress, "_DELAY", 0)

    def run(stream, show):
        monkeypatch.setattr(sys, "stderr", stream)
        with (
            progress_bar(1, "outer", "set", show),
            progress_bar(500, "inner", "step", show) as bar,
        ):
            for _ in range(500):
                bar.update()
        return stream and stream.getvalue()

    return run


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_bar_appears_unasked_where_someone_watches(written, stream):
    assert "\rinner" in written(stream(), None)
    assert written(stream(), False) == ""


@pytest.mark.parametrize("show", [None, False])
def test_a_log_gets_nothing_unasked(written, show):
    assert written(io.StringIO(), show) == ""


def test_a_log_gets_a_few_whole_lines_on_request(written):
    lines = written(io.StringIO(), True).removesuffix("\n").split("\n")
    assert [line.partition(":")[0] for line in lines] == ["outer", "inner", "inner", "outer"]
    assert "500/500" in lines[2]
    assert all(line.isprintable() for line in lines)


def test_standard_error_may_be_missing(written):
    assert written(None, True) is None
