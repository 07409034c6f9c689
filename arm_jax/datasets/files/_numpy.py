"""NumPy's NPY and NPZ files, and SciPy's sparse NPZ."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from arm_jax.datasets.files._arrays import Arrays, is_matrix
from arm_jax.datasets.files._limits import (
    Refusal,
    check_dense,
    check_indices,
    check_parts,
    check_sparse,
)
from arm_jax.datasets.files._reader import Format, zip_members
from arm_jax.datasets.files._samples import Options
from arm_jax.datasets.files._source import Source

_SPARSE_FORMATS = ("bsr", "coo", "csc", "csr", "dia")


def _recognises(source: Source) -> bool:
    members = zip_members(source)
    return (
        source.start.startswith(b"\x93NUMPY")
        or (source.start.startswith(b"PK") and source.suffix == ".npz")
        or (bool(members) and all(name.endswith(".npy") for name in members))
    )


def _read(source: Source, options: Options) -> Arrays:
    name = Path(source.name).stem
    try:
        _check_headers(source)
        with source.path.open("rb") as file:
            contents = np.load(file, allow_pickle=False)
            if isinstance(contents, np.ndarray):
                return Arrays({name: contents})
            members = _read_members(contents)
        if not _is_sparse(members.by_name):
            return members
        from scipy.sparse import load_npz

        if "indptr" in members.by_name:
            check_parts(*(members.by_name[part] for part in ("data", "indices", "indptr")))
        return Arrays({name: check_indices(load_npz(source.path))})
    except Refusal:
        raise
    except (
        ValueError,
        TypeError,
        OverflowError,
        KeyError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        TokenError,
    ) as error:
        cause = "it holds pickled objects, which are never loaded" if _is_pickle(error) else error
        raise ValueError(
            f"{source} cannot be read as a NumPy file: {cause}. Save the data again with "
            f"numpy.save(file, numpy.asarray(data, dtype=float))."
        ) from error


def _check_headers(source: Source) -> None:
    """NumPy allocates what a header declares before it reads anything."""
    if not source.start.startswith(b"PK"):
        with source.path.open("rb") as file:
            _declared_size(source.name, file, source.size, source.size)
        return
    with zipfile.ZipFile(source.path) as archive:
        sizes = {}
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            with archive.open(member) as file:
                name = member.filename.removesuffix(".npy")
                sizes[name] = _declared_size(
                    f"{source}: {name}", file, member.file_size, source.size
                )
        if sizes.keys() >= {"data", "format", "shape"} and sizes["shape"] == 2:
            with archive.open("shape.npy") as file:
                check_sparse(source.name, tuple(np.lib.format.read_array(file)), sizes["data"])


def _declared_size(place: str, file: Any, length: int, stored: int) -> int:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > length:
        raise ValueError(f"it is damaged or cut short, since it declares the shape {shape}")
    check_dense(place, shape, stored, dtype)
    return math.prod(shape)


def _read_members(archive: Any) -> Arrays:
    arrays, notes = {}, []
    for name in archive:
        try:
            member = archive[name]
        except ValueError as error:
            if not _is_pickle(error):
                raise
            notes.append(f"Set aside {name}: it holds pickled objects, which are never loaded.")
        else:
            if isinstance(member, np.ndarray):
                arrays[name] = member
    if notes and not any(map(is_matrix, arrays.values())):
        raise ValueError("allow_pickle is off")
    return Arrays(arrays, notes)


def _is_pickle(error: Exception) -> bool:
    return "allow_pickle" in str(error)


def _is_sparse(arrays: dict[str, Any]) -> bool:
    """Whether SciPy wrote these arrays. Anyone may call theirs data, shape and format."""
    has_parts = {"data", "shape", "format"} <= set(arrays) and any(
        key in arrays for key in ("indptr", "row", "coords", "offsets")
    )
    return has_parts and arrays["format"].astype(str).tolist() in _SPARSE_FORMATS


FORMAT = Format("a NumPy file", ("variable", "samples"), _recognises, _read)
