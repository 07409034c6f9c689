"""The library's progress bar, for terminals, for Jupyter and, on request, for logs."""

import sys
import warnings
from typing import Any, TextIO

_DELAY = 2.0  # Seconds before a bar appears, unless the user asked for one with progress=True.
_LOG_INTERVAL = 30.0  # Seconds between progress lines when standard error is a file or a pipe.


def progress_bar(total: int | None, name: str, unit: str, show: bool | None, done: int = 0) -> Any:
    """Return a tqdm bar on standard error, with `done` of the `total` units already counted.

    With `show=None`, the bar appears only in a terminal or a notebook, and only after `_DELAY`
    seconds. With `show=True` it appears at once, and a file or a pipe gets a line now and then.
    """
    from tqdm import std

    options: dict[str, Any] = {"total": total, "initial": done, "desc": name, "unit": unit}
    if show is not False and _is_interactive(sys.stderr):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without ipywidgets tqdm warns, then uses text.
            from tqdm import autonotebook

        return autonotebook.tqdm(**options, delay=_DELAY if show is None else 0)
    if not show or sys.stderr is None:
        return std.tqdm(**options, disable=True)
    # Without position=0, a bar nested in another would write cursor movements into the log.
    return std.tqdm(
        **options, file=_Lines(sys.stderr), mininterval=_LOG_INTERVAL, miniters=1, position=0
    )


def _is_interactive(stream: Any) -> bool:
    """Whether the stream is a terminal or a notebook's output."""
    if any(base.__module__.startswith("ipykernel.") for base in type(stream).__mro__):
        return True
    try:
        return stream.isatty()
    except (AttributeError, ValueError):  # It is missing, or closed.
        return False


class _Lines:
    """Wraps a stream so that each update of a bar is a new line, and not a carriage return."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        if line := text.strip():
            self._stream.write(f"{line}\n")

    def flush(self) -> None:
        self._stream.flush()
