"""The options and the results of reading a user's file, and how labels are recognised."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

Orientation = Literal["rows", "columns"]

# Customary names for a column or a variable of true labels.
_LABEL_NAME = re.compile(
    r"(.*label|(true|.*[\W_])?class|classe|target|gnd|gt|(ground.?)?truth|cluster|categor(y|ie)"
    r"|specie|group|subspace)s?([\W_]?(id|name))?",
    re.IGNORECASE,
)
# A list of entries has two ids and a value, and perhaps also a timestamp and an index.
_MAX_ENTRY_COLUMNS = 5
MISSING_HINT = " To treat missing values as gaps, pass --missing."


class Samples(NamedTuple):
    """The contents of a user's file.

    Attributes:
        X: The samples, one per column, whichever way the file holds them. Dense, unless
            `load_file` was asked to keep a sparse matrix.
        labels: The true classes as integers from 0, if they were named or found.
        names: The samples' names, if the file gives any.
        notes: Sentences that say what was read, what was assumed and what was left out of `X`.
    """

    X: Float[np.ndarray, "m n"]
    labels: np.ndarray | None
    names: list[str] | None
    notes: list[str]


class Layout(NamedTuple):
    """How a file holds its samples, so that a result can be written in the same form.

    Where the file has its samples in columns, read "row" for "column" in `headings` and `aside`.

    Attributes:
        samples: Whether the file holds samples in "rows" or "columns".
        shape: The shape of the numbers in the file, without the header and the columns in `aside`.
        headings: The heading of every column, set aside or not, if the file has a header.
        aside: The columns that are not features, such as names and labels. Maps the position of
            each, from 0, to its cells.
    """

    samples: Orientation
    shape: tuple[int, ...]
    headings: list[str] | None
    aside: dict[int, list[str]]

    @property
    def feature_headings(self) -> list[str] | None:
        """The heading of each feature, or None if the file has no header."""
        return self.headings and [h for j, h in enumerate(self.headings) if j not in self.aside]

    def columns(self, X: np.ndarray) -> list[Any]:
        """Return all the table's columns in order: the features in `X`, and those set aside."""
        features = iter(X)
        positions = range(len(X) + len(self.aside))
        return [self.aside[j] if j in self.aside else next(features) for j in positions]


class Options(NamedTuple):
    """The keywords of `load_file`, which documents them, and three that only the commands set.

    Attributes:
        tensor: An array with three or more axes is wanted as a whole, so there is no need to ask
            the user which of its axes counts the samples.
        sparse_with_nan: A sparse matrix stays sparse even if it stores NaN. A dense copy would
            have zeros for its unstored entries, which the caller regards as missing.
        every_row: A table is wanted as a list of entries or pairs, so rows without numbers count.
    """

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
    tensor: bool = False
    sparse_with_nan: bool = False
    every_row: bool = False


def is_label_name(name: str) -> bool:
    return _LABEL_NAME.fullmatch(name) is not None


def could_be_labels(values: np.ndarray) -> bool:
    """Whether these are words or whole numbers, with at least two classes and some repeats."""
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        return False
    return values.dtype.kind in "biufUST" and 2 <= len(np.unique(values)) < values.size


def looks_like_entries(data: Samples, layout: Layout) -> bool:
    """Whether a table seems to list a matrix's entries, as user, item and rating, not samples.

    Such a table is narrow, and has two columns of ids. The ids repeat, but no pair of ids does.
    """
    if layout.samples != "rows" or not 3 <= len(data.X) + len(layout.aside) <= _MAX_ENTRY_COLUMNS:
        return False
    columns = list(map(np.asarray, layout.columns(data.X)))
    ids = [x for x in columns[:-1] if len(np.unique(x)) <= len(x) / 2][:2]
    whole = all(x.dtype.kind == "U" or (x == np.round(x)).all() for x in ids)
    return len(ids) == 2 and whole and len(set(zip(*ids, strict=True))) == len(ids[0])


def number_classes(values: np.ndarray, source: object, notes: list[str]) -> np.ndarray:
    """Turn labels into integers from 0, and append a note that names their `source`."""
    if values.dtype.kind in "UT":  # Unicode can encode one accented letter in several ways.
        values = np.array([unicodedata.normalize("NFKC", value) for value in values])
    classes, labels = np.unique(values, return_inverse=True)
    notes.append(f"True labels: {source}, {len(classes)} classes.")
    if values.dtype.kind == "U":
        # Labels that differ only in case or a final full stop are probably typing mistakes. But "A"
        # and "a" can be two classes, so warn and do not merge them.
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
