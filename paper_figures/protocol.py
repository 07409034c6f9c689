"""The paper's two benchmarks as lists of trials, and seeded samples of them."""

import functools
import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from arm_jax import datasets
from arm_jax.datasets import FaceTrial, MotionSequence

Trial = FaceTrial | MotionSequence
Sample = Mapping[int, int] | None  # For each number of clusters, how many trials; None for all.

SEED = 0
TRIAL_COUNTS = {"faces": {2: 163, 3: 416, 5: 812, 8: 136, 10: 3}, "motion": {2: 120, 3: 35}}
_SUBJECTS = 38


class Benchmark(NamedTuple):
    """One benchmark. A trial is one clustering problem: a set of subjects, or a video sequence."""

    name: str  # "faces" or "motion", which are also the names of ARM's presets.
    digest: str  # A hash of the data, so that results from two different copies are never mixed.
    groups: dict[int, list[str]]  # The trials' names by number of clusters, shuffled by `SEED`.
    load: Callable[[str], Trial]

    def trials(self, sample: Sample) -> list[str]:
        """Return the names of the sample's trials.

        A larger sample contains every smaller one, so it can reuse the smaller one's saved results.
        """
        return [
            name
            for k, names in self.groups.items()
            for name in (names if sample is None else names[: sample.get(k, 0)])
        ]

    def independent_trials(self) -> list[str]:
        """Return trials that `by_source` sorts into groups with no data in common.

        For motion these are all trials. For faces they are pairs of subjects, chosen in the
        shuffled order so that no subject appears twice.
        """
        if self.name == "motion":
            return self.trials(None)
        chosen: list[str] = []
        seen: set[str] = set()
        for name in self.groups[2]:
            if seen.isdisjoint(subjects := name.split("-")[1:]):
                chosen.append(name)
                seen.update(subjects)
        return chosen


def by_source(names: Iterable[str]) -> list[list[str]]:
    """Group the trials by the video that they come from. Each face trial is a group of its own.

    Hopkins 155 cuts sequences of two motions out of those of three, so these are not independent.
    """
    groups: dict[str, list[str]] = {}
    for name in sorted(names):
        groups.setdefault(datasets.video_of(name), []).append(name)
    return list(groups.values())


@functools.cache
def load(name: str) -> Benchmark:
    return faces(datasets.load_yaleb()) if name == "faces" else motion(datasets.load_hopkins155())


def faces(database: datasets.YaleB) -> Benchmark:
    if len(database.images) != _SUBJECTS:
        raise FileNotFoundError(
            f"This copy of Extended Yale B holds {len(database.images)} of the {_SUBJECTS} "
            "subjects. Download them all with `arm-jax fetch yaleb`."
        )
    groups = {
        k: _shuffled("-".join(["subjects", *map(str, s)]) for s in datasets.yaleb_trials(k))
        for k in TRIAL_COUNTS["faces"]
    }

    def trial(name: str) -> Trial:
        return database.trial(map(int, name.split("-")[1:]))

    return Benchmark("faces", _digest([database.images]), groups, trial)


def motion(sequences: list[MotionSequence]) -> Benchmark:
    groups = {
        k: _shuffled(s.name for s in sequences if s.n_clusters == k) for k in TRIAL_COUNTS["motion"]
    }
    by_name = {s.name: s for s in sequences}
    return Benchmark("motion", _digest(s.X for s in sequences), groups, by_name.__getitem__)


def _shuffled(names: Iterable[str]) -> list[str]:
    """Shuffle by sorting on a hash. A random generator might change between versions of NumPy."""
    return sorted(names, key=lambda name: hashlib.sha256(f"{SEED} {name}".encode()).digest())


def _digest(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, np.float64).data)
    return digest.hexdigest()[:16]
