"""The cache of compiled programs on disk, which spares later processes the compiling."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import arm_jax as aj
from arm_jax import cli
from arm_jax._core import quiet_compilation_cache
from arm_jax._core._internals import _cache


def test_the_command_reuses_stored_programs_and_replaces_a_damaged_one(tmp_path):
    np.save(tmp_path / "X.npy", np.kron(np.eye(2), [[1.0], [2.0], [3.0]]))
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "ARM_JAX_NO_CACHE": "0"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)

    def entries_after_a_run():
        command = [sys.executable, "-m", "arm_jax", "cluster", "X.npy", "-k", "2", "--lam", "9"]
        run = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, timeout=200)
        assert run.stdout.split() == [b"0"] * 3 + [b"1"] * 3, run.stderr
        assert b"Warning" not in run.stderr
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("jit_*-cache")}

    stored = entries_after_a_run()
    assert any("in_one_piece" in path.name for path in stored)
    smallest = min(stored, key=lambda path: path.stat().st_size)
    smallest.write_bytes(b"damaged")
    later = entries_after_a_run()
    assert smallest.read_bytes() != b"damaged"
    assert [path for path in later if later[path] != stored.get(path)] == [smallest]


@pytest.fixture
def settings_restored():
    folder = jax.config.jax_compilation_cache_dir
    min_seconds = jax.config.jax_persistent_cache_min_compile_time_secs
    yield
    _cache._configure(folder, min_seconds)


@pytest.fixture
def default_folder(settings_restored, tmp_path, monkeypatch):
    """The folder that the command line would use, in a process whose JAX has no cache yet."""
    monkeypatch.setattr(_cache, "_default_folder", lambda: tmp_path / "programs")
    monkeypatch.setenv("ARM_JAX_NO_CACHE", "0")
    _cache._configure(None, 1.0)
    return tmp_path / "programs"


@pytest.mark.parametrize("flags", [[], ["--no-cache"]])
def test_the_command_makes_no_cache_if_told_so(default_folder, flags):
    assert cli.main(["cluster", "missing.npy", "-k", "2", *flags]) == 1
    assert default_folder.exists() == (not flags)
    assert jax.config.jax_compilation_cache_dir is None


def test_the_command_says_nothing_of_an_entry_that_another_run_is_writing(default_folder, recwarn):
    with quiet_compilation_cache():
        jax.jit(lambda x: x + 6)(np.float32(1))
        [entry] = default_folder.glob("jit_*")
        entry.write_bytes(entry.read_bytes()[:-9])
        assert jax.jit(lambda x: x + 6)(np.float32(1)) == 7
    assert not recwarn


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
        monkeypatch.setattr(_cache, "_decompresses", lambda contents: True)
        for age, name in enumerate(names):
            os.utime(tmp_path / name, (100 - age, 100 - age))
        aj.enable_compilation_cache(tmp_path)
        assert [name for name in names if not (tmp_path / name).exists()] == ["jit_c-cache"]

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
