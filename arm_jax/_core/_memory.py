"""Finding the available memory, to raise MemoryError before the system kills the process."""

import math
import sys
from typing import Any

import jax
import numpy as np
import psutil

from arm_jax._core._cgroups import memory_quotas


def memory_limit() -> int:
    """Return the bytes that one device may use: an accelerator's memory, or on a CPU the RAM."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:  # Only accelerators report this.
        return min([stats["bytes_limit"], *memory_quotas()])
    return _host_memory()


def _host_memory() -> int:
    """Return the bytes of RAM that this process may use, without starting a JAX backend."""
    return min([psutil.virtual_memory().total, *memory_quotas(), *_resource_limits()])


def _resource_limits() -> list[int]:
    """Return the usable bytes under `ulimit -v` and `ulimit -d`, for those that are set.

    These limits also count address space that is reserved but unused, such as thread stacks. That
    part cannot hold our arrays, so it is subtracted.
    """
    if sys.platform != "linux":  # Other systems do not enforce these limits.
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
    """Raise MemoryError if `copies` arrays of this shape and dtype would not fit in memory.

    The message names the array as `what`, and ends with the advice `cure`. With `on_device`, the
    arrays are for an accelerator if there is one. Up to 256 MiB, the limit is not even looked up.
    """
    needed = copies * math.prod(shape) * np.dtype(dtype).itemsize
    if needed > 2**28 and needed > (limit := memory_limit() if on_device else _host_memory()):
        raise MemoryError(
            f"{what} ({' x '.join(f'{size:,}' for size in shape)}, {np.dtype(dtype)}) needs "
            f"{needed / 1e9:,.1f} GB, and this process may use {limit / 1e9:,.1f} GB. {cure}"
        )
