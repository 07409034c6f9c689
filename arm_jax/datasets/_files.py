"""Reading a user's file, whatever its format."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from arm_jax.datasets._arrays import as_vector, check_labels, choose_samples, read_numpy
from arm_jax.datasets._grid import detect_encoding, read_grid, read_rows
from arm_jax.datasets._images import read_images
from arm_jax.datasets._locate import PathLike
from arm_jax.datasets._mat import read_mat
from arm_jax.datasets._numbers import is_number, is_word
from arm_jax.datasets._samples import Orientation, Samples, number_classes
from arm_jax.datasets._table import read_table

_Kind = Literal["folder of images", "MAT file", "NumPy file", "table"]
_OPTIONS: dict[_Kind, set[str]] = {
    "folder of images": {"image-size"},
    "MAT file": {"variable", "samples"},
    "NumPy file": {"variable", "samples"},
    "table": {"samples", "ignore", "keep", "header", "delimiter", "decimal", "encoding"},
}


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
) -> Samples:
    """Read samples from a CSV, TSV, NPY, NPZ or MAT file, or from a folder of images.

    Whatever is left unset is inferred, and the result's `notes` say how. The keywords are the
    options of `arm-jax cluster`, and messages spell them that way: `--variable` is `variable=`.

    Args:
        path: The file or folder.
        variable: The matrix in a MAT or NPZ file, such as "fea", "obj.X" or "X{2}".
        labels: The true labels: a column, a variable, or a file with one label per sample.
        samples: Whether samples are in "rows" or "columns". By default, labels in a MAT or NPZ
            file settle it; otherwise they are in rows.
        ignore: Columns to leave out, each a heading or a position from 1 ("-1" is the last).
        keep: Columns to use as features although they look like an index or labels.
        header: Whether a table has a header.
        delimiter: The character between a table's cells.
        decimal: A table's decimal mark, "." or ",".
        encoding: A table's text encoding.
        image_size: The (width, height) to resize images to.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged or ambiguous. The message names the place and choices.
    """
    path = Path(path).expanduser()
    kind = _kind(path)
    ignore, keep = ([names] if isinstance(names, str) else list(names) for names in (ignore, keep))
    options = {
        "variable": variable,
        "samples": samples,
        "ignore": ignore or None,
        "keep": keep or None,
        "header": header,
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "image-size": image_size,
    }
    _check_options(path, kind, options)
    in_file = labels is not None and (kind == "folder of images" or Path(labels).is_file())
    label_file = Path(labels) if labels is not None and in_file else None
    label_name = None if labels is None or in_file else str(labels)

    if kind == "folder of images":
        data = read_images(path, image_size)
    elif kind == "table":
        grid = read_grid(path, encoding=encoding, delimiter=delimiter, header=header)
        if samples == "columns":
            grid = grid._replace(cells=grid.cells.T, transposed=True)
        data = read_table(
            grid, labels=label_name, ignore=ignore, keep=keep, header=header, decimal=decimal
        )
    else:
        arrays, notes = _read_arrays(path, kind)
        data = choose_samples(path, arrays, variable=variable, labels=label_name, samples=samples)
        data.notes.extend(notes)
    m, n = data.X.shape
    if n < 2:
        raise ValueError(f"{path} holds fewer than two samples; clustering needs more.")
    if label_file is not None:
        data = _with_labels_from(label_file, data)
    return data._replace(notes=[f"Read {path}: {n} samples, {m} features.", *data.notes])


def _kind(path: Path) -> _Kind:
    """Go by the contents where they are marked, since names are often wrong."""
    if path.is_dir():
        return "folder of images"
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if not path.is_file():
        raise ValueError(f"{path} is a pipe or a device. Save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(128)
    suffix = path.suffix.lower()
    if not start:
        raise ValueError(f"{path} is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is only a Git LFS pointer. Get the data with `git lfs pull`.")
    if suffix in (".xls", ".xlsx", ".ods"):
        raise ValueError(f"{path} is a workbook. Save the sheet as CSV.")
    if start.startswith(b"\x93NUMPY") or (start.startswith(b"PK") and suffix == ".npz"):
        return "NumPy file"
    if (
        start.startswith(b"PK\x03\x04")
        and zipfile.is_zipfile(path)
        or start.startswith(b"\x1f\x8b")
    ):
        raise ValueError(f"{path} is an archive. Unpack it first.")
    is_text = b"\0" not in start and not start.startswith(b"# Created by Octave")
    if start.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or (suffix == ".mat" and not is_text):
        return "MAT file"
    return "table"


def _check_options(path: Path, kind: _Kind, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value is not None and name not in _OPTIONS[kind]:
            raise ValueError(f"--{name} does not apply to {path}, which is a {kind}. Leave it out.")
    for name, choices in {"samples": ("rows", "columns"), "decimal": (".", ",")}.items():
        if options[name] not in (None, *choices):
            raise ValueError(f"--{name} must be one of {choices}, got {options[name]!r}.")
    delimiter = options["delimiter"]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, such as ';', got {delimiter!r}.")


def _read_arrays(path: Path, kind: _Kind) -> tuple[dict[str, Any], list[str]]:
    return (read_mat(path), []) if kind == "MAT file" else read_numpy(path)


def _with_labels_from(file: Path, data: Samples) -> Samples:
    n = data.X.shape[1]
    kind = _kind(file)
    if kind == "table":
        rows = [row.cells for row in read_rows(file, detect_encoding(file, []), "\t")]
        values = [" ".join(cells) for cells in rows]
        has_heading = len(values) == n + 1 and is_word(values[0]) and values[0] not in values[1:]
        labels = np.array(values[has_heading:])
        if len(np.unique(labels)) == n and not all(map(is_number, labels)):
            raise ValueError(f"No two lines of {file} agree. It must hold only a label on each.")
    else:
        arrays = _read_arrays(file, kind)[0].values() if kind != "folder of images" else ()
        vectors = [vector for vector in map(as_vector, arrays) if vector is not None]
        if len(vectors) != 1:
            raise ValueError(f"--labels {file} must hold one vector, but holds {len(vectors)}.")
        labels = check_labels(str(file), vectors[0])
    if len(labels) != n:
        raise ValueError(
            f"{file} holds {len(labels)} labels, but there are {n} samples. Give one label per "
            f"sample, one per line; if the samples are the other way round, pass --samples."
        )
    notes = [note for note in data.notes if not note.startswith("True labels")]
    return data._replace(labels=number_classes(labels, file, notes), notes=notes)
