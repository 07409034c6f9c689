"""What the commands `complete` and `separate` share. Both recover a matrix that may have gaps."""

from typing import Any

import numpy as np

from arm_jax import datasets
from arm_jax._commands.output import say
from arm_jax.solver import Status, has_failed


def add_preset(group: Any) -> None:
    group.add_argument(
        "--preset",
        choices=["graduated"],
        help="sharpen the surrogate during the run, which recovers more if there is little noise",
    )


def refuse_empty_lines(data: datasets.Samples, layout: datasets.Layout) -> None:
    """Refuse a sample or a feature that has only gaps, since low rank says nothing about it."""
    gaps = np.isnan(data.X)
    for axis, (kind, names) in enumerate(
        [("Sample", data.names), ("Feature", layout.feature_headings)]
    ):
        for index in np.flatnonzero(gaps.all(axis=axis))[:1]:
            name = f" ({names[index]!r})" if names else ""
            raise ValueError(
                f"{kind} {index + 1}{name} has no value, so nothing can be inferred about it. "
                "Remove it."
            )


def report(result: Any, details: str) -> None:
    """Print the first line of a result's summary and the `details`, or raise if the run failed."""
    if has_failed(code := int(result.status)):
        raise ValueError(f"The run ended with {Status(code).name}, so nothing was written.")
    say(f"{str(result).splitlines()[0]}. {details}")
