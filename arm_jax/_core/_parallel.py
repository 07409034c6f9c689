"""Sharing a CPU's cores: several problems in flight at once, and no idle BLAS threads."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import threadpoolctl

from arm_jax._core._cgroups import cpu_quotas
from arm_jax._core._scope import Scope

S = TypeVar("S")
T = TypeVar("T")

_THREADED_SIDE = 1024  # From here on, LAPACK gains more from threads than XLA loses.

_holding_limit = threading.Lock()


def worker_count() -> int:
    if jax.default_backend() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, cpu_quotas())])


def map_in_flight(function: Callable[[S], T], items: Sequence[S], most: int) -> Iterator[T]:
    """`map`, with up to `most` calls running at once, one a core, under the caller's settings."""
    workers = min(worker_count(), len(items), most)
    if workers > 1:
        scope = Scope()

        def call(item: S) -> T:
            return scope.run(lambda: jax.block_until_ready(function(item)))

        with ThreadPoolExecutor(workers) as pool:
            if scope.carries_over_to(pool):
                with one_blas_thread():
                    yield from pool.map(call, items)
                return
    yield from map(function, items)


@contextlib.contextmanager
def one_blas_thread(side: float = 0) -> Iterator[None]:
    """Idle BLAS threads spin, and take the cores from XLA's. The limit ends with the block.

    Matrices with a long enough `side` keep their threads.
    """
    # Only the first caller knows what to restore.
    if side >= _THREADED_SIDE or not _holding_limit.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _holding_limit.release()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  Loads the LAPACK that JAX calls, so that it is found.

    return threadpoolctl.ThreadpoolController()
