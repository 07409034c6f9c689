"""Resuming a sweep, and telling its checkpoint from that of another."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from arm_jax._core import warn
from arm_jax.experiments._archive import Arrays, PathLike, from_first_host
from arm_jax.experiments._axes import digest_of
from arm_jax.experiments._cells import Cells
from arm_jax.experiments._fingerprint import fingerprint
from arm_jax.experiments._sweep_file import identity_of, measures_of
from arm_jax.experiments._sweep_result import PENDING, Sweep
from arm_jax.prox import Penalty, as_surrogate

_ROUNDING = 1e-4  # How far float32 results may differ between compilers and processors.


def resume(cells: Cells, path: PathLike, across_hosts: bool) -> Sweep:
    """The results stored so far. A new checkpoint is written at once, to find a bad path early."""
    digest = _digest(cells) + _fingerprints(cells)
    result = dataclasses.replace(cells.result, _fingerprint=digest, _probes=_probes(cells))

    def read() -> Arrays:
        nonlocal result
        result = _open(result, cells, path)
        return measures_of(result)

    measures = from_first_host(read, path, across_hosts)
    return dataclasses.replace(result, **measures)  # type: ignore[arg-type]


def _open(empty: Sweep, cells: Cells, path: PathLike) -> Sweep:
    if not Path(path).exists():
        empty.save(path)
        return empty
    stored = Sweep.load(path)
    (digest, probes), (our_digest, our_probes) = identity_of(stored), identity_of(empty)
    if probes is None and any(truth.classes.min() < 0 for truth in cells.truths):
        old, new = (dataclasses.replace(each, error=None) for each in (stored, empty))
        if same := _matches_without_probes(old, new, cells, path):
            warn(f"The checkpoint {path} scored the label -1 as a class, so its cells run again.")
            return empty
    elif probes is None:
        same = _matches_without_probes(stored, empty, cells, path)
    else:
        # Older files lack the fingerprints at the end.
        same = our_digest.startswith(digest) and _close(probes, our_probes)
    if not same:
        raise ValueError(
            f"The checkpoint {path} belongs to a sweep with other data, labels or settings. Use "
            "another path, or delete the file to start again."
        )
    return dataclasses.replace(empty, **measures_of(stored), solutions=stored.solutions)  # type: ignore[arg-type]


def _digest(cells: Cells, released_probe: Any = None) -> str:
    """Of everything that determines the results, except for the formulas of users' functions."""
    grid, counts = cells.grid, [truth.k for truth in cells.truths] or [0] * len(cells.data)
    s, *_ = models = list(grid.models.values())
    if released_probe is None:
        static = repr([(m.loss, m.penalty, m.max_iter, m.reduce, m.max_rank) for m in models])
    else:
        dc_steps, name = s.penalty.dc_steps, _name_of(s.penalty.surrogate)  # type: ignore[attr-defined]
        static = repr((_name_of(s.loss), s.max_iter, dc_steps, s.reduce, s.max_rank, name))
    parameters = {k: np.asarray(x, s.lam.dtype) for k, x in s.penalty.parameters.items()}
    numbers = (s.lam, s.mu0, s.rho, s.tol, parameters, released_probe, grid.alphas)
    axes = [axis for axis in grid.axes.items() if axis[0] != "alpha"]
    wanted = repr((max(counts) or None, *cells.wanted[1:]))
    truths = [truth.classes.astype(np.int64) for truth in cells.truths]
    inputs = (cells.data, truths, counts, cells.key_data, wanted)
    return digest_of(jax.tree.leaves((static, axes, numbers, inputs)))


def _fingerprints(cells: Cells) -> str:
    """What a penalty captured, or holds in a large array, need not show in its probes."""
    penalties = [x for model in cells.grid.models.values() for x in (model.loss, model.penalty)]
    return "".join(fingerprint(x) for x in penalties if not hasattr(x, "surrogate"))


def _probes(cells: Cells) -> np.ndarray:
    """A function has no stable name, so it is known by its values, at all swept parameters."""
    (m, n), dtype = cells.data[0].shape, cells.data[0].dtype
    models = map(cells.settings, cells.grid.one_for_each_penalty(cells.grid.cells()))
    parts = [(_probe(s.loss, (m, n), dtype), _probe(s.penalty, (n, n), dtype)) for s in models]
    return np.concatenate(jax.tree.leaves(parts))


def _probe(penalty: Penalty, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Values that tell a penalty from another of the same name and parameters."""
    if surrogate := getattr(penalty, "surrogate", None):
        return np.asarray(surrogate(np.geomspace(1e3, 1e-3, 256, dtype=dtype)))
    if any(penalty.traits):  # It is built in, so its name says all.
        return np.zeros(0)
    # The legacy generator's stream is the one that NumPy promises never to change.
    A, weights = np.random.RandomState(0).normal(size=(2, *shape)).astype(dtype)
    values = []
    for size in np.geomspace(1e-2, 1e2, 5, dtype=dtype):
        results = (np.asarray(penalty.prox(size * A, tau), float) for tau in (0.01, 1.0))
        values += [penalty(size * A), *(np.sum((Z / size - weights) ** 2) for Z in results)]
    return np.array(values, float)


def _name_of(parametrised: object) -> str:
    return repr(parametrised).partition("(")[0]


def _matches_without_probes(stored: Sweep, empty: Sweep, cells: Cells, path: PathLike) -> bool:
    """For files of the first release, some finished cells are run again.

    Their digest holds the surrogate's values, to the last bit and at its first parameters only. So
    it can differ by rounding alone, and can agree for another function.
    """

    def layout(sweep: Sweep) -> Any:
        axes = {name: values.tolist() for name, values in sweep.axes.items()}
        return axes, sweep.objective.dtype, sweep.error is None, sweep.solutions is None

    penalty = next(iter(cells.grid.models.values())).penalty
    if layout(stored) != layout(empty) or not penalty.traits.spectral:
        return False
    done = [cell for cell in cells.grid.cells() if np.all(stored.status[cell] != PENDING)]
    surrogate = as_surrogate(penalty.surrogate, stored.objective.dtype)  # type: ignore[attr-defined]
    probe = surrogate(np.geomspace(1e3, 1e-3, 32, dtype=np.float32))
    vouched = identity_of(stored)[0] == _digest(cells, probe)
    if vouched and not surrogate.parameters.keys() & stored.axes:
        return True
    checked = cells.grid.one_for_each_penalty(done) + done[-1:]
    for cell in checked:
        outcome = cells.scored(cell, cells.task(cell)())
        names = outcome.keys() & measures_of(stored).keys() & {"objective", "error"}
        if not all(_close(getattr(stored, name)[cell], outcome[name]) for name in names):
            return False
    if done and not vouched:
        warn(
            f"The checkpoint {path} has another digest, perhaps only by rounding: the cells that "
            "were run again agree, so it is resumed. Delete it if the data or settings changed."
        )
    return True


def _close(first: Any, second: Any) -> bool:
    return np.allclose(first, second, rtol=_ROUNDING, atol=1e-7, equal_nan=True)
