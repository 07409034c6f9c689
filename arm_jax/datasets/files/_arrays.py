"""Finding the samples and their labels among a file's named arrays."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from arm_jax._core import is_sparse
from arm_jax.datasets.files._limits import check_dense, check_sparse
from arm_jax.datasets.files._samples import (
    MISSING_HINT,
    Layout,
    Options,
    Orientation,
    Samples,
    could_be_labels,
    is_label_name,
    listing,
    number_classes,
)


class Arrays(NamedTuple):
    """A file's dense or sparse arrays by name, and where the samples are if the format says."""

    by_name: dict[str, Any]
    notes: Sequence[str] = ()
    samples: Orientation | None = None
    stack_axis_is_open: bool = False  # MATLAB's users stack images along the first or last axis.
    main: str | None = None  # The data, if the format says which array that is.
    names: list[str] | None = None  # They name its samples.


def choose_samples(file: str, found: Arrays, options: Options) -> tuple[Samples, Layout]:
    """Pick the data matrix, its labels and its orientation, or say what the choices are."""
    arrays, labels, samples = found.by_name, options.labels, options.samples or found.samples
    for key, array in arrays.items():
        if is_sparse(array):
            check_sparse(f"{file}: {key}", array.shape, array.nnz)
    vectors = _label_candidates(file, arrays, labels)
    name = (options.variable or "").removeprefix("/") or found.main
    name = name or _only_matrix(file, arrays, vectors)
    if name not in arrays or not is_matrix(arrays[name]):
        raise ValueError(f"{file} has no numeric matrix {name!r}. {_matrix_choices(arrays)}")
    array = arrays[name]
    notes = [f"Variable: {_describe(name, array)}."]

    lengths = {"rows": array.shape[0], "columns": array.shape[-1]}
    allowed = [lengths[samples]] if samples else list(lengths.values())
    fitting = {key: vector for key, vector in vectors.items() if vector.size in allowed}
    if labels is not None and not fitting:
        raise ValueError(
            f"{file}: there are {next(iter(vectors.values())).size} labels, but "
            f"{_describe(name, array)} holds {' or '.join(map(str, allowed))} samples. "
            f"Check --labels, --variable and --samples."
        )
    if labels is None and "/" in name:  # Another group's labels belong to that group's samples.
        group = name.rpartition("/")[0]
        others = {key.rpartition("/")[0] for key in arrays if is_matrix(arrays[key])} - {group, ""}
        fitting = {key: v for key, v in fitting.items() if key.rpartition("/")[0] not in others}
    fitting = _most_likely(fitting)
    if samples is None:
        is_stack = np.count_nonzero(np.array(array.shape) > 1) > 2
        if is_stack and found.stack_axis_is_open and not (fitting or options.tensor):
            raise ValueError(
                f"{file}: which axis of {_describe(name, array)} counts the samples? Pass "
                f"--samples rows for the first or --samples columns for the last, or reshape it."
            )
        samples, reason = _orientation(lengths, {vector.size for vector in fitting.values()})
        notes.append(f"Samples are in {samples}{reason}.")

    classes = None
    if len(fitting) == 1:
        [(key, vector)] = fitting.items()
        classes = number_classes(vector, key, notes)
    elif fitting:
        notes.append(f"True labels could be {listing(fitting)}; choose with --labels.")
    if unused := [key for key in arrays if key != name and key not in fitting]:
        notes.append(f"Set aside: {listing(unused)}.")
    X = _as_columns(f"{file}: {name}", array, samples, options)
    names = (
        found.names if samples == found.samples and len(found.names or ()) == X.shape[1] else None
    )
    return Samples(X, classes, names, [*notes, *found.notes]), Layout(
        samples, array.shape, None, {}
    )


def _orientation(lengths: dict[str, int], label_counts: set[int]) -> tuple[Orientation, str]:
    in_rows, in_columns = (lengths[axis] in label_counts for axis in ("rows", "columns"))
    if in_rows == in_columns:
        return "rows", " by default; if they are in columns, pass --samples columns"
    return "rows" if in_rows else "columns", ", to match the labels"


def is_matrix(array: Any) -> bool:
    return array.dtype.kind in "biufc" and sum(length > 1 for length in array.shape) >= 2


