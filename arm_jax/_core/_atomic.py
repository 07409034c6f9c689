"""Writing a file so that readers see either the old contents or the new, never a part."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds and is deleted if not.

    The temporary path has the same suffix, for writers that choose the format by it. A symbolic
    link is followed, and a file that is replaced keeps its permissions. A device, a pipe or an
    open stream such as /dev/stdout is never replaced: it is sent the finished contents.
    """
    path = Path(path)
    descriptor = _descriptor(path)
    if descriptor is not None or (path.exists() and not (path.is_file() or path.is_dir())):
        with tempfile.TemporaryDirectory() as folder:
            yield (temporary := Path(folder, f"output{path.suffix}"))
            _send(temporary, path if descriptor is None else descriptor)
        return
    target = path.resolve()
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _descriptor(path: Path) -> int | None:
    """Return the file descriptor that `path` leads to (1 for /dev/stdout), or None for a file."""
    folders = {Path(name).resolve() for name in ("/dev/fd", "/proc/self/fd")}
    for _ in range(40):  # Follow as many links as Linux does, so that a cycle of links ends.
        if path.name.isdecimal() and path.parent.resolve() in folders:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _send(file: Path, stream: Path | int) -> None:
    """Copy a finished file into a device, a pipe or an open file descriptor."""
    sys.stdout.flush()  # If the stream is standard output, earlier prints must come first.
    # Write to the descriptor itself: reopening /dev/stdout would truncate a file opened with >>.
    with file.open("rb") as contents, open(stream, "wb", closefd=isinstance(stream, Path)) as out:
        shutil.copyfileobj(contents, out)
