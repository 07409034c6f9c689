"""The file format of sweeps and their checkpoints. docs/sweeps.md specifies it."""

from typing import Any

import jax
import numpy as np

from arm_jax.experiments._archive import Arrays, Format, PathLike
from arm_jax.models import History, Solution

_FORMAT = Format("arm-jax-sweep", 1, "a sweep")
MEASURES = ("objective", "n_iter", "rank", "kkt_residual", "status")
SCORES = ("error", "nmi", "ari")  # Against labels. Files of the first release have only the error.

# Spelled out, so that a change to the classes cannot change the format unnoticed.
_MATRICES = ("Z_reduced", "J_reduced", "E")
_HISTORY = ("objective", "data_residual", "split_residual", "rank", "mu", "change")


def measures_of(sweep: Any) -> Arrays:
    values = {name: getattr(sweep, name) for name in (*MEASURES, *SCORES)}
    return {name: value for name, value in values.items() if value is not None}


def identity_of(sweep: Any) -> tuple[str, np.ndarray | None]:
    """The digest and the probes by which a checkpoint knows its own sweep."""
    return sweep._fingerprint, sweep._probes  # noqa: SLF001


def write(path: PathLike, sweep: Any) -> None:
    fingerprint, probes = identity_of(sweep)
    axes, solutions = sweep.axes, sweep.solutions
    header = {"axes": list(axes), "solutions": solutions is not None, "fingerprint": fingerprint}
    arrays = measures_of(sweep) | ({} if probes is None else {"probes": probes})
    arrays |= {f"axes/{name}": values for name, values in axes.items()}
    for index, solution in enumerate([] if solutions is None else solutions.flat):
        if solution is not None:
            arrays |= {f"solutions/{index}/{k}": v for k, v in _flatten(solution).items()}
    _FORMAT.write(path, header, arrays)


def read(path: PathLike) -> dict[str, Any]:
    """The fields of a `Sweep`."""
    return _FORMAT.read(path, _read_version_1)


def _read_version_1(archive: Any, header: Any) -> dict[str, Any]:
    names = set(archive.files)
    axes = {name: archive[f"axes/{name}"] for name in header["axes"]}
    measures = {name: archive[name] for name in (*MEASURES, *names & set(SCORES))}
    solutions = np.empty(measures["status"].shape, object) if header["solutions"] else None
    for index in range(0 if solutions is None else solutions.size):
        if solutions is not None and f"solutions/{index}/E" in names:
            solutions.flat[index] = _restore(archive, f"solutions/{index}/")
    identity = {"_fingerprint": header["fingerprint"], "_probes": archive.get("probes")}
    return {"axes": axes, **measures, "solutions": solutions, **identity}


def _flatten(solution: Solution) -> Arrays:
    solution = jax.device_get(solution)
    arrays = {name: getattr(solution, name) for name in (*_MATRICES, *MEASURES, "basis")}
    return arrays | {f"history/{name}": getattr(solution.history, name) for name in _HISTORY}


def _restore(archive: Any, prefix: str) -> Solution:
    """The leaves stay in NumPy, so that float64 survives whatever JAX's mode."""
    return Solution(
        archive[prefix + "basis"].T,
        history=History(**{name: archive[f"{prefix}history/{name}"] for name in _HISTORY}),
        **{name: archive[prefix + name] for name in (*_MATRICES, *MEASURES)},
    )
