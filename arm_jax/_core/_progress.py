"""The progress bar of every long run, for terminals, for Jupyter and, on request, for logs."""

import sys
import warnings
from typing import Any, TextIO

_PATIENCE = 2.0  # Seconds before a bar appears that nobody asked for.
_LOG_INTERVAL = 30.0  # Seconds between the lines in a log.


def progress_bar(total: int | None, name: str, unit: str, show: bool | None, done: int = 0) -> Any:
    """A tqdm bar on standard error.

    With `show=None` it appears only if someone is watching and the run takes a while. A log gets
    whole lines, and only with `show=True`.
    """
    from tqdm import std

    options: dict[str, Any] = {"total": total, "initial": done, "desc": name, "unit": unit}
    if show is not False and _is_watched(sys.stderr):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without ipywidgets tqdm warns, then uses text.
            from tqdm import autonotebook

        return autonotebook.tqdm(**options, delay=_PATIENCE if show is None else 0)
    if not show or sys.stderr is None:
        return std.tqdm(**options, disable=True)
    # At position 0 a bar inside another does not move the cursor.
    return std.tqdm(
        **options, file=_Lines(sys.stderr), mininterval=_LOG_INTERVAL, miniters=1, position=0
    )


def _is_watched(stream: Any) -> bool:
    """Whether the stream is a terminal or a notebook's output."""
    if any(base.__module__.startswith("ipykernel.") for base in type(stream).__mro__):
        return True
    try:
        return stream.isatty()
    except (AttributeError, ValueError):  # It is missing, or closed.
        return False


class _Lines:
    """A stream on which each state of a bar gets a line, and does not overwrite the last."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        if line := text.strip():
            self._stream.write(f"{line}\n")

    def flush(self) -> None:
        self._stream.flush()
