"""JAX's compilation cache, in the user's cache folder and bounded in size."""

import contextlib
import importlib
import os
import re
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

from arm_jax._core._warn import warn

_MOST_BYTES = 200_000_000  # That holds some hundreds of solvers.
_ENTRIES = "jit_*-cache"  # JAX's names; nothing else in the folder is ever removed.
_SETTINGS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_URL = re.compile(r"[a-zA-Z][\w+.-]+://")
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path | str | None:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    This is the only function that changes JAX's settings, and they hold for your own programs
    too. Beyond 200 MB, the programs that were used longest ago are removed by each call, and so
    are damaged ones.

    Args:
        folder: By default `programs` in arm_jax's folder of your cache. Use one that only you can
            write to, since its contents are run. A file:// URL names a local folder. Any other URL,
            such as gs://bucket/cache, goes to JAX as it is, and nothing in it is removed.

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
    """The cache for one command: never a reason to fail, and second to a folder set for JAX."""
    before = [getattr(jax.config, name) for name in _SETTINGS]
    with contextlib.suppress(OSError):
        if before[0] is None:
            _use(_default_folder())
    try:
        yield
    finally:
        _configure(*before)


def mends_cache(message: Any) -> bool:
    """Whether a warning is about the cache. If so, a damaged entry, which JAX keeps, is dropped."""
    complaint = _COMPLAINT.match(str(message))
    if complaint and complaint[1] == "reading":
        _remove(list(Path(jax.config.values[_SETTINGS[0]]).glob(f"{complaint[2]}-*-cache")))
    return bool(complaint)


def _default_folder() -> Path:
    return Path(platformdirs.user_cache_dir("arm_jax")) / "programs"


def _local_path(url: str) -> str:
    """JAX would take a file URL for a relative path, and make a folder named "file:"."""
    from urllib.request import url2pathname  # It is slow to import.

    parts = urllib.parse.urlsplit(url)
    if parts.netloc not in ("", "localhost"):
        raise ValueError(
            f"folder is {url!r}, which names the host {parts.netloc!r}. Pass a plain path, or a "
            "URL with three slashes, such as file:///var/cache/programs."
        )
    return url2pathname(parts.path)


def _use(folder: Path) -> None:
    """JAX's own bound needs a lock, which a read-only or a network folder may not give."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _drop_damaged(folder)
    entries = []
    for entry in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):  # Another run may have removed it.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    _remove([e for _, size, e in sorted(entries)[::-1] if (total := total + size) > _MOST_BYTES])
    _configure(str(folder), 0.0 if os.access(folder, os.W_OK) else float("inf"))


def _drop_damaged(folder: Path) -> None:
    """JAX warns about a truncated entry in every run, and never replaces it.

    A mark records each check, so that only newer entries are read again.
    """
    mark = folder / "checked"
    with contextlib.suppress(OSError):
        since = mark.stat().st_mtime_ns if mark.exists() else 0
        mark.touch()
        newer = [entry for entry in folder.glob(_ENTRIES) if entry.stat().st_mtime_ns >= since]
        _remove([entry for entry in newer if not _unpacks(entry.read_bytes())])


def _unpacks(contents: bytes) -> bool:
    """JAX packs an entry with the first of these modules that is installed."""
    for module in ("compression.zstd", "zstandard", "zlib"):
        with contextlib.suppress(Exception):  # Each has errors of its own.
            return bool(importlib.import_module(module).decompress(contents))
    return False


def _configure(*values: Any) -> None:
    from jax.experimental.compilation_cache import compilation_cache

    for name, value in zip(_SETTINGS, values, strict=True):
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX looks at the settings only once.


def _remove(entries: list[Path]) -> None:
    for entry in entries:
        with contextlib.suppress(OSError):
            entry.unlink()
