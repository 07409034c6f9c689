"""Measuring in a new process, where nothing is compiled yet and peak memory starts afresh."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

_UNSET = (
    "OPENBLAS_CORETYPE",  # These two slow NumPy down.
    "OPENBLAS_L2_SIZE",
    "JAX_COMPILATION_CACHE_DIR",  # A cache would hide the compile time.
    "PYTHONDONTWRITEBYTECODE",  # An installed package has its bytecode.
)


def in_new_process(measure: Callable[..., dict[str, Any]], *args: Any) -> dict[str, Any]:
    """The figures that `measure` returns, with "peak_gb" and "launched" (a `time.time()`) added."""
    for name in _UNSET:
        os.environ.pop(name, None)
    launched = time.time()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, measure, *args).result() | {"launched": launched}


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def _with_peak_memory(measure: Callable[..., dict[str, Any]], *args: Any) -> dict[str, Any]:
    figures = measure(*args)
    unit = 1 if sys.platform == "darwin" else 1024
    return figures | {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def in_turns(calls: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Any]:
    """Each call's median seconds, after a first round that compiles."""
    import jax

    waits = [lambda call=call: jax.block_until_ready(call()) for call in calls.values()]
    seconds = [[timed(wait)[0] for wait in waits] for _ in range(1 + rounds)]
    return dict(zip(calls, map(statistics.median, zip(*seconds[1:], strict=True)), strict=True))
