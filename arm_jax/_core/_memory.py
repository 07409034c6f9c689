"""How much memory there is, so that a request for more is refused and not killed."""

import math
import sys
from typing import Any

import jax
import numpy as np
import psutil

from arm_jax._core._cgroups import memory_quotas


def memory_limit() -> int:
    """The bytes that one device may use: its own memory, or what the host grants this process."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:  # Only an accelerator has one.
        return min([stats["bytes_limit"], *memory_quotas()])
    return _host_memory()


def _host_memory() -> int:
    """The bytes that this process may use. Asking starts no JAX backend."""
    return min([psutil.virtual_memory().total, *memory_quotas(), *_resource_limits()])


def _resource_limits() -> list[int]:
    """What `ulimit -v` and `ulimit -d` leave. They also count what threads merely reserve."""
    if sys.platform != "linux":  # Others do not enforce them.
        return []
    import resource

    used, limits = psutil.Process().memory_info(), []
    for kind, counted in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            limits.append(max(limit - max(counted - used.rss, 0), 1))
    return limits


def check_fits(
    what: str,
    shape: tuple[int, ...],
    dtype: Any,
    cure: str,
    copies: int = 1,
    on_device: bool = False,
) -> None:
    """Refuse at once a request for `copies` arrays that memory cannot hold."""
    needed = copies * math.prod(shape) * np.dtype(dtype).itemsize
    if needed > 2**28 and needed > (limit := memory_limit() if on_device else _host_memory()):
        raise MemoryError(
            f"{what} ({' x '.join(f'{size:,}' for size in shape)}, {np.dtype(dtype)}) needs "
            f"{needed / 1e9:,.1f} GB, and this process may use {limit / 1e9:,.1f} GB. {cure}"
        )
