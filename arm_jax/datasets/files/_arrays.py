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
    """The arrays in a file, and whatever its format says about them.

    Attributes:
        by_name: The dense or sparse arrays, by the names that `--variable` and `--labels` take.
        notes: Sentences for the user about what the reader assumed or left out.
        samples: Whether samples are in "rows" or "columns", if the format fixes that.
        stack_axis_is_ambiguous: Whether, in an array with three or more axes, the samples could as
            well lie along the last axis as along the first. MATLAB's users do both.
        main: The name of the data matrix, if the format fixes that.
        names: The names of the samples along the axis that `samples` gives.
    """

    by_name: dict[str, Any]
    notes: Sequence[str] = ()
    samples: Orientation | None = None
    stack_axis_is_ambiguous: bool = False
    main: str | None = None
    names: list[str] | None = None


def choose_samples(file: str, found: Arrays, options: Options) -> tuple[Samples, Layout]:
    """Pick the data matrix, its labels and its orientation, or raise and list the choices."""
    arrays, labels, samples = found.by_name, options.labels, options.samples or found.samples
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
    # In an HDF5 file with the groups train/ and test/, test/y does not label train/X.
    if labels is None and "/" in name:
        group = name.rpartition("/")[0]
        others = {key.rpartition("/")[0] for key in arrays if is_matrix(arrays[key])} - {group, ""}
        fitting = {key: v for key, v in fitting.items() if key.rpartition("/")[0] not in others}
    fitting = _most_likely(fitting)
    if samples is None:
        is_stack = np.count_nonzero(np.array(array.shape) > 1) > 2
        if is_stack and found.stack_axis_is_ambiguous and not (fitting or options.tensor):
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
    names_fit = samples == found.samples and len(found.names or ()) == X.shape[1]
    data = Samples(X, classes, found.names if names_fit else None, [*notes, *found.notes])
    return data, Layout(samples, array.shape, None, {})


def _orientation(lengths: dict[str, int], label_counts: set[int]) -> tuple[Orientation, str]:
    """Return the axis whose length matches the labels, or else "rows", and the reason in words."""
    in_rows, in_columns = (lengths[axis] in label_counts for axis in ("rows", "columns"))
    if in_rows == in_columns:
        return "rows", " by default; if they are in columns, pass --samples columns"
    return "rows" if in_rows else "columns", ", to match the labels"


def is_matrix(array: Any) -> bool:
    """Whether the array holds numbers, and has at least two axes that are longer than 1."""
    return array.dtype.kind in "biufc" and sum(length > 1 for length in array.shape) >= 2


def find_vectors(file: str, arrays: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the arrays that are a single row or column, as dense vectors."""
    return {
        name: _dense(f"{file}: {name}", array).ravel()
        for name, array in arrays.items()
        if sum(length != 1 for length in array.shape) == 1
    }


def _dense(place: str, array: Any) -> np.ndarray:
    # For a sparse matrix, `size` is the number of stored entries, not the product of the shape.
    check_dense(place, array.shape, array.size)
    return np.asarray(array.toarray() if is_sparse(array) else array)


def _describe(name: str, array: Any) -> str:
    sparse = ", sparse" if is_sparse(array) else ""
    return f"{name} ({' x '.join(map(str, array.shape))}{sparse})"


def _matrix_choices(arrays: dict[str, Any]) -> str:
    """The end of an error message: the matrices to choose from, or what the file holds instead."""
    matrices = [_describe(name, array) for name, array in arrays.items() if is_matrix(array)]
    if matrices:
        return f"Choose with --variable NAME from: {listing(matrices, 30)}."
    found = listing(_describe(name, array) for name, array in arrays.items()) or "no arrays"
    return f"A matrix needs numbers in at least 2 rows and 2 columns; it holds {found}."


def _only_matrix(file: str, arrays: dict[str, Any], vectors: dict[str, np.ndarray]) -> str:
    """Name the file's only matrix, or the only one with an axis as long as a vector of labels."""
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
    """Return the vector that `labels` names, or if it is None, all that could hold classes."""
    vectors = find_vectors(file, arrays)
    if labels is None:
        return {name: vector for name, vector in vectors.items() if could_be_labels(vector)}
    if labels not in vectors:
        raise ValueError(
            f"--labels {labels!r} is neither a file nor a vector in {file}, whose vectors are: "
            f"{listing(vectors) or 'none'}."
        )
    return {labels: check_labels(f"{file}: {labels}", vectors[labels])}


def check_labels(place: str, vector: np.ndarray) -> np.ndarray:
    """Return the vector of labels, unless one of them is NaN."""
    if vector.dtype.kind == "f" and np.isnan(vector).any():
        raise ValueError(
            f"{place} has no label for sample {np.isnan(vector).argmax() + 1}. "
            f"Fill it in, or leave out --labels."
        )
    return vector


def _most_likely(vectors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Narrow down the vectors that could be the labels.

    If any has a name that is customary for labels, such as `gnd` or `y`, the others are dropped.
    Of several equal vectors, only the first is kept.
    """

    def is_customary(name: str) -> bool:
        field = re.split("[./]", re.sub(r"\{\d+\}", "", name))[-1]
        return is_label_name(field) or field.lower() in ("y", "s", "cids")

    distinct: dict[str, np.ndarray] = {}
    for name in list(filter(is_customary, vectors)) or vectors:
        if not any(np.array_equal(vectors[name], other) for other in distinct.values()):
            distinct[name] = vectors[name]
    return distinct


def _as_columns(place: str, array: Any, samples: Orientation, options: Options) -> Any:
    """Check the chosen array, and return it in float64 as features x samples."""
    if array.dtype.kind == "c":
        raise ValueError(
            f"{place} is complex, and files must hold real numbers. In Python, pass the array "
            "to complete or robust_pca."
        )
    if is_sparse(array):
        check_sparse(place, array.shape, array.nnz, array.shape[samples == "columns"])
    if is_sparse(array) and options.sparse:
        stored = array.tocoo().data
        allowed = ~np.isinf(stored) if options.sparse_with_nan else np.isfinite(stored)
        if allowed.all():
            return (array.T if samples == "rows" else array).tocsc().astype(np.float64)
    dense = _dense(place, array)
    check_finite(place, dense, options.missing)
    X = dense.reshape(len(dense), -1).T if samples == "rows" else dense.reshape(-1, dense.shape[-1])
    return X.astype(np.float64, copy=False)


def check_finite(place: str, array: np.ndarray, missing: bool) -> None:
    """Refuse infinities. Refuse NaN too, unless `missing` allows it as the mark of a gap."""
    if (bad := np.isinf(array) if missing else ~np.isfinite(array)).any():
        index = np.unravel_index(bad.argmax(), array.shape)
        raise ValueError(
            f"{place} holds {array[index]} at position ({listing(i + 1 for i in index)}), counting "
            f"from 1. Fill in or remove the values that are not finite ({bad.sum()} in all)."
            + MISSING_HINT
            * bool(np.isnan(array[index]))
        )
