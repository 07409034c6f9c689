"""Turning any input into a file that can be read twice, by copying pipes and decompressing."""

import codecs
import importlib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np

from arm_jax._core import check_fits
from arm_jax.datasets.files._limits import Refusal

STANDARD_INPUT = Path("-")
# The standard library's module for each kind of compression, and how such a file begins.
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY", "lzma": rb"\xfd7zXZ\0"}


@dataclass(frozen=True)
class Source:
    """A file or folder to read.

    Attributes:
        name: What messages call the input. This is the name that the user gave.
        path: Where the contents are, which for a pipe or a compressed file is a temporary copy.
    """

    name: str
    path: Path

    def __str__(self) -> str:
        return self.name

    @property
    def suffix(self) -> str:
        """The name's suffix in lower case, ignoring compression: `.csv` for `A.CSV.gz`."""
        return Path(re.sub(r"\.(gz|bz2|xz)$", "", self.name.lower())).suffix

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    @cached_property
    def start(self) -> bytes:
        """The first 64 KiB, by which a format is recognised. Empty for a folder."""
        if self.path.is_dir():
            return b""
        with self.path.open("rb") as file:
            return file.read(2**16)

    @property
    def start_text(self) -> str:
        """`start` as text, decoded just well enough to recognise a format."""
        return self.start.decode(self.wide_encoding or "utf-8", "replace").lstrip("\ufeff")

    @property
    def wide_encoding(self) -> str | None:
        """The name of the encoding if the file is UTF-16 or UTF-32 text, and otherwise None."""
        if self.start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32"
        if self.start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        # Without a byte-order mark, UTF-16 shows by the zero byte beside each digit and delimiter.
        even, odd = self.start[::2].count(0), self.start[1::2].count(0)
        if max(even, odd) > len(self.start) / 4 and min(even, odd) < len(self.start) / 50:
            return "utf-16-be" if even > odd else "utf-16-le"
        return None

    @cached_property
    def encoding(self) -> str:
        """UTF-16 or UTF-32 if detected; else the first of UTF-8, cp1252 and Latin-1 that fits."""
        if self.wide_encoding:
            return self.wide_encoding
        for encoding in ("utf-8", "cp1252"):
            with suppress(UnicodeDecodeError):
                self.path.read_bytes().decode(encoding)
                return encoding
        return "latin-1"  # Every sequence of bytes is valid Latin-1.

    def as_utf8(self) -> io.BytesIO:
        """Return the text as UTF-8 with Unix line ends, for libraries that accept nothing else."""
        text = self.path.read_text(self.encoding)
        return io.BytesIO(text.strip("\ufeff\x1a \t\n").encode() + b"\n")


def visible_files(folder: Path) -> list[Path]:
    """List the files below `folder` that are not hidden, as relative paths in natural order.

    A symbolic link to another folder is followed only if it lies directly in `folder`.
    """
    entries = [file for child in folder.iterdir() for file in (child, *child.rglob("*"))]
    files = (entry.relative_to(folder) for entry in entries if entry.is_file())
    shown = (f for f in files if not any(part.startswith((".", "__MACOSX")) for part in f.parts))
    return sorted(shown, key=_natural_order)


def _natural_order(file: Path) -> list[str | int]:
    """A sort key that puts 2.png before 10.png. The path itself breaks a tie, as with 02.png."""
    pieces = re.split(r"(\d+)", file.as_posix())
    return [*(int(p) if i % 2 else p for i, p in enumerate(pieces)), -1, file.as_posix()]


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    """Yield the decompressed contents of a file, a pipe or standard input, or yield a folder.

    Any temporary copy is deleted when the block ends.
    """
    with ExitStack() as stack:

        def temporary_copy(name: str, stream: BinaryIO) -> Source:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="arm-jax-"))
            with Path(folder, "input").open("wb") as file:
                while block := stream.read(2**24):
                    file.write(block)
                    # Stop an endless pipe, or a file that expands hugely, before it fills the disk.
                    check_fits(name, (file.tell(),), np.uint8, "Use a part of the data.")
            return Source(name, Path(file.name))

        if path == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise ValueError("Nothing is piped to standard input. Pipe data in or name a file.")
            source = temporary_copy("standard input", sys.stdin.buffer)
        elif not path.exists():
            raise FileNotFoundError(f"There is no file or folder {path}.")
        elif path.is_file() or path.is_dir():
            source = Source(str(path), path)
        else:
            source = temporary_copy(str(path), stack.enter_context(path.open("rb")))

        for module, signature in _COMPRESSIONS.items():
            if re.match(signature, source.start):
                with (
                    explained(source, "a compressed archive"),
                    importlib.import_module(module).open(source.path) as stream,
                ):
                    source = temporary_copy(source.name, stream)
        yield source


@contextmanager
def explained(
    source: object, kind: str, cure: str = "It may be damaged or cut short; get a new copy."
) -> Iterator[None]:
    """Turn any failure in the block into a ValueError that names the file, its kind and a cure.

    Every exception is caught, because libraries raise almost any type on a damaged file. A
    `Refusal` or a `MemoryError` already explains itself, and passes unchanged.
    """
    try:
        yield
    except (MemoryError, Refusal):
        raise
    except Exception as error:
        raise ValueError(f"{source} cannot be read as {kind} ({error}). {cure}") from error
