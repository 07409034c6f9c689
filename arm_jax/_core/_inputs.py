"""Converting users' data to arrays: from lists, masked arrays, sparse matrices and data frames.

The solvers and `cluster` read their data through this module, so that they accept the same types,
treat missing entries alike, and give the same error messages.
"""

import math
import re
import sys
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from arm_jax._core._host import is_traced, namespace
from arm_jax._core._memory import check_fits
from arm_jax._core._warn import warn

# Column names such as "sample_3" or "img12", which show that the columns of a frame are samples.
_SAMPLE_NAME = re.compile(
    r"(?i)(sample|obs|patient|subject|cell|image|img|doc|point|track|gsm|s)\W?_?\d"
)

_OTHER_COLUMNS = "; arm_jax.datasets.load_file sets a table's other columns aside"
_DENSE_ENTRIES = 2**24  # A sparse matrix with at most this many entries is simply made dense.
# If two numbers differ by less than this fraction, float32 keeps only 3 digits of their difference.
_CLOSE = 1e-4
_EXAMINED = 2**12  # `offset_swamps` samples about this many entries, evenly spread.

# The copies that `as_inexact` has made, by id. Data often passes through it several times in one
# call of the library, and each further copy would add to the peak memory.
_copies: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def as_frame(value: Any) -> Any:
    """Convert a pyarrow Table to a pandas DataFrame. Anything else is returned unchanged."""
    is_arrow = hasattr(type(value), "column_names") and hasattr(value, "to_pandas")
    return value.to_pandas() if is_arrow else value


def unmasked(value: Any) -> Any:
    """Replace each marker of a missing entry by NaN: a masked entry, NaT, None or `pd.NA`.

    `np.asarray` alone would drop a mask, and casting would turn NaT into a huge negative number.
    """
    value = as_frame(value)
    if hasattr(value, "columns") and hasattr(value, "apply"):
        if any(kind.kind in "mM" for kind in value.dtypes):
            return value.apply(lambda column: unmasked(column.to_numpy()))
    elif getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):
        times = np.asarray(value)
        if times.dtype != object and np.isnat(times).any():
            return np.where(np.isnat(times) | np.ma.getmask(value), np.nan, times.astype(float))
    if isinstance(value, list | tuple) and any(map(_has_masked_entries, value)):
        value = np.ma.array(value)
    if _has_masked_entries(value):
        entries = value.data if value.dtype.kind in "biuf" else value.data.astype(object)
        return np.where(value.mask, np.nan, entries)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.where(missing_among(value), np.nan, value)
    return value


def _has_masked_entries(value: Any) -> bool:
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def missing_among(objects: np.ndarray) -> np.ndarray:
    """Mark the entries of an object array that are None, NaN, NaT or `pd.NA`."""
    # If pandas has not been imported, its markers cannot occur, and importing it would be slow.
    if pandas := sys.modules.get("pandas"):
        return pandas.isna(objects)
    return np.equal(objects, None) | (objects != objects)  # type: ignore[call-overload]


def as_array(value: Any, name: str, *, real: bool = True) -> Any:
    """Convert `value` to a numeric array without rounding it. Missing entries become NaN.

    A JAX array stays one, and other concrete data becomes a NumPy array. `name` is the argument's
    name, for error messages. With `real`, complex data is refused.
    """
    if is_sparse(value):
        cure = (
            "Reduce the features first, as with sklearn.decomposition.TruncatedSVD. Only "
            "cluster(X, k), with its default model, keeps data sparse."
        )
        check_fits(f"{name} as a dense matrix", value.shape, value.dtype, cure, copies=2)
        value = value.toarray()
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(unmasked(value))
            if value.dtype.kind == "m":  # A list of durations shows its NaT only as an array.
                value = unmasked(value)
            if value.dtype == object:
                value = unmasked(value).astype(float)
        except (TypeError, ValueError) as error:
            is_data = name.startswith("X")  # Only X and Xs[i] may be tables with text columns.
            raise TypeError(
                f"{name} is not an array of numbers ({error}). Pass numbers, in rows of equal "
                f"length{is_data * _OTHER_COLUMNS}."
            ) from None
    if real and jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex, and must be real here. If its imaginary part is only rounding, "
            "pass its real part. Complex matrices suit the proxes, complete and robust_pca."
        )
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise TypeError(f"{name} has dtype {value.dtype}, which is not numeric. Pass numbers.")
    return value


def as_real(value: Any, name: str) -> Float[Array, "..."]:
    return as_inexact(value, name, real=True)


def as_inexact(value: Any, name: str, *, real: bool = False) -> Inexact[Array, "..."]:
    """Convert `value` to a floating-point array in single or, if enabled, double precision.

    Data that is not a JAX array stays in NumPy, so that nothing is compiled. It is copied and made
    read-only, because the user may later change the original in place, while a result still refers
    to it or JAX's asynchronous computation has yet to read it.
    """
    value = as_array(value, name, real=real)
    dtype = _working_dtype(value.dtype)
    if isinstance(value, jax.Array):
        return value.astype(dtype)
    if value.dtype != dtype or _copies.get(id(value)) is not value:
        if dtype != value.dtype and np.finfo(dtype).bits == 32 and offset_swamps(value):
            warn(
                f"{name} varies by little beside its offset, so rounding it to float32 blurs or "
                "erases that variation. Subtract the offset first, or enable jax_enable_x64."
            )
        with np.errstate(over="ignore"):  # Overflow gives inf, which `as_matrix` then reports.
            value = value.astype(dtype)
        value.flags.writeable = False
        _copies[id(value)] = value
    return value


