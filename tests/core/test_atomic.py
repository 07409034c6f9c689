import os

import numpy as np
import pytest

from arm_jax._core import atomic_path


def test_the_file_changes_only_when_the_block_ends(tmp_path):
    file = tmp_path / "a.csv"
    file.write_text("old")
    file.chmod(0o600)
    link = tmp_path / "link.csv"
    link.symlink_to(file)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
        assert (temporary.suffix, file.read_text()) == (".csv", "old")
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", 0o600)
    assert sorted(tmp_path.iterdir()) == [file, link]


def test_an_interruption_keeps_the_old_file_and_nothing_else(tmp_path):
    file = tmp_path / "a.csv"
    file.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(file) as temporary:
        temporary.write_text("ne")
        raise KeyboardInterrupt
    assert file.read_text() == "old"
    assert list(tmp_path.iterdir()) == [file]


def test_a_redirected_stream_is_appended_to(tmp_path):
    log, link = tmp_path / "log.txt", tmp_path / "stdout"
    log.write_text("old\n")
    with log.open("a") as stream:
        link.symlink_to(f"/dev/fd/{stream.fileno()}")
        with atomic_path(link) as temporary:
            temporary.write_text("new\n")
        stream.write("later\n")
    assert log.read_text() == "old\nnew\nlater\n"


def test_standard_output_keeps_what_came_before(capfd):
    print("old")
    with atomic_path("/dev/stdout") as temporary:
        temporary.write_text("new\n")
    assert capfd.readouterr().out == "old\nnew\n"


def test_a_pipe_takes_what_a_seeking_writer_made(tmp_path):
    reading, writing = os.pipe()
    with atomic_path(f"/dev/fd/{writing}") as temporary, temporary.open("wb") as file:
        np.save(file, [1, 2])
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        (tmp_path / "a.npy").write_bytes(pipe.read())
    assert np.load(tmp_path / "a.npy").tolist() == [1, 2]
