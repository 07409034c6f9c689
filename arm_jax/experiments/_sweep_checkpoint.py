"""Resuming a sweep, and recognising whether a checkpoint was written by the same sweep.

A checkpoint identifies its sweep by a hash of the data and the settings, and by probes. Probes are
the values of the surrogates and penalties at fixed inputs, compared up to rounding: a user's
function has no name that would identify it. Files of earlier releases hold the hash and the probes
as they are computed here, so neither computation may change.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from arm_jax._core import warn
from arm_jax.experiments._cells import Cells
from arm_jax.experiments._checkpoint import Entries, PathLike, header_of
from arm_jax.experiments._fingerprint import digest_of, fingerprint
from arm_jax.experiments._sweep_file import FORMAT, from_entries, measures_of, to_entries
from arm_jax.experiments._sweep_result import PENDING, Sweep
from arm_jax.prox import Penalty, as_surrogate

_ROUNDING = 1e-4  # float32 results can differ by this much between compilers and processors.


def resume(cells: Cells, path: PathLike, across_hosts: bool) -> Sweep:
    """Return the sweep's result with the cells filled in that the checkpoint has finished."""
    models = cells.grid.models.values()
    digest = _digest(cells, [(m.loss, m.penalty, m.max_iter, m.reduce, m.max_rank) for m in models])
    # Probes can miss a small change in a variable that a user's prox has captured. So each penalty
    # without a surrogate also adds its fingerprint: a hash of all that it holds, including code.
    penalties = [x for m in models for x in (m.loss, m.penalty) if not hasattr(x, "surrogate")]
    digest += "".join(map(fingerprint, penalties))
    probes = _probes(cells)
    empty = dataclasses.replace(cells.result, _fingerprint=digest, _probes=probes)

    def matches(stored: Entries) -> bool:
        if "probes" not in stored:
            return _matches_first_release(stored, cells, path)
        # Files of earlier releases lack the fingerprints at the end of the digest.
        same_digest = digest.startswith(header_of(stored)["fingerprint"])
        return same_digest and _close(stored["probes"], probes)

    entries = FORMAT.resume(path, to_entries(empty), matches, across_hosts)
    if "probes" not in entries and _has_outliers(cells):
        warn(f"The checkpoint {path} scored the label -1 as a class, so its cells run again.")
        return empty
    stored = Sweep(**from_entries(entries))
    return dataclasses.replace(empty, **measures_of(stored), solutions=stored.solutions)


def _digest(cells: Cells, models: Any, surrogate_values: Any = None) -> str:
    """Hash everything that determines the results, except for the formulas of users' functions.

    `models` holds the losses, the penalties and static options such as max_iter, and is hashed by
    its `repr`. Only the first release also hashed `surrogate_values`.
    """
    grid, counts = cells.grid, [truth.k for truth in cells.truths] or [0] * len(cells.data)
    s, *_ = grid.models.values()
    parameters = {k: np.asarray(x, s.lam.dtype) for k, x in s.penalty.parameters.items()}
    numbers = (s.lam, s.mu0, s.rho, s.tol, parameters, surrogate_values, grid.alphas)
    axes = [axis for axis in grid.axes.items() if axis[0] != "alpha"]
    wanted = repr((max(counts) or None, *cells.wanted[1:]))
    truths = [truth.classes.astype(np.int64) for truth in cells.truths]
    inputs = (cells.data, truths, counts, cells.key_data, wanted)
    return digest_of(jax.tree.leaves((repr(models), axes, numbers, inputs)))


def _probes(cells: Cells) -> np.ndarray:
    """Return the probes of every loss and penalty, at every swept value of their parameters."""
    (m, n), dtype = cells.data[0].shape, cells.data[0].dtype
    models = map(cells.settings, cells.grid.one_for_each_penalty(cells.grid.cells()))
    parts = [(_probe(s.loss, (m, n), dtype), _probe(s.penalty, (n, n), dtype)) for s in models]
    return np.concatenate(jax.tree.leaves(parts))


def _probe(penalty: Penalty, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Return values that distinguish a penalty from another with the same name and parameters."""
    if surrogate := getattr(penalty, "surrogate", None):
        return np.asarray(surrogate(np.geomspace(1e3, 1e-3, 256, dtype=dtype)))
    # `traits` are flags such as `entrywise`, which a penalty made from a user's prox never sets.
    if any(penalty.traits):  # So this one is built in, and its name identifies it.
        return np.zeros(0)
    # RandomState is the only generator whose numbers NumPy promises never to change.
    A, weights = np.random.RandomState(0).normal(size=(2, *shape)).astype(dtype)
    values = []
    for size in np.geomspace(1e-2, 1e2, 5, dtype=dtype):
        results = (np.asarray(penalty.prox(size * A, tau), float) for tau in (0.01, 1.0))
        values += [penalty(size * A), *(np.sum((Z / size - weights) ** 2) for Z in results)]
    return np.array(values, float)


def _matches_first_release(entries: Entries, cells: Cells, path: PathLike) -> bool:
    """Decide whether a checkpoint of the first release, which has no probes, is this sweep's.

    That release hashed the surrogate's values to the last bit, and only for the first cell's
    parameters. So its hash can differ for the same sweep, through rounding, and can agree for
    another function whose parameters are swept. In those two cases a few finished cells are
    computed again, and must agree with the checkpoint.
    """

    def layout(sweep: Sweep) -> Any:
        axes = {name: values.tolist() for name, values in sweep.axes.items()}
        return axes, sweep.objective.dtype, sweep.error is None, sweep.solutions is None

    stored = Sweep(**from_entries(entries))
    s: Any = next(iter(cells.grid.models.values()))
    if layout(stored) != layout(cells.result) or not s.penalty.traits.spectral:
        return False
    surrogate = as_surrogate(s.penalty.surrogate, stored.objective.dtype)
    loss, name = (repr(each).partition("(")[0] for each in (s.loss, s.penalty.surrogate))
    model = loss, s.max_iter, s.penalty.dc_steps, s.reduce, s.max_rank, name
    values = surrogate(np.geomspace(1e3, 1e-3, 32, dtype=np.float32))
    same_digest = header_of(entries)["fingerprint"] == _digest(cells, model, values)
    if same_digest and not surrogate.parameters.keys() & stored.axes:
        return True
    done = [cell for cell in cells.grid.cells() if np.all(stored.status[cell] != PENDING)]
    # That release counted outliers as a class, so with outliers its errors differ from today's.
    compared = {"objective"} if _has_outliers(cells) else {"objective", "error"}
    for cell in cells.grid.one_for_each_penalty(done) + done[-1:]:
        outcome = cells.scored(cell, cells.task(cell)())
        if not all(_close(entries[k][cell], outcome[k]) for k in compared & outcome.keys()):
            return False
    if done and not same_digest:
        warn(
            f"The checkpoint {path} has another hash than this sweep, perhaps only through "
            "rounding. Some of its cells were computed again and agree, so it is resumed. Delete "
            "it if the data or the settings have changed."
        )
    return True


def _has_outliers(cells: Cells) -> bool:
    return any(truth.classes.min() < 0 for truth in cells.truths)


def _close(first: Any, second: Any) -> bool:
    return np.allclose(first, second, rtol=_ROUNDING, atol=1e-7, equal_nan=True)
