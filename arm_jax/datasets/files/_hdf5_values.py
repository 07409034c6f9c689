"""The values of one HDF5 array, as its own attributes say that they are to be read."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from arm_jax.datasets.files._limits import (
    Refusal,
    check_dense,
    check_indices,
    check_parts,
    check_sparse,
)

_NOT_A_TIME = np.iinfo(np.int64).min  # As pandas and xarray store it.
_DEEPEST_SOURCE = 8  # Virtual data sets may be made of others, and even of themselves.


def dense_values(place: str, node: Any) -> np.ndarray:
    """Unpacked, and with NaN in the gaps, by the Climate and Forecast conventions."""
    import h5py

    check_dense(place, node.shape, _stored_bytes(place, node), node.dtype)
    if h5py.check_string_dtype(node.dtype):
        return node.asstr("utf-8", "replace")[()].astype(str)
    values = node[()]
    if values.dtype.kind not in "iuf":
        return values
    unsigned = values.dtype.kind == "i" and text_of(node, "_Unsigned").lower() == "true"
    stored_type = values.dtype

    def numbers(name: str) -> np.ndarray:
        try:
            given = np.ravel(node.attrs.get(name, ()))
            given = given if given.dtype.kind in "iuf" else given.astype(float)
        except ValueError:
            raise Refusal(f"{place} has a {name} that is no number. Correct it.") from None
        if unsigned and given.dtype == stored_type:
            return given.view(values.dtype)
        # A mark that was written in double precision must still match single-precision values.
        is_rounded = stored_type.kind == "f" and name not in ("scale_factor", "add_offset")
        return given.astype(stored_type) if is_rounded else given

    values = values.view(stored_type.str.replace("i", "u")) if unsigned else values
    gaps = np.isin(values, numbers("_FillValue")) | np.isin(values, numbers("missing_value"))
    if "DIMENSION_LIST" in node.attrs and node.fillvalue and stored_type.itemsize > 1:
        gaps |= values == node.fillvalue  # netCDF's default mark, for what was never written.
    if stored_type == np.int64:
        gaps |= values == _NOT_A_TIME
    for least in (*numbers("valid_min"), *numbers("valid_range")[:1]):
        gaps |= values < least
    for greatest in (*numbers("valid_max"), *numbers("valid_range")[1:]):
        gaps |= values > greatest
    for factor in numbers("scale_factor"):
        values = values * np.float64(factor)
    for offset in numbers("add_offset"):
        values = values + np.float64(offset)
    return np.where(gaps, np.nan, values) if gaps.any() else values


def sparse_values(place: str, group: Any) -> Any:
    """A compressed sparse matrix, as AnnData (by rows or columns) and 10x (by columns) store it."""
    from scipy.sparse import csc_array, csr_array

    by_rows = "csr" in text_of(group, "encoding-type") + text_of(group, "h5sparse_format")
    shape = group["shape"] if "shape" in group else group.attrs.get("shape")
    shape = tuple(map(int, group.attrs["h5sparse_shape"] if shape is None else shape))
    check_sparse(place, shape, group["data"].size)
    parts = tuple(dense_values(place, group[part]) for part in ("data", "indices", "indptr"))
    check_parts(*parts)
    kind = csr_array if by_rows or len(parts[2]) != shape[1] + 1 else csc_array
    return check_indices(kind(parts, shape))


def text_of(node: Any, attribute: str) -> str:
    value = node.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _stored_bytes(place: str, node: Any, depth: int = 0) -> int:
    """HDF5 reads zeros wherever a virtual data set's source is absent, so each one is opened."""
    import h5py

    if not node.is_virtual:
        return node.id.get_storage_size()
    total, covered = 0, 0
    for region, file, name, _ in node.virtual_sources():
        here = Path(node.file.filename)
        folders: list[Any] = [*os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep), here.parent]
        paths = [Path(folder, each) for each in (file, Path(file).name) for folder in folders]
        path = here if file == "." else next(filter(Path.is_file, paths), None)
        if path is None or depth > _DEEPEST_SOURCE or not h5py.is_hdf5(path):
            raise Refusal(f"{place} is virtual, and its source {file} is absent. Put it beside it.")
        with h5py.File(path, "r") as root:
            if not isinstance(source := root.get(name), h5py.Dataset):
                raise Refusal(
                    f"{place} is virtual, and its source {file} lacks {name}. Restore it."
                )
            total += _stored_bytes(place, source, depth + 1)
        covered += region.get_select_npoints()
    if covered < node.size and not (np.isnan(node.fillvalue) or "_FillValue" in node.attrs):
        raise Refusal(f"{place} is virtual, and a part of it has no source. Map all of it.")
    return total
