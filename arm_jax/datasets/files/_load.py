"""Reading a user's file, whatever its format."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from arm_jax._core import is_sparse
from arm_jax.datasets._locate import PathLike
from arm_jax.datasets.files import _images, _text
from arm_jax.datasets.files._arrays import Arrays, check_labels, choose_samples, find_vectors
from arm_jax.datasets.files._formats import find_format, read_contents
from arm_jax.datasets.files._grid import Grid
from arm_jax.datasets.files._numbers import is_number, is_word
from arm_jax.datasets.files._samples import Layout, Options, Orientation, Samples, number_classes
from arm_jax.datasets.files._source import STANDARD_INPUT, Source, open_source
from arm_jax.datasets.files._table import read_table


def load_file(
    path: PathLike,
    *,
    variable: str | None = None,
    labels: PathLike | None = None,
    samples: Orientation | None = None,
    ignore: Sequence[str] = (),
    keep: Sequence[str] = (),
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    image_size: tuple[int, int] | None = None,
    missing: bool = False,
    sparse: bool = False,
) -> Samples:
    """Read samples from a table, a file of arrays or a folder of images.

    The formats are CSV and other delimited text, XLSX, Parquet, NPY, NPZ, MAT, HDF5, Matrix Market
    and LIBSVM. Any of them may be compressed with gzip, bzip2 or xz.

    Whatever is left unset is inferred, and the result's `notes` say how. The keywords, except
    `sparse`, are options of `arm-jax cluster`, and messages spell them that way: `--variable` is
    `variable=`.

    Args:
        path: The file, pipe or folder; "-" is standard input.
        variable: The matrix in a MAT, NPZ or HDF5 file, such as "fea", "obj.X", "X{2}" or
            "train/X"; or the sheet of a workbook.
        labels: The true labels: a column, a variable, or a file with one label per sample.
        samples: Whether samples are in "rows" or "columns". By default they are in rows,
            unless a file of arrays holds labels whose number matches only the columns, or its
            format puts them in columns, as Loom and 10x Genomics do.
        ignore: Columns to leave out, each a heading or a position from 1 ("-1" is the last).
        keep: Columns to use as features although they look like an index or labels.
        header: Whether a table has a header.
        delimiter: The character between a table's cells.
        decimal: A table's decimal mark, "." or ",".
        encoding: A table's text encoding.
        image_size: The (width, height) to resize images to.
        missing: Whether empty cells, NA, nulls and NaN become NaN in `X`. Otherwise they are
            errors. An infinity or a reading such as "<0.01" in a feature is an error either way.
        sparse: Whether a sparse matrix is returned as a SciPy sparse array. Otherwise, or if it
            holds NaN, it is made dense.

    Returns:
        `Samples`, whose `X` is features x samples.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, ambiguous or too large. The message names the cause.
    """
    return read_file(
        path,
        variable=variable,
        labels=labels,
        samples=samples,
        ignore=ignore,
        keep=keep,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        image_size=image_size,
        missing=missing,
        sparse=sparse,
    )[0]


def read_file(
    path: PathLike, *, labels: PathLike | None = None, **keywords: Any
) -> tuple[Samples, Layout]:
    """Do what `load_file` does, and also return the `Layout` for writing a result back."""
    for key in ("ignore", "keep"):
        names = keywords.get(key, ())
        keywords[key] = (names,) if isinstance(names, str) else tuple(names)
    path = Path(path).expanduser()
    # `labels` names a file if there is such a file, and otherwise a column or a variable. A folder
    # of images has no columns or variables, so there it always names a file.
    label_file = None if labels is None else Path(os.path.expanduser(labels))  # noqa: PTH111
    is_images = path.is_dir() and find_format(Source(str(path), path)) is _images.FORMAT
    if label_file is not None and not (is_images or _is_readable(label_file)):
        label_file, keywords["labels"] = None, str(labels)
    if path == label_file == STANDARD_INPUT:
        raise ValueError("Standard input holds the data. Give --labels a column or a file.")
    options = Options(**keywords)

    with open_source(path) as source:
        contents = read_contents(source, options)
    if isinstance(contents, Grid):
        data, layout = read_table(contents, options)
    elif isinstance(contents, Arrays):
        data, layout = choose_samples(source.name, contents, options)
    else:
        data, layout = contents

    m, n = data.X.shape
    if n < 2:
        raise ValueError(f"{source} holds fewer than two samples. Pass at least two.")
    if label_file is not None:
        with open_source(label_file) as label_source:
            data = _with_labels_from(label_source, data)
    can_have_gaps = options.missing and not is_sparse(data.X)
    gaps = f", {np.isnan(data.X).sum()} values missing" if can_have_gaps else ""
    notes = [f"Read {source}: {n} samples, {m} features{gaps}.", *data.notes]
    return data._replace(notes=notes), layout


def _is_readable(path: Path) -> bool:
    return path == STANDARD_INPUT or (path.exists() and not path.is_dir())


def _with_labels_from(file: Source, data: Samples) -> Samples:
    """Return `data` with the labels in `file`: text with one on each line, or a single vector."""
    n = data.X.shape[1]
    if find_format(file) is _text.FORMAT:
        values = [" ".join(row.cells) for row in _text.read_rows(file, file.encoding, "\t")]
        has_heading = len(values) == n + 1 and is_word(values[0]) and values[0] not in values[1:]
        labels = np.array(values[has_heading:])
        if len(np.unique(labels)) == n and not all(map(is_number, labels)):
            raise ValueError(
                f"Every line of {file} is different, so it does not hold classes. Write one label "
                "on each line, and nothing else."
            )
    else:
        contents = read_contents(file, Options())
        arrays = contents.by_name if isinstance(contents, Arrays) else {}
        vectors = list(find_vectors(file.name, arrays).values())
        if len(vectors) != 1:
            raise ValueError(
                f"--labels {file} must hold one vector, but holds {len(vectors)}. Save the labels "
                f"as text, one per line."
            )
        labels = check_labels(str(file), vectors[0])
    if len(labels) != n:
        raise ValueError(
            f"{file} holds {len(labels)} labels, but there are {n} samples. Give one label per "
            f"sample, one per line; if the samples are the other way round, pass --samples."
        )
    notes = [note for note in data.notes if not note.startswith("True labels")]
    return data._replace(labels=number_classes(labels, file, notes), notes=notes)
