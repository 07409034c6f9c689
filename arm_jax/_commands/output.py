"""What the commands write: messages, labels, matrices and pictures."""

import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from arm_jax._commands.table import write_table
from arm_jax._core import atomic_path
from arm_jax.datasets import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABEL_SUFFIXES = (".txt", ".csv", ".tsv", ".npy", "")
MATRIX_SUFFIXES = LABEL_SUFFIXES
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(message: str) -> None:
    """Print on standard error. Names from a file must not be able to steer the terminal."""
    print(_CONTROL_CHARACTERS.sub(lambda found: repr(found[0])[1:-1], message), file=sys.stderr)


def destination(text: str) -> Path | None:
    """The type of an output flag. None is standard output."""
    return None if text == "-" else path_of(text)


def path_of(text: str) -> Path:
    """The type of a flag for a file. A shell leaves ~ alone inside quotes and after =."""
    return Path(os.path.expanduser(text))  # noqa: PTH111  It leaves an unknown user's name.


def check_destination(
    option: str, path: Path | None, suffixes: tuple[str, ...], inputs: Sequence[Path] = ()
) -> None:
    """Fail now, not after a long computation."""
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
        return  # It is open for writing already, whatever its folder allows.
    needed = [path, folder] if path.is_file() else [path] if path.exists() else [folder]
    if not all(os.access(place, os.W_OK) for place in needed):
        raise ValueError(f"{option} {path} cannot be written. Choose another place.")


def write_labels(
    path: Path, labels: np.ndarray, names: list[str] | None, outlier_scores: np.ndarray | None
) -> None:
    """Write a table for .csv and .tsv, an array for .npy, and otherwise one label per line."""
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv"):
        scores = None if outlier_scores is None else outlier_scores.astype(np.float32)
        columns = {"sample": np.arange(len(labels)) + 1, "name": names, "cluster": labels}
        given = {k: x for k, x in (columns | {"outlier_score": scores}).items() if x is not None}
        write_table(path, list(given.values()), list(given))
    elif suffix == ".npy":
        _write_array(path, labels)
    else:
        with atomic_path(path) as temporary:
            temporary.write_text(one_per_line(labels))


def write_matrix(path: Path | None, X: np.ndarray, layout: Layout) -> None:
    """Write features x samples as the input held them; without a path, to standard output.

    A table gets the input's headings, names and set-aside columns in their places, with tabs for
    .tsv and otherwise commas. An .npy file gets the numbers alone, in the input's shape.
    """
    X = np.asarray(X)
    n_samples = layout.shape[0 if layout.samples == "rows" else -1]
    if X.shape != (expected := (math.prod(layout.shape) // n_samples, n_samples)):
        raise ValueError(f"X has shape {X.shape}. Pass the input's features x samples, {expected}.")
    if path is not None and path.suffix.lower() == ".npy":
        _write_array(path, (X.T if layout.samples == "rows" else X).reshape(layout.shape))
        return
    features = iter(X)
    positions = range(len(X) + len(layout.aside))
    columns = [layout.aside[j] if j in layout.aside else next(features) for j in positions]
    write_table(path, columns, layout.headings, turned=layout.samples == "columns")


def _write_array(path: Path, array: np.ndarray) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.save(file, array)


def one_per_line(labels: np.ndarray) -> str:
    return "".join(f"{label}\n" for label in labels.tolist())


def save_picture(path: Path, figure: "Figure") -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150)
