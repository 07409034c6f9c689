"""Converters for the values of command-line flags, to pass to argparse as `type=`."""

import argparse
import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from arm_jax._core import Range


def path(text: str) -> Path:
    """Convert a file name, and expand a leading ~ to the home folder.

    A shell does not expand it inside quotation marks, or in the form --output=~/file.
    """
    # Path.expanduser would raise on a name such as ~draft.csv, where there is no such user.
    return Path(os.path.expanduser(text))  # noqa: PTH111


def destination(text: str) -> Path | None:
    """Convert the name of an output file. "-" gives None, which stands for standard output."""
    return None if text == "-" else path(text)


def number(kind: type, allowed: Range, expected: str, auto: bool = False) -> Callable[[str], Any]:
    """Make a converter for an int or a float in the range `allowed`, or for "auto" if `auto`.

    `expected` describes the allowed values in the error message.
    """

    def convert(text: str) -> Any:
        if auto and text == "auto":
            return text
        with contextlib.suppress(ValueError):
            if allowed.holds(kind(text)):
                return kind(text)
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return convert
