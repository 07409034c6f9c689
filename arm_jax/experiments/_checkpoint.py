"""Writing, reading and resuming the files of `experiment` and `sweep`.

Such a file is an NPZ archive without pickles. Its entry "header" holds JSON text with the format's
name, its version and the names of the grid's axes; the entry "axes/NAME" holds an axis's labels.
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from arm_jax._core import atomic_path

Entries = dict[str, Any]  # The contents of a file: NumPy arrays by name.
PathLike = str | os.PathLike[str]

_VERSION = 1  # The newest version of the formats that this code reads, and the one that it writes.


class Format(NamedTuple):
    """One kind of file.

    Attributes:
        name: The name in the header.
        required: Entries without which a file of this kind counts as damaged.
        content: Completes the message "PATH is not ...", as "a sweep" does.
        other_run: Completes the message "The checkpoint PATH belongs to ...".
    """

    name: str
    required: tuple[str, ...]
    content: str
    other_run: str

    def first_entries(self, axes: Entries, **header: Any) -> Entries:
        """Return the header and the axes' labels, with which every file begins."""
        text = json.dumps({"format": self.name, "version": _VERSION, "axes": list(axes)} | header)
        return {"header": np.array(text)} | {f"axes/{name}": x for name, x in axes.items()}

    def read(self, path: PathLike) -> Entries:
        """Return all entries of the file, or raise if it is of another kind, damaged or too new."""
        try:
            with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                header = header_of(archive)
                if header["format"] != self.name:
                    raise KeyError(self.name)
                if header["version"] <= _VERSION:
                    # Looking up an entry that is missing raises KeyError.
                    names = [*archive, *self.required, *(f"axes/{x}" for x in header["axes"])]
                    return {name: archive[name] for name in dict.fromkeys(names)}
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is not {self.content} saved by arm_jax, or it is damaged. Check the path."
            ) from error
        raise ValueError(
            f"{path} has format version {header['version']}, and this arm_jax reads up to version "
            f"{_VERSION}. Upgrade arm_jax."
        )

    def resume(
        self, path: PathLike, empty: Entries, matches: Callable[[Entries], bool], across_hosts: bool
    ) -> Entries:
        """Return the entries of the checkpoint at `path`, if `matches` accepts them as this run's.

        If there is no such file, it is created with the entries `empty`, so that a bad path is
        reported before any work is done. If the run spans several machines (`across_hosts`), only
        process 0 touches the file.
        """

        def open_or_create() -> Entries:
            if not Path(path).exists():
                write(path, empty)
                return empty
            stored = self.read(path)
            if not matches(stored):
                raise ValueError(
                    f"The checkpoint {path} belongs to {self.other_run}. Use another path, or "
                    "delete the file to start again."
                )
            return stored

        return _from_first_host(open_or_create, path) if across_hosts else open_or_create()


def header_of(entries: Any) -> dict[str, Any]:
    return json.loads(entries["header"].item())


def write(path: PathLike, entries: Entries) -> None:
    """Replace the file in one step, so that a crash while writing leaves the old file whole."""
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        # No `allow_pickle=False` here: NumPy 2.0 would store that argument as one more array.
        np.savez(file, **entries)


def _from_first_host(read: Callable[[], Entries], path: PathLike) -> Entries:
    """Call `read` on process 0, and send its result to all processes. If it raises, all raise."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    # The entries travel as bytes, since JAX cannot hold text and may round float64 to float32.
    buffer, problem = io.BytesIO(), None
    if jax.process_index() == 0:
        try:
            np.savez(buffer, **read())
        except (OSError, ValueError) as error:
            problem = error
    sent = np.frombuffer(buffer.getvalue(), np.uint8)
    if not (size := int(broadcast_one_to_all(np.int32(len(sent))))):
        raise problem or ValueError(f"Process 0 refused the checkpoint {path}. See its error.")
    received = np.asarray(broadcast_one_to_all(np.resize(sent, size)), np.uint8)
    return dict(np.load(io.BytesIO(received.tobytes())))
