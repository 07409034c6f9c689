"""Warnings that point at the user's own line."""

import inspect
import warnings
from pathlib import Path


def warn(message: str) -> None:
    """Issue a RuntimeWarning that is attributed to the nearest caller outside `arm_jax`."""
    package, frame, level = str(Path(__file__).parent.parent), inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