def as_vector(array: Any) -> np.ndarray | None:
    if sum(length != 1 for length in array.shape) != 1:
        return None
    return np.ravel(_dense(array))


def _dense(array: Any) -> np.ndarray:
    return np.asarray(array.toarray() if is_sparse(array) else array)


def _describe(name: str, array: Any) -> str:
    sparse = ", sparse" if is_sparse(array) else ""
    return f"{name} ({' x '.join(map(str, array.shape))}{sparse})"


def _matrix_choices(arrays: dict[str, Any]) -> str:
    matrices = [_describe(name, array) for name, array in arrays.items() if is_matrix(array)]
    if matrices:
        return f"Choose with --variable NAME from: {listing(matrices, 30)}."
    found = listing(_describe(name, array) for name, array in arrays.items()) or "no arrays"
    return f"Clustering needs numbers in at least 2 rows and 2 columns; it holds {found}."


def _only_matrix(file: str, arrays: dict[str, Any], vectors: dict[str, np.ndarray]) -> str:
    matrices = [name for name, array in arrays.items() if is_matrix(array)]
    counts = {vector.size for vector in _most_likely(vectors).values()}
    labelled = [name for name in matrices if counts & set(arrays[name].shape)]
    if len(labelled or matrices) == 1:
        return (labelled or matrices)[0]
    count = "several matrices" if matrices else "no numeric matrix"
    raise ValueError(f"{file} holds {count}. {_matrix_choices(arrays)}")


def _label_candidates(
    file: str, arrays: dict[str, Any], labels: str | None
) -> dict[str, np.ndarray]:
    vectors = {name: v for name, array in arrays.items() if (v := as_vector(array)) is not None}
    if labels is None:
        return {name: vector for name, vector in vectors.items() if could_be_labels(vector)}
    if labels not in vectors:
        raise ValueError(
            f"--labels {labels!r} is neither a file nor a vector in {file}, whose vectors are: "
            f"{listing(vectors) or 'none'}."
        )
    return {labels: check_labels(f"{file}: {labels}", vectors[labels])}


def check_labels(place: str, vector: np.ndarray) -> np.ndarray:
    if vector.dtype.kind == "f" and np.isnan(vector).any():
        raise ValueError(
            f"{place} has no label for sample {np.isnan(vector).argmax() + 1}. "
            f"Fill it in, or leave out --labels."
        )
    return vector


def _most_likely(vectors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Prefer vectors with a customary name, and count copies of one vector once."""

    def is_customary(name: str) -> bool:
        field = re.split("[./]", re.sub(r"\{\d+\}", "", name))[-1]
        return is_label_name(field) or field.lower() in ("y", "s", "cids")

    distinct: dict[str, np.ndarray] = {}
    for name in list(filter(is_customary, vectors)) or vectors:
        if not any(np.array_equal(vectors[name], other) for other in distinct.values()):
            distinct[name] = vectors[name]
    return distinct


def _as_columns(place: str, array: Any, samples: Orientation, options: Options) -> Any:
    if array.dtype.kind == "c":
        raise ValueError(
            f"{place} is complex, and files must hold real numbers. In Python, pass the array "
            "to complete or robust_pca."
        )
    if is_sparse(array):
        check_sparse(place, array.shape, array.nnz, array.shape[samples == "columns"])
    if options.sparse and is_sparse(array) and np.isfinite(array.tocoo().data).all():
        return (array.T if samples == "rows" else array).tocsc().astype(np.float64)
    check_dense(place, array.shape, array.nnz if is_sparse(array) else array.size)
    dense = _dense(array)
    check_finite(place, dense, options.missing)
    X = dense.reshape(len(dense), -1).T if samples == "rows" else dense.reshape(-1, dense.shape[-1])
    return X.astype(np.float64, copy=False)


def check_finite(place: str, array: np.ndarray, missing: bool) -> None:
    """Refuse infinities, and NaN unless it may mark a gap."""
    if (bad := np.isinf(array) if missing else ~np.isfinite(array)).any():
        index = np.unravel_index(bad.argmax(), array.shape)
        raise ValueError(
            f"{place} holds {array[index]} at position ({listing(i + 1 for i in index)}), counting "
            f"from 1. Fill in or remove the values that are not finite ({bad.sum()} in all)."
            + MISSING_HINT
            * bool(np.isnan(array[index]))
        )
