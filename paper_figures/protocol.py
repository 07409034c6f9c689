"""The paper's two benchmarks as lists of trials, and seeded samples of them."""

import functools
import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from arm_jax import datasets
from arm_jax.datasets import FaceTrial, MotionSequence

Trial = FaceTrial | MotionSequence
Sample = Mapping[int, int] | None  # How many trials of each number of clusters; None for all.

SEED = 0
TRIAL_COUNTS = {"faces": {2: 163, 3: 416, 5: 812, 8: 136, 10: 3}, "motion": {2: 120, 3: 35}}
_SUBJECTS = 38


class Benchmark(NamedTuple):
    name: str  # "faces" or "motion", as the presets.
    digest: str  # Of the data, so that results from two copies never mix.
    groups: dict[int, list[str]]  # The trials' names by number of clusters, in a seeded order.
    load: Callable[[str], Trial]

    def trials(self, sample: Sample) -> list[str]:
        """A larger sample holds every smaller one, so no result is measured twice."""
        return [
            name
            for k, names in self.groups.items()
            for name in (names if sample is None else names[: sample.get(k, 0)])
        ]

    def independent_trials(self) -> list[str]:
        """Trials whose `by_source` groups share no data.

        Of the faces these are the pairs, in the seeded order, whose subjects no earlier pair has.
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
    """The trials in groups: a sequence of three motions goes with the pairs cut from it."""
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
    """By a hash, which unlike a random generator is the same in every version of NumPy."""
    return sorted(names, key=lambda name: hashlib.sha256(f"{SEED} {name}".encode()).digest())


def _digest(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, np.float64).data)
    return digest.hexdigest()[:16]
