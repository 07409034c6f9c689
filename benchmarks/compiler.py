"""What each of the library's XLA options saves: python -m benchmarks.compiler

Each cell is measured in a new process without a compilation cache. An option is undone through
XLA_FLAGS, which overrides the library's choice. Times are CPU seconds, summed over all threads.
"""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import arm_jax as aj
from benchmarks._process import in_new_process
from benchmarks._table import Rows, run_parts

_DEFAULTS = {
    "Without optimisation level 1": "--xla_backend_optimization_level=3",
    "Without the older code generator": "--xla_cpu_use_fusion_emitters=true",
    "Without the barriers against fusion": "--xla_disable_hlo_passes=none",
}
FLAGS = {
    "As shipped": "",
    **_DEFAULTS,
    "Without all three": " ".join(_DEFAULTS.values()),
    "At level 0, as for tiny problems": "--xla_backend_optimization_level=0",
}


def hopkins() -> Callable[[], Any]:
    """`cluster`, median Hopkins sequence"""
    sequences = sorted(aj.datasets.load_hopkins155(), key=lambda each: each.X.shape[1])
    median = sequences[len(sequences) // 2]
    return lambda: aj.cluster(median.X, median.n_clusters, preset="motion", progress=False).labels


def separation() -> Callable[[], Any]:
    """`robust_pca`, 400 × 400"""
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(400, 5)) @ rng.normal(size=(5, 400))
    M = low_rank + 10 * (rng.random(low_rank.shape) < 0.1)
    return lambda: aj.robust_pca(M, progress=False).low_rank


def picture() -> Callable[[], Any]:
    """`inpaint`, 64 × 64, two steps"""
    rng = np.random.default_rng(0)
    image = rng.normal(size=(64, 64, 3)).cumsum(axis=0).cumsum(axis=1)
    observed = rng.random((64, 64)) < 0.5
    return lambda: aj.inpaint(image, observed, max_iter=2, progress=False).x


def options() -> Rows:
    """The first call, and the fastest of five later ones."""
    tasks = [hopkins, separation, picture]
    yield "First / warm call, s", *(task.__doc__ for task in tasks)
    for name, flags in FLAGS.items():
        os.environ["XLA_FLAGS"] = flags  # The new processes inherit it.
        cells = map(functools.partial(in_new_process, _first_and_warm), tasks)
        yield name, *(f"{cell['first']:.1f} / {cell['warm']:.3f}" for cell in cells)


def _first_and_warm(task: Callable[[], Callable[[], Any]]) -> dict[str, Any]:
    call, seconds = task(), []
    for _ in range(6):
        start = time.process_time()
        jax.block_until_ready(call())
        seconds.append(time.process_time() - start)
    return {"first": seconds[0], "warm": min(seconds[1:])}


if __name__ == "__main__":
    run_parts({"options": options}, __doc__)
