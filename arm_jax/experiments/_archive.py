"""The files of sweeps and experiments: NPZ archives with a versioned header, and no pickle."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import jax
import numpy as np

from arm_jax._core import atomic_path

T = TypeVar("T")

Arrays = dict[str, np.ndarray]
PathLike = str | os.PathLike[str]


class Format(NamedTuple):
    name: str
    version: int
    content: str  # For messages, such as "a sweep".

    def write(self, path: PathLike, header: dict[str, Any], arrays: Arrays) -> None:
        if not Path(path).parent.is_dir():
            raise FileNotFoundError(
                f"Cannot write {path}: its folder does not exist. Create it first."
            )
        text = json.dumps({"format": self.name, "version": self.version} | header)
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            _write_arrays(file, {"header": np.array(text), **arrays})

    def read(self, path: PathLike, parse: Callable[[Any, dict[str, Any]], T]) -> T:
        """`parse(archive, header)`, for a file of this format."""
        try:
            with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] != self.name:
                    raise KeyError(self.name)
                if header["version"] <= self.version:
                    return parse(archive, header)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is not {self.content} saved by arm_jax, or it is damaged. Check the path."
            ) from error
        raise ValueError(
            f"{path} has format version {header['version']}, and this arm_jax reads up to version "
            f"{self.version}. Upgrade arm_jax."
        )


def _write_arrays(file: IO[bytes], arrays: Arrays) -> None:
    """An .npz without pickles. NumPy 2.0's `savez` would store `allow_pickle` as an array."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def from_first_host(read: Callable[[], Arrays], path: PathLike, across_hosts: bool) -> Arrays:
    """What `read` finds in a checkpoint. Of several hosts, only the first one touches the file."""
    if not across_hosts:
        return read()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    # As bytes, so that text and float64 survive whatever JAX's mode.
    buffer, problem = io.BytesIO(), None
    if jax.process_index() == 0:
        try:
            _write_arrays(buffer, read())
        except (OSError, ValueError) as error:
            problem = error
    sent = np.frombuffer(buffer.getvalue(), np.uint8)
    if not (size := int(broadcast_one_to_all(np.int32(len(sent))))):
        raise problem or ValueError(f"Process 0 refused the checkpoint {path}. See its error.")
    received = np.asarray(broadcast_one_to_all(np.resize(sent, size)), np.uint8)
    return dict(np.load(io.BytesIO(received.tobytes())))
