"""NumPy helpers for matrices that have a sample in each row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

Rows = Float[np.ndarray, "n m"]
HostLabels = Int[np.ndarray, " n"]  # A cluster number for each row, in NumPy.

BLOCK = 1024  # Large data is processed this many samples at a time, to bound temporary arrays.


def unit_rows(rows: Any) -> Rows:
    """Return a float64 copy in which each row has length one. Zero rows stay zero."""
    rows = np.array(rows, float, order="C")
    # Dividing by the largest entry first keeps the squares in the norm from overflowing or
    # underflowing. After that, only a zero row has a norm below 1.
    rows /= np.maximum(abs(rows).max(axis=1, keepdims=True, initial=0), np.finfo(float).tiny)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)
    return rows


def unit_blocks(rows: Rows) -> Iterator[tuple[slice, Rows]]:
    """Yield each block's slice and its `unit_rows`, so that large data is never copied whole."""
    for start in range(0, len(rows), BLOCK):
        part = slice(start, start + BLOCK)
        yield part, unit_rows(rows[part])


def distinct_directions(unit: Rows) -> tuple[Int[np.ndarray, " d"], Int[np.ndarray, " n"]]:
    """Group the rows of unit length that are equal up to sign, and so lie on one line.

    Returns:
        The index of each group's first row, in ascending order, and the group of each row. Zero
        rows join the group of the first nonzero row.
    """
    # Rows are compared by six random projections, rounded so that rounding errors do not count.
    hashes = unit @ np.random.default_rng(0).normal(size=(unit.shape[1], 6))
    hashes = np.round(hashes * np.sign(hashes[:, :1]), 4)
    nonzero = unit.any(axis=1)
    hashes[~nonzero] = hashes[nonzero.argmax()]
    _, first, group = np.unique(hashes, axis=0, return_index=True, return_inverse=True)
    first[first == 0] = nonzero.argmax()  # A zero row must not stand for its group.
    return np.sort(first), np.argsort(np.argsort(first))[group.ravel()]


def smaller_gram(rows: Rows) -> Float[np.ndarray, "a a"]:
    """Return the smaller of A A^T and A^T A, which have the same nonzero eigenvalues."""
    return rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
