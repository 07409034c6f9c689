"""NumPy's NPY and NPZ files, and the NPZ files in which SciPy saves a sparse matrix."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from arm_jax.datasets.files._arrays import Arrays, is_matrix
from arm_jax.datasets.files._limits import check_compressed_parts, check_dense, check_indices
from arm_jax.datasets.files._reader import Format, zip_members
from arm_jax.datasets.files._samples import Options
from arm_jax.datasets.files._source import Source, explained

_CURE = "Save the data again with numpy.save(file, numpy.asarray(data, dtype=float))."
_PICKLED = "it holds pickled objects, which are never loaded"


def _recognises(source: Source) -> bool:
    members = zip_members(source)
    return (
        source.start.startswith(b"\x93NUMPY")
        or (source.start.startswith(b"PK") and source.suffix == ".npz")
        or (bool(members) and all(name.endswith(".npy") for name in members))
    )


def _read(source: Source, options: Options) -> Arrays:
    stem = Path(source.name).stem  # The name of the array, in a file that holds only one.
    with explained(source, FORMAT.name, _CURE):
        if source.start.startswith(b"PK"):
            found = _read_archive(source)
        else:
            with source.path.open("rb") as file:
                found = {stem: _read_array(source.name, file, source.size, source.size)}
        arrays = {name: array for name, array in found.items() if array is not None}
        notes = [f"Set aside {name}: {_PICKLED}." for name in found if name not in arrays]
        if notes and not any(map(is_matrix, arrays.values())):
            raise ValueError(_PICKLED)
        if not _is_scipy_sparse(arrays):
            return Arrays(arrays, notes)
        from scipy.sparse import load_npz

        if "indptr" in arrays:
            check_compressed_parts(arrays["data"], arrays["indices"], arrays["indptr"])
        return Arrays({stem: check_indices(load_npz(source.path))})


def _read_archive(source: Source) -> dict[str, np.ndarray | None]:
    """Read every array of an NPZ file, which is a ZIP archive of NPY files."""
    arrays = {}
    with zipfile.ZipFile(source.path) as archive:
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                arrays[name] = _read_array(f"{source}: {name}", file, member.file_size, source.size)
    return arrays


def _read_array(place: str, file: IO[bytes], length: int, stored: int) -> np.ndarray | None:
    """Read an NPY file of `length` bytes, or return None if it holds pickled objects.

    The shape in the header is checked first, because NumPy allocates it before reading anything.
    `stored` is the size on disk of the file, or of the archive around it.
    """
    npy = np.lib.format
    version = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > length:
        raise ValueError(f"it is damaged or cut short, since it declares the shape {shape}")
    check_dense(place, shape, stored, dtype)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _is_scipy_sparse(arrays: dict[str, Any]) -> bool:
    """Whether these arrays are the parts of a sparse matrix, as `scipy.sparse.save_npz` writes.

    A user's own arrays may be called data, shape and format too, so index arrays are required.
    """
    return (
        {"data", "shape", "format"} <= set(arrays)
        and any(key in arrays for key in ("indptr", "row", "coords", "offsets"))
        and arrays["format"].astype(str).tolist() in ("bsr", "coo", "csc", "csr", "dia")
    )


FORMAT = Format("a NumPy file", ("variable", "samples"), _recognises, _read)
