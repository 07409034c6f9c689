"""Turning on JAX's persistent compilation cache, and keeping its folder small and undamaged.

JAX can bound the cache itself, but only with a file lock, which a read-only or network folder may
not grant. It also never replaces a truncated entry: it warns, and compiles again, in every run. So
this module prunes the folder, for which it must know how JAX names and compresses its files.
"""

import contextlib
import importlib
import os
import re
import urllib.parse
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from arm_jax._core._warn import warn

_MOST_BYTES = 200_000_000  # Enough for some hundreds of compiled solvers.
_ENTRIES = "jit_*-cache"  # How JAX names cached programs. No other file is ever removed.
_URL = re.compile(r"[a-zA-Z][\w+.-]+://")


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path | str | None:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    This is the only public function that changes JAX's settings for good, and the cache then
    serves your own `jit` functions too. Each call removes damaged programs from the folder and,
    if the folder holds more than 200 MB, the least recently used ones.

    Args:
        folder: By default `arm_jax/programs` in your user cache folder. Choose one that only you
            can write to, because its files are run as code. A file:// URL names a local folder.
            Any other URL, such as gs://bucket/cache, is passed to JAX, and is never pruned.

    Returns:
        The folder, or None, with a warning, if it cannot be made.
    """
    if str(folder).lower().startswith("file:/"):
        folder = _local_path(str(folder))
    if isinstance(folder, str) and _URL.match(folder):
        _configure(folder, 0.0)
        return folder
    path = _default_folder() if folder is None else Path(folder).expanduser()
    try:
        _use(path)
    except OSError as error:
        warn(f"The compilation cache {path} cannot be used ({error}). Pass another folder.")
        return None
    return path


@contextlib.contextmanager
def quiet_compilation_cache() -> Iterator[None]:
    """Use the default cache folder within the block, unless JAX has already been given one.

    This is for the command line, where the user did not ask for a cache: a folder or an entry that
    cannot be read or written causes neither an error nor a warning.
    """
    folder = jax.config.values["jax_compilation_cache_dir"]
    min_seconds = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    with contextlib.suppress(OSError):
        if folder is None:
            _use(_default_folder())
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _configure(folder, min_seconds)


def _default_folder() -> Path:
    return Path(platformdirs.user_cache_dir("arm_jax")) / "programs"


def _local_path(url: str) -> str:
    """Convert a file URL to a path. Given the URL, JAX would make a folder named "file:"."""
    from urllib.request import url2pathname  # Imported here, because importing it is slow.

    parts = urllib.parse.urlsplit(url)
    if parts.netloc not in ("", "localhost"):
        raise ValueError(
            f"folder is {url!r}, which names the host {parts.netloc!r}. Pass a plain path, or a "
            "URL with three slashes, such as file:///var/cache/programs."
        )
    return url2pathname(parts.path)


def _use(folder: Path) -> None:
    """Make and prune the folder, and point JAX at it. A read-only folder is only read from."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Pruning fails if the folder is read-only, or if another process is pruning it just now.
    with contextlib.suppress(OSError):
        _prune(folder)
    _configure(str(folder), 0.0 if os.access(folder, os.W_OK) else float("inf"))


def _prune(folder: Path) -> None:
    """Remove damaged entries, and the least recently used ones beyond `_MOST_BYTES` in all.

    The modification time of the file "checked" says when this last ran. Only entries written since
    then are checked for damage, because decompressing a full cache would take seconds.
    """
    mark = folder / "checked"
    last_check = mark.stat().st_mtime_ns if mark.exists() else 0
    mark.touch()
    stats = {entry: entry.stat() for entry in folder.glob(_ENTRIES)}
    last_use = {entry: max(stat.st_atime, stat.st_mtime) for entry, stat in stats.items()}
    total = 0
    for entry in sorted(stats, key=last_use.__getitem__, reverse=True):
        total += stats[entry].st_size
        is_new = stats[entry].st_mtime_ns >= last_check
        if total > _MOST_BYTES or (is_new and not _decompresses(entry.read_bytes())):
            entry.unlink(missing_ok=True)


def _decompresses(contents: bytes) -> bool:
    """Whether an entry is whole. JAX compresses with the first of these modules that it finds."""
    for module in ("compression.zstd", "zstandard", "zlib"):
        with contextlib.suppress(Exception):  # The module may be missing; each has its own errors.
            return bool(importlib.import_module(module).decompress(contents))
    return False


def _configure(folder: str | None, min_seconds: float) -> None:
    """Have JAX store in `folder` each program that takes at least `min_seconds` to compile."""
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", min_seconds)
    compilation_cache.reset_cache()  # Otherwise JAX keeps the settings of its first compilation.
