"""Converting a `Sweep` to the entries of its file, and back. docs/reference.md has the format."""

from typing import Any

import jax
import numpy as np

from arm_jax.experiments._checkpoint import Entries, Format, header_of
from arm_jax.models import History, Solution

MEASURES = ("objective", "n_iter", "rank", "kkt_residual", "status")  # Every sweep has these.
# A sweep with labels has these too. Files of the first release have only the error.
SCORES = ("error", "nmi", "ari")
FORMAT = Format("arm-jax-sweep", MEASURES, "a sweep", "a sweep with other data, labels or settings")

# The fields of a kept solution are listed here, and not read from the classes, so that a change to
# `Solution` or `History` cannot change the file format unnoticed.
_FIELDS = ("Z_reduced", "J_reduced", "E", *MEASURES)
_HISTORY = ("objective", "data_residual", "split_residual", "rank", "mu", "change")


def measures_of(sweep: Any) -> Entries:
    """Return the sweep's measures and the scores that it has, by name."""
    values = {name: getattr(sweep, name) for name in (*MEASURES, *SCORES)}
    return {name: value for name, value in values.items() if value is not None}


def to_entries(sweep: Any) -> Entries:
    fingerprint, probes, solutions = sweep._fingerprint, sweep._probes, sweep.solutions  # noqa: SLF001
    header = {"solutions": solutions is not None, "fingerprint": fingerprint}
    entries = FORMAT.first_entries(sweep.axes, **header) | measures_of(sweep)
    entries |= {} if probes is None else {"probes": probes}
    for index, solution in enumerate([] if solutions is None else solutions.flat):
        if solution is not None:
            solution, at = jax.device_get(solution), f"solutions/{index}"
            entries |= {f"{at}/{name}": getattr(solution, name) for name in (*_FIELDS, "basis")}
            entries |= {f"{at}/history/{k}": getattr(solution.history, k) for k in _HISTORY}
    return entries


def from_entries(entries: Entries) -> dict[str, Any]:
    """Return the arguments from which `Sweep` rebuilds the stored sweep."""
    header = header_of(entries)
    solutions = np.empty(entries["status"].shape, object)
    for index in range(solutions.size):
        at = f"solutions/{index}"
        if f"{at}/E" in entries:
            # The arrays stay in NumPy, since JAX would round float64 unless x64 is enabled.
            solutions.flat[index] = Solution(
                entries[f"{at}/basis"].T,
                history=History(**{name: entries[f"{at}/history/{name}"] for name in _HISTORY}),
                **{name: entries[f"{at}/{name}"] for name in _FIELDS},
            )
    return {
        "axes": {name: entries[f"axes/{name}"] for name in header["axes"]},
        **{name: entries.get(name) for name in (*MEASURES, *SCORES)},
        "solutions": solutions if header["solutions"] else None,
        "_fingerprint": header["fingerprint"],
        "_probes": entries.get("probes"),
    }
