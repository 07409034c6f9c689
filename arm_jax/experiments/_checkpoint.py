"""Resuming a sweep. With several hosts, only the first one touches the file."""

import dataclasses
import os
from pathlib import Path

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all

from arm_jax.experiments._sweep_result import Sweep


def resume(empty: Sweep, path: str | os.PathLike[str], across_hosts: bool) -> Sweep:
    """The results stored so far. A new checkpoint is written at once, to find a bad path early."""
    if not across_hosts:
        return _open(empty, path)
    result, problem = empty, None
    if jax.process_index() == 0:
        try:
            result = _open(empty, path)
        except (OSError, ValueError) as error:
            problem = error
    if broadcast_one_to_all(np.int32(problem is not None)):
        raise problem or ValueError(f"Process 0 refused the checkpoint {path}. See its error.")
    # As bytes, so that float64 survives whatever JAX's mode.
    measures = result._measures()
    raw = broadcast_one_to_all({k: v.reshape(-1).view(np.uint8) for k, v in measures.items()})
    shared = {
        name: np.array(raw[name], np.uint8).view(like.dtype).reshape(like.shape)
        for name, like in measures.items()
    }
    return dataclasses.replace(result, **shared)  # type: ignore[arg-type]


def record(result: Sweep, path: str | os.PathLike[str], across_hosts: bool) -> None:
    if not across_hosts or jax.process_index() == 0:
        result.save(path)


def _open(empty: Sweep, path: str | os.PathLike[str]) -> Sweep:
    if not Path(path).exists():
        empty.save(path)
        return empty
    stored = Sweep.load(path)
    if stored._fingerprint != empty._fingerprint:
        raise ValueError(
            f"The checkpoint {path} belongs to a sweep with other data, labels or settings. Use "
            "another path, or delete the file to start again."
        )
    return stored
