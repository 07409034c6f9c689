"""Any input as a file that can be read twice: pipes are copied, and compression is undone."""

import importlib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np

from arm_jax._core import check_fits
from arm_jax.datasets.files._encoding import narrow_encoding, wide_encoding
from arm_jax.datasets.files._limits import Refusal

STANDARD_INPUT = Path("-")
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY", "lzma": rb"\xfd7zXZ\0"}
_START_BYTES = 1 << 16


@dataclass(frozen=True)
class Source:
    """A file or folder at `path`, which messages call `name`."""

    name: str
    path: Path

    def __str__(self) -> str:
        return self.name

    @property
    def suffix(self) -> str:
        """In lower case, and without that of the compression: `.csv` for `A.CSV.gz`."""
        return Path(re.sub(r"\.(gz|bz2|xz)$", "", self.name.lower())).suffix

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    @cached_property
    def start(self) -> bytes:
        """The first bytes, by which a format is recognised."""
        with self.path.open("rb") as file:
            return file.read(_START_BYTES)

    @cached_property
    def start_text(self) -> str:
        return self.start.decode(wide_encoding(self.start) or "utf-8", "replace").lstrip("\ufeff")

    @cached_property
    def encoding(self) -> str:
        return wide_encoding(self.start) or narrow_encoding(self.path)

    def as_utf8(self) -> io.BytesIO:
        """The text with plain line ends, for libraries that take it in no other form."""
        text = self.path.read_text(self.encoding)
        return io.BytesIO(text.strip("\ufeff\x1a \t\n").encode() + b"\n")


def visible_files(folder: Path) -> list[Path]:
    """Relative paths of the files below `folder`, with 2.png before 10.png.

    Linked subfolders are entered one level deep.
    """
    entries = [file for child in folder.iterdir() for file in (child, *child.rglob("*"))]
    files = (entry.relative_to(folder) for entry in entries if entry.is_file())
    shown = (f for f in files if not any(part.startswith((".", "__MACOSX")) for part in f.parts))
    return sorted(shown, key=_natural_order)


def _natural_order(file: Path) -> list[str | int]:
    pieces = re.split(r"(\d+)", file.as_posix())
    return [*(int(p) if i % 2 else p for i, p in enumerate(pieces)), -1, file.as_posix()]


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    """Yield what `path` holds. Temporary copies last until the block ends."""
    with ExitStack() as stack:

        def copied(name: str, stream: BinaryIO) -> Source:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="arm-jax-"))
            return _copy(stream, Source(name, Path(folder, "input")))

        if path == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise ValueError("Nothing is piped to standard input. Pipe data in or name a file.")
            source = copied("standard input", sys.stdin.buffer)
        elif not path.exists():
            raise FileNotFoundError(f"There is no file or folder {path}.")
        elif path.is_file() or path.is_dir():
            source = Source(str(path), path)
        else:
            source = copied(str(path), stack.enter_context(path.open("rb")))

        for module, mark in _COMPRESSIONS.items():
            if source.path.is_file() and re.match(mark, source.start):
                with (
                    explained(source, "a compressed archive"),
                    importlib.import_module(module).open(source.path) as stream,
                ):
                    source = copied(source.name, stream)
        yield source


def _copy(stream: BinaryIO, target: Source) -> Source:
    with target.path.open("wb") as file:
        while block := stream.read(1 << 24):
            file.write(block)
            check_fits(target.name, (file.tell(),), np.uint8, "Use a part of the data.")
    return target


@contextmanager
def explained(
    source: object, kind: str, cure: str = "It may be damaged or cut short; get a new copy."
) -> Iterator[None]:
    """Turn a library's failure into a message. Damage surfaces as almost any type of exception."""
    try:
        yield
    except (MemoryError, Refusal):
        raise
    except Exception as error:
        raise ValueError(f"{source} cannot be read as {kind} ({error}). {cure}") from error
