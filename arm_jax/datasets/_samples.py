"""What every reader of a user's file returns, and what the readers share."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

Orientation = Literal["rows", "columns"]

_LABEL_NAME = re.compile(
    r"(.*label|(true|.*[\W_])?class|classe|target|gnd|gt|(ground.?)?truth|cluster|categor(y|ie)"
    r"|specie|group|subspace)s?([\W_]?(id|name))?",
    re.IGNORECASE,
)


class Samples(NamedTuple):
    """The contents of a user's file.

    Attributes:
        X: The samples, one per column, whichever way the file holds them.
        labels: The true classes as integers from 0, if they were named or found.
        names: The samples' names, if the file gives any.
        notes: What was read, assumed and set aside, one sentence each.
    """

    X: Float[np.ndarray, "m n"]
    labels: np.ndarray | None
    names: list[str] | None
    notes: list[str]


def is_label_name(name: str) -> bool:
    return _LABEL_NAME.fullmatch(name) is not None


def could_be_labels(values: np.ndarray) -> bool:
    """Whether these are words or whole numbers, with at least two classes and some repeats."""
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        return False
    return values.dtype.kind in "biufUST" and 2 <= len(np.unique(values)) < values.size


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
