"""Choosing between float32 and float64 for a command's computation."""

import argparse
import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from arm_jax._commands.output import say
from arm_jax._core import is_sparse, offset_swamps


def add_argument(group: Any) -> None:
    group.add_argument("--float64", action="store_true", help="compute in double precision")


@contextlib.contextmanager
def chosen_for(args: argparse.Namespace, X: Any) -> Iterator[Any]:
    """Set JAX's precision within the block, and yield X ready for it.

    The precision is float32, unless --float64 was given or float32 would lose the data: when its
    values are near overflow or underflow, or differ only in the digits that float32 rounds away.
    """
    # The zero stands for the entries that a sparse matrix does not store.
    values, single = np.append(X.data, 0) if is_sparse(X) else X, np.finfo(np.float32)
    largest = max(float(np.nanmax(values)), -float(np.nanmin(values)))
    low, high = float(single.tiny / single.eps), float(single.max * single.eps)
    double = args.float64
    if not double and largest != 0 and not low < largest < high:
        say(f"Values of size {largest:.3g} are beyond float32's safe range, so --float64 applies.")
        double = True
    if not double and offset_swamps(values):
        say("The values differ by too little for float32 to resolve, so --float64 applies.")
        double = True
    with jax.enable_x64(double):
        yield X.astype(float, copy=False) if double else X
