"""The precision in which the commands compute."""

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
def suited(args: argparse.Namespace, X: Any) -> Iterator[Any]:
    """X and JAX in float32, unless more is asked for or the values come too near its limits."""
    values, single = np.append(X.data, 0) if is_sparse(X) else X, np.finfo(np.float32)
    largest = max(float(np.nanmax(values)), -float(np.nanmin(values)))
    low, high = float(single.tiny / single.eps), float(single.max * single.eps)
    fits = largest == 0 or low < largest < high
    if not fits and not args.float64:
        say(f"Values of size {largest:.3g} are beyond float32's safe range, so --float64 applies.")
    swamped = fits and not args.float64 and offset_swamps(values)
    if swamped:
        say("The values vary by little beside their offset, so --float64 applies.")
    double = args.float64 or swamped or not fits
    with jax.enable_x64(double):
        yield X.astype(float, copy=False) if double else X
