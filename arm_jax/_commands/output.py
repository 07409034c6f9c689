"""What the commands write: messages, and files that appear only once they are complete."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from arm_jax._commands.table import write_table
from arm_jax._core import atomic_path
from arm_jax.datasets import Layout

DATA_SUFFIXES = (".txt", ".csv", ".tsv", ".npy", "")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(message: str) -> None:
    """Print a message on standard error, with its control characters escaped.

    Messages quote names from the input file, and a terminal would obey an escape sequence in one.
    """
    print(_CONTROL_CHARACTERS.sub(lambda found: repr(found[0])[1:-1], message), file=sys.stderr)


def check_destination(
    option: str, path: Path | None, suffixes: tuple[str, ...], inputs: Sequence[Path] = ()
) -> None:
    """Refuse an output file that cannot or must not be written, before any long computation.

    `option` is the flag that named `path`. `inputs` are the files that must not be overwritten.
    """
    if path is None:
        return
    if path.is_file() and any(map(path.samefile, inputs)):
        raise ValueError(f"{option} {path} would overwrite the input. Choose another name.")
    folder = path.resolve().parent
    if path.is_dir():
        raise ValueError(f"{option} {path} is a folder. Name a file.")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{option} {path} must end in one of {', '.join(filter(None, suffixes))}.")
    if not path.exists() and not folder.is_dir():
        raise ValueError(f"{option} {path}: there is no folder {folder}. Create it first.")
    if path.exists() and any(os.path.samestat(path.stat(), os.fstat(fd)) for fd in (1, 2)):
        return  # The path is standard output or error, which is already open for writing.
    # A regular file is replaced by renaming a temporary one, so its folder must be writable too.
    needed = [path, folder] if path.is_file() else [path] if path.exists() else [folder]
    if not all(os.access(place, os.W_OK) for place in needed):
        raise ValueError(f"{option} {path} cannot be written. Choose another place.")


@contextlib.contextmanager
def writing(path: Path | None) -> Iterator[Path | None]:
    """Yield a temporary path with the same suffix, then move it to `path` and tell the user.

    An error or Ctrl-C therefore never leaves half a file. None, for standard output, yields None.
    """
    if path is None:
        yield None
        return
    with atomic_path(path) as temporary:
        yield temporary
    say(f"Wrote {path}.")


def write_labels(
    path: Path | None, labels: np.ndarray, names: list[str] | None, outlier_scores: np.ndarray
) -> None:
    """Write a table to .csv and .tsv, a vector to .npy, and otherwise one label per line."""
    suffix = path.suffix.lower() if path else ""
    columns = {
        "sample": np.arange(len(labels)) + 1,
        "name": names,
        "cluster": labels,
        "outlier_score": outlier_scores.astype(np.float32),
    }
    table = {heading: column for heading, column in columns.items() if column is not None}
    with writing(path) as file:
        if file and suffix == ".npy":
            _write_array(file, labels)
        elif suffix in (".csv", ".tsv"):
            write_table(file, list(table.values()), list(table))
        else:
            write_table(file, [labels], None)


def write_matrix(path: Path | None, X: ArrayLike, layout: Layout) -> None:
    """Write X, features x samples, in the input's layout; without a path, to standard output.

    A table keeps the input's headings, and its columns that are not features, such as names and
    labels. It has tabs for .tsv and otherwise commas. An .npy file gets the numbers alone, in the
    input's shape.
    """
    X, by_columns = np.asarray(X), layout.samples == "columns"
    with writing(path) as file:
        if file and file.suffix.lower() == ".npy":
            _write_array(file, (X if by_columns else X.T).reshape(layout.shape))
        else:
            write_table(file, layout.columns(X), layout.headings, transposed=by_columns)


def _write_array(path: Path, array: np.ndarray) -> None:
    with path.open("wb") as file:  # Given a name that ends in .NPY, np.save would append .npy.
        np.save(file, array)
