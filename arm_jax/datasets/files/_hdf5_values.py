"""Reading the values of one HDF5 array, dense or sparse, as its attributes prescribe."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from arm_jax.datasets.files._limits import (
    Refusal,
    check_compressed_parts,
    check_dense,
    check_indices,
)

_NOT_A_TIME = np.iinfo(np.int64).min  # How pandas and xarray store a missing date (NaT).
# A virtual data set is a view of other data sets. These may be virtual too, and may form a cycle.
_MAX_VIRTUAL_DEPTH = 8


def dense_values(place: str, node: Any) -> np.ndarray:
    """Read a data set, following the Climate and Forecast (CF) conventions that netCDF files use.

    Values equal to the attribute `_FillValue` or `missing_value`, or outside the valid range,
    become NaN. The rest are multiplied by `scale_factor`, and `add_offset` is added. `place` names
    the data set in messages.
    """
    import h5py

    check_dense(place, node.shape, _stored_bytes(place, node), node.dtype)
    if h5py.check_string_dtype(node.dtype):
        return node.asstr("utf-8", "replace")[()].astype(str)
    values = node[()]
    if values.dtype.kind not in "iuf":
        return values
    # Classic netCDF has no unsigned integers, so it stores them as signed ones with this attribute.
    unsigned = values.dtype.kind == "i" and text_of(node, "_Unsigned").lower() == "true"
    stored_type = values.dtype

    def numbers(name: str) -> np.ndarray:
        """The numbers in the attribute `name`, as a vector that is empty if there is none."""
        try:
            given = np.ravel(node.attrs.get(name, ()))
            given = given if given.dtype.kind in "iuf" else given.astype(float)
        except ValueError:
            raise Refusal(f"{place} has a {name} that is not a number. Correct it.") from None
        if unsigned and given.dtype == stored_type:
            return given.view(values.dtype)
        # A float64 fill value such as 1e20 equals float32 data only after the same rounding.
        is_rounded = stored_type.kind == "f" and name not in ("scale_factor", "add_offset")
        return given.astype(stored_type) if is_rounded else given

    values = values.view(stored_type.str.replace("i", "u")) if unsigned else values
    gaps = np.isin(values, numbers("_FillValue")) | np.isin(values, numbers("missing_value"))
    if "DIMENSION_LIST" in node.attrs and node.fillvalue and stored_type.itemsize > 1:
        # netCDF leaves this default fill value in the entries that were never written.
        gaps |= values == node.fillvalue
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
    """Read a CSR or CSC matrix from a group of `data`, `indices` and `indptr`, as in AnnData."""
    from scipy.sparse import csc_array, csr_array

    by_rows = "csr" in text_of(group, "encoding-type") + text_of(group, "h5sparse_format")
    shape = group["shape"] if "shape" in group else group.attrs.get("shape")
    shape = tuple(map(int, group.attrs["h5sparse_shape"] if shape is None else shape))
    parts = tuple(dense_values(place, group[part]) for part in ("data", "indices", "indptr"))
    check_compressed_parts(*parts)
    kind = csr_array if by_rows or len(parts[2]) != shape[1] + 1 else csc_array
    return check_indices(kind(parts, shape))


def text_of(node: Any, attribute: str) -> str:
    """Return an attribute as a string, which is empty if the node lacks the attribute."""
    value = node.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _stored_bytes(place: str, node: Any, depth: int = 0) -> int:
    """Count the bytes on disk behind a data set, and refuse a virtual one that is incomplete.

    A virtual data set is a view of data sets in other files. Where one of those is absent, HDF5
    silently returns zeros, so each source is opened here to check it.
    """
    import h5py

    if not node.is_virtual:
        return node.id.get_storage_size()
    total, covered = 0, 0
    for region, file, name, _ in node.virtual_sources():
        here = Path(node.file.filename)
        folders: list[Any] = [*os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep), here.parent]
        paths = [Path(folder, each) for each in (file, Path(file).name) for folder in folders]
        path = here if file == "." else next(filter(Path.is_file, paths), None)
        if path is None or depth > _MAX_VIRTUAL_DEPTH or not h5py.is_hdf5(path):
            raise Refusal(
                f"{place} is virtual, and its source {file} is absent. Put both files in one "
                "folder."
            )
        with h5py.File(path, "r") as root:
            if not isinstance(source := root.get(name), h5py.Dataset):
                raise Refusal(
                    f"{place} is virtual, and its source {file} lacks {name}. Restore it."
                )
            total += _stored_bytes(place, source, depth + 1)
        covered += region.get_select_npoints()
    if covered < node.size and not (np.isnan(node.fillvalue) or "_FillValue" in node.attrs):
        raise Refusal(
            f"{place} is virtual, and a part of it has no source. Give every part a source, or "
            "set its fill value to NaN."
        )
    return total
