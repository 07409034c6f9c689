"""MATLAB's MAT files, of any version. Structs and cell arrays are flattened into named arrays."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from arm_jax.datasets.files._arrays import Arrays
from arm_jax.datasets.files._limits import check_dense, check_indices
from arm_jax.datasets.files._reader import Format, sparse_array_option
from arm_jax.datasets.files._samples import Options
from arm_jax.datasets.files._source import Source, explained

_CURE = (
    "It is damaged or in a form that SciPy does not know. Get a new copy, or load it in MATLAB "
    "or Octave and write it again with save('new.mat', '-v7')."
)


def _recognises(source: Source) -> bool:
    start = source.start[:128]
    if start.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or _is_version_4(start):
        return True
    return source.suffix == ".mat" and (b"\0" in start or start.startswith(b"# Created by Octave"))


def _is_version_4(start: bytes) -> bool:
    """Whether these bytes begin a MAT file of version 4, which has no signature.

    Such a file begins with five integers (a type code, the rows, the columns, a flag for complex
    values and the length of the first variable's name), and then that name.
    """
    kind, _, _, is_complex, length = struct.unpack("<5I", start[:20].ljust(20, b"\0"))
    return (
        kind <= 52 and is_complex <= 1 and start[20 : 19 + length].decode("latin-1").isidentifier()
    )


def _read(source: Source, options: Options) -> Arrays:
    return Arrays(read_mat(source.path, called=source.name), stack_axis_is_ambiguous=True)


def read_mat(
    path: Path, names: Sequence[str] | None = None, called: str | None = None
) -> dict[str, Any]:
    """Read dense and sparse arrays, those in structs (`obj.X`) and cells (`X{2}`) included.

    A cell array of strings becomes one array of strings. Function handles, and opaque objects such
    as MATLAB's `table` and `string`, are left out. If `names` is given, only those variables are
    read. `called` is the file's name in messages, by default its path.
    """
    import h5py
    from scipy.io import loadmat

    with path.open("rb") as file, explained(called or path, FORMAT.name, _CURE):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as root:
                wanted = [n for n in root if n[0] != "#" and (names is None or n in names)]
                contents = {name: _from_hdf5(root[name]) for name in wanted}
        else:
            # A compressed variable can expand hugely, so check its declared shape before reading.
            for name, shape, kind in _declared_variables(file):
                if kind not in ("sparse", "logical") and (names is None or name in names):
                    check_dense(f"{called or path}: {name}", shape, path.stat().st_size, np.uint8)
            file.seek(0)
            contents = loadmat(file, variable_names=names, **sparse_array_option(loadmat))
        return {
            name: check_indices(array)
            for top, value in contents.items()
            if not top.startswith("__")
            for name, array in _flatten(top, value)
        }


def _declared_variables(file: Any) -> list[tuple[str, tuple[int, ...], str]]:
    """List each variable's name, shape and class from the headers, without reading the values."""
    from scipy.io import whosmat

    try:
        return whosmat(file)
    except TypeError:  # `whosmat` fails on a file with MATLAB objects, which `loadmat` can read.
        return []


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each array inside a variable, with the name by which MATLAB would index it."""
    import scipy.io
    import scipy.sparse

    if scipy.sparse.issparse(value):
        yield name, value
    elif isinstance(value, dict):
        for field, member in value.items():
            yield from _flatten(f"{name}.{field}", member)
    elif type(value) not in (np.ndarray, scipy.io.matlab.MatlabObject):
        return  # A function handle, an opaque object or an empty variable holds no data.
    elif value.dtype.names:  # A struct, or an array of structs.
        for index, record in enumerate(value.ravel("F"), start=1):
            prefix = name if value.size == 1 else f"{name}({index})"
            yield from _flatten(prefix, {field: record[field] for field in value.dtype.names})
    elif value.dtype != object:
        yield name, value
    elif value.size and all(map(_is_string, value.flat)):
        yield name, np.array([cell.item() for cell in value.ravel("F")])
    else:  # A cell array.
        for index, cell in enumerate(value.ravel("F"), start=1):
            yield from _flatten(f"{name}{{{index}}}", cell)


def _is_string(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size == 1


def _from_hdf5(node: Any) -> Any:
    """Convert a variable of a version 7.3 file, which is HDF5, to a form that `_flatten` takes."""
    import h5py
    import scipy.sparse

    if "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_empty"):
        return None
    if "MATLAB_sparse" in node.attrs:  # CSC form: `jc` is indptr, and `ir` the row indices.
        starts = node["jc"][()]
        values, rows = (_numbers(node["data"]), node["ir"][()]) if "data" in node else ([], [])
        shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        return scipy.sparse.csc_array((values, rows, starts), shape=shape)
    if isinstance(node, h5py.Group):
        return {field: _from_hdf5(member) for field, member in node.items()}
    if h5py.check_ref_dtype(node.dtype):  # A cell array, stored as references to its cells.
        cells = np.empty(node.size, dtype=object)
        for index, reference in enumerate(node[()].flat):
            cells[index] = _from_hdf5(node.file[reference])
        return cells
    array = _numbers(node).T  # MATLAB is column-major, so HDF5 lists its axes in reverse.
    if node.attrs.get("MATLAB_class") == b"char" and array.ndim == 2:
        return np.array(["".join(map(chr, row)) for row in array])
    return array


def _numbers(dataset: Any) -> np.ndarray:
    """Read an HDF5 data set. MATLAB stores a complex number as a record of two real ones."""
    check_dense(dataset.name, dataset.shape, dataset.id.get_storage_size(), dataset.dtype)
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


FORMAT = Format("a MAT file", ("variable", "samples"), _recognises, _read)
