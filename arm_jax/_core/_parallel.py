"""Using a CPU's cores well: one problem in each thread, and no competition from BLAS threads."""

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
from arm_jax._core._internals._scope import Scope

S = TypeVar("S")
T = TypeVar("T")

# For matrices with this many rows or more, threads speed up LAPACK by more than they slow down XLA.
_THREADED_SIDE = 1024

_holding_limit = threading.Lock()


def worker_count() -> int:
    """Return how many problems to run at once: the usable cores, or 1 on an accelerator."""
    if jax.default_backend() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, cpu_quotas())])


def map_in_flight(function: Callable[[S], T], items: Sequence[S], most: int) -> Iterator[T]:
    """Like `map`, but with up to `most` calls running at once in threads, at most one per core.

    The calls see the caller's JAX settings. If those cannot be copied to another thread, as under
    `jit`, the calls run one after another in the calling thread.
    """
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
    """Limit BLAS and LAPACK to one thread within the block, for the whole process.

    Idle BLAS threads busy-wait, which takes the cores away from XLA's threads. Nothing is limited
    if `side`, the size of the matrices to be factorised, is `_THREADED_SIDE` or more.
    """
    # If two `with` blocks overlap, only the first sets the limit. The second would record the limit
    # of one thread as the original setting, and might restore that after the first has ended.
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
    """Return a controller for the loaded BLAS libraries. Searching for them is slow."""
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.

    return threadpoolctl.ThreadpoolController()
