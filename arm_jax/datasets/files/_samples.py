"""What every reader of a user's file returns, and what the readers share."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

Orientation = Literal["rows", "columns"]

_LABEL_NAME = re.compile(
    r"(.*label|(true|.*[\W_])?class|classe|target|gnd|gt|(ground.?)?truth|cluster|categor(y|ie)"
    r"|specie|group|subspace)s?([\W_]?(id|name))?",
    re.IGNORECASE,
)
_MOST_COLUMNS = 5  # Of a table that is taken for entries: two ids, a value, a time and an index.
MISSING_HINT = " To treat missing values as gaps, pass --missing."


class Samples(NamedTuple):
    """The contents of a user's file.

    Attributes:
        X: The samples, one per column, whichever way the file holds them. Dense, unless
            `load_file` was asked to keep a sparse matrix.
        labels: The true classes as integers from 0, if they were named or found.
        names: The samples' names, if the file gives any.
        notes: What was read, assumed and set aside, one sentence each.
    """

    X: Float[np.ndarray, "m n"]
    labels: np.ndarray | None
    names: list[str] | None
    notes: list[str]


class Layout(NamedTuple):
    """How a file holds its samples, so that a result can be written in the same form.

    Where samples are in columns, read "row" for "column" below.

    Attributes:
        samples: Whether the file holds samples in "rows" or "columns".
        shape: The shape in which the file holds the features alone.
        headings: The heading of every column, set aside or not, if the file has a header.
        aside: The cells of each column that is no feature, names and labels included, by its
            position from 0.
    """

    samples: Orientation
    shape: tuple[int, ...]
    headings: list[str] | None
    aside: dict[int, list[str]]

    @property
    def feature_headings(self) -> list[str] | None:
        """One heading for each row of `X`."""
        return self.headings and [h for j, h in enumerate(self.headings) if j not in self.aside]


class Options(NamedTuple):
    """The keywords of `load_file`, and two more for the commands."""

    variable: str | None = None
    labels: str | None = None
    samples: Orientation | None = None
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    image_size: tuple[int, int] | None = None
    missing: bool = False
    sparse: bool = False
    tensor: bool = False  # An array with three or more axes is wanted whole, so it has no samples.
    every_row: bool = False  # A table's rows are wanted as they are, with or without numbers.


def is_label_name(name: str) -> bool:
    return _LABEL_NAME.fullmatch(name) is not None


def could_be_labels(values: np.ndarray) -> bool:
    """Whether these are words or whole numbers, with at least two classes and some repeats."""
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        return False
    return values.dtype.kind in "biufUST" and 2 <= len(np.unique(values)) < values.size


def looks_like_entries(data: Samples, layout: Layout) -> bool:
    """Whether a narrow table begins with two ids that each repeat, but never together."""
    features, count = iter(data.X), len(data.X) + len(layout.aside)
    if layout.samples != "rows" or not 3 <= count <= _MOST_COLUMNS:
        return False
    columns = [
        np.asarray(layout.aside[j]) if j in layout.aside else next(features) for j in range(count)
    ]
    ids = [x for x in columns[:-1] if len(np.unique(x)) <= len(x) / 2][:2]
    whole = all(x.dtype.kind == "U" or (x == np.round(x)).all() for x in ids)
    return len(ids) == 2 and whole and len(set(zip(*ids, strict=True))) == len(ids[0])


def number_classes(values: np.ndarray, source: object, notes: list[str]) -> np.ndarray:
    """Turn labels into integers from 0, and add what was found to `notes`."""
    if values.dtype.kind in "UT":
        values = np.array([unicodedata.normalize("NFKC", value) for value in values])
    classes, labels = np.unique(values, return_inverse=True)
    notes.append(f"True labels: {source}, {len(classes)} classes.")
    if values.dtype.kind == "U":
        # These are probably slips, but "A" and "a" can be two classes, so they are not merged.
        spellings = defaultdict(list)
        for name in classes.tolist():
            spellings[name.casefold().strip(". ")].append(repr(name))
        if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
            notes.append(f"Warning: counted as different classes: {listing(alike, 3)}.")
    return labels


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest
