"""What `complete` and `separate` share: a matrix with gaps comes in, and matrices go out."""

import argparse
import contextlib
from typing import Any

import numpy as np

from arm_jax import datasets
from arm_jax._commands import input, output
from arm_jax._commands.output import say
from arm_jax.solver import Status, has_failed


def add_output(group: Any, *flags: str, what: str, type: Any = output.destination) -> None:
    text = f"write {what} to .csv, .tsv, .txt or .npy"
    group.add_argument(*flags, type=type, metavar="FILE", help=text)


def add_preset(group: Any) -> None:
    group.add_argument(
        "--preset", choices=["graduated"], help="recovers more where there is little noise"
    )


def check_destinations(args: argparse.Namespace, *destinations: str) -> None:
    for name in destinations:
        path = getattr(args, name)
        output.check_destination(f"--{name}", path, output.MATRIX_SUFFIXES, input.files(args))


def refuse_empty_lines(data: datasets.Samples, layout: datasets.Layout) -> None:
    gaps = np.isnan(data.X)
    for axis, (kind, names) in enumerate(
        [("Sample", data.names), ("Feature", layout.feature_headings)]
    ):
        if (empty := gaps.all(axis=axis)).any():
            name = f" ({names[empty.argmax()]!r})" if names else ""
            raise ValueError(
                f"{kind} {empty.argmax() + 1}{name} has no value, so nothing can be inferred "
                "about it. Remove it."
            )


def report(result: Any, details: str) -> None:
    if has_failed(code := int(result.status)):
        raise ValueError(f"The run ended with {Status(code).name}, so nothing was written.")
    say(f"{str(result).splitlines()[0]}. {details}")


def write(path: Any, X: Any, layout: datasets.Layout) -> None:
    output.write_matrix(path, X, layout)
    if path is not None:
        say(f"Wrote {path}.")


def level(text: str) -> float:
    """The type of a flag for a finite number, zero or more."""
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < np.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number, 0 or more, got {text!r}")