def offset_swamps(values: Any) -> bool:
    """Whether the data varies so little beside a large offset that float32 would blur it.

    Timestamps near 1.7e9 are an example. The test is whether, along some axis, most neighbours in
    an evenly spaced sample of the entries differ by a fraction below `_CLOSE`. Equal neighbours are
    ignored, and so are zeros, which often stand for missing entries. Only NumPy arrays are tested.
    """
    if not isinstance(values, np.ndarray) or values.size < 2:
        return False
    # Choose a stride for each axis, shortest axis first, that leaves about `_EXAMINED` entries.
    budget, steps = _EXAMINED, [1] * values.ndim
    for done, axis in enumerate(np.argsort(values.shape)):
        side = min(values.shape[axis], max(round(budget ** (1 / (values.ndim - done))), 2))
        steps[axis], budget = values.shape[axis] // side, budget // side
    some = values[tuple(slice(None, None, step) for step in steps)]
    some = some.astype(complex if some.dtype.kind == "c" else float)
    some[some == 0] = np.nan
    for lines in (np.moveaxis(some, axis, 0) for axis in range(some.ndim)):
        with np.errstate(all="ignore"):
            apart = abs(lines[1:] / lines[:-1] - 1)
        differ = apart[apart > 4 * np.finfo(float).eps]
        if 2 * np.count_nonzero(differ < _CLOSE) > differ.size:
            return True
    return False


def _working_dtype(dtype: Any) -> Any:
    """Return single precision for floats of at most 32 bits, and otherwise JAX's widest dtype."""
    if dtype.kind == "c":
        return dtype if dtype.itemsize <= 8 else jax.dtypes.canonicalize_dtype(np.complex128)
    narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return np.dtype(np.float32) if narrow else jax.dtypes.canonicalize_dtype(np.float64)


def is_sparse(value: Any) -> bool:
    return hasattr(value, "toarray")


def stays_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix so large that it should not be made dense."""
    return is_sparse(value) and value.ndim == 2 and math.prod(value.shape) > _DENSE_ENTRIES


def as_sparse(value: Any, name: str) -> Any:
    """Copy a sparse matrix into CSC format with real floats, and check that they are finite."""
    import scipy.sparse  # Imported here, because importing it is slow.

    matrix = scipy.sparse.csc_array(value, copy=True)
    matrix.data = as_real(matrix.data, name).copy()
    matrix.sum_duplicates()
    if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
        column = np.searchsorted(matrix.indptr, bad[0], "right") - 1
        raise _not_finite(name, matrix.dtype, matrix.indices[bad[0]], column)
    return matrix


def _not_finite(name: str, dtype: Any, row: int, column: Any) -> ValueError:
    return ValueError(
        f"{name} must be finite, but holds NaN or inf as {dtype}, first at row {row}, column "
        f"{column}. Drop, rescale or fill in those entries. If they are missing, pass observed= to "
        "cluster, or use arm_jax.complete."
    )


def all_finite(array: Float[Array, "..."]) -> bool:
    """Whether a concrete array is free of NaN and inf."""
    # A sharded array is tested on its devices, since it may not fit in one machine's memory.
    if isinstance(array, jax.Array) and len(array.devices()) > 1:
        with jax.ensure_compile_time_eval():
            return bool(jnp.isfinite(array).all())
    return bool(np.isfinite(np.asarray(array)).all())


def as_matrix(
    value: Any, name: str, *, finite: bool = True, real: bool = True
) -> Inexact[Array, "m n"]:
    """Convert `value` to a non-empty float matrix. With `finite`, refuse concrete NaN or inf."""
    matrix = as_inexact(value, name, real=real)
    if matrix.ndim != 2:
        raise ValueError(
            f"{name} must be 2-D, but has shape {matrix.shape}. Reshape it to a matrix (samples "
            "are columns), or use jax.vmap for a stack of matrices."
        )
    if matrix.size == 0:
        raise ValueError(
            f"{name} is empty, with shape {matrix.shape}. Pass at least one row and one column."
        )
    if finite and not is_traced(matrix) and not all_finite(matrix):
        bad = ~namespace(matrix).isfinite(matrix)
        raise _not_finite(name, matrix.dtype, *divmod(int(bad.argmax()), bad.shape[1]))
    return matrix


def as_samples(
    value: Any, name: str, *, finite: bool = True, to_centre: bool = False
) -> Float[Array, "m n"]:
    """`as_matrix` for data with a sample in each column. Warn if a data frame looks transposed.

    A caller that will subtract the mean passes `to_centre`. NumPy data with a large offset then
    stays in float64, because rounding it to float32 first would lose its variation.
    """
    value = as_frame(value)
    matrix = as_array(value, name)
    with jax.enable_x64(jax.enable_x64.value or (to_centre and offset_swamps(matrix))):
        matrix = as_matrix(matrix, name, finite=finite)
    headings = [each for each in getattr(value, "columns", ()) if isinstance(each, str)]
    named = headings and not all(each.isdigit() or _SAMPLE_NAME.match(each) for each in headings)
    if named and matrix.shape[0] > matrix.shape[1]:
        warn(
            f"{name} is a data frame of {len(matrix)} rows and {matrix.shape[1]} named columns, "
            f"such as {headings[0]!r}, and its columns are taken as the samples. If the rows are "
            f"the samples, pass {name}.T; if not, {name}.to_numpy() avoids this warning."
        )
    return matrix
