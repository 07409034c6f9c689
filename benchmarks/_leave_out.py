"""What the automatic choice's constants cost when they are fitted without one kind of data."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import arm_jax as aj
from arm_jax.clustering import _automatic
from arm_jax.clustering._count import Leaning
from arm_jax.clustering._vote import Rule

_POWERS = [Rule()[:4]] + [
    tuple(float(power) for power in np.array(Rule()[:4]) * factor**which)
    for factor in (0.5, 2)
    for which in np.eye(4)
]  # Each of the four halved and doubled.
_MARGINS = [(0, 1, 0), *itertools.product((1.6, 2.0, 3.0), (1.02, 1.05, 1.1), (0, 0.03, 1))]
RULES = [Rule._make([*powers, *margins]) for powers in _POWERS for margins in _MARGINS]
LEANINGS = [Leaning(*each) for each in itertools.product((0, 0.25, 0.5, 0.75), (1, 1.4, 2, 100))]


class Losses(NamedTuple):
    """Of one data set."""

    kind: str
    default: float
    by_setting: Sequence[float]


@contextlib.contextmanager
def widenings() -> Iterator[list[tuple[Any, Any]]]:
    """The search and the pool of every `cluster` inside that widens its search."""
    seen, widen = [], _automatic.widen

    def recording(search: Any, *arguments: Any) -> Any:
        seen.append((search, widen(search, *arguments)))
        return seen[-1][1]

    with mock.patch.object(_automatic, "widen", recording):
        yield seen


def errors_by_rule(seen: list[Any], truth: np.ndarray, default: float) -> list[float]:
    if not seen:
        return [default] * len(RULES)
    [(search, pool)], k, known = seen, len(np.unique(truth)), {}

    def error(rule: Rule) -> float:
        weighed = pool.weighed(rule)
        if (ballot := (weighed.table.cut.tobytes(), weighed.table.weight.tobytes())) not in known:
            labels = weighed.elect(search, k)[search.node_of]
            known[ballot] = 100 * float(aj.clustering_error(truth, labels))
        return known[ballot]

    return [error(rule) for rule in RULES]


def counts_by_leaning(seen: list[Any], default: int) -> list[int]:
    return [int(seen[0][0].counts(each)[0]) if seen else default for each in LEANINGS]


def report(
    title: str, settings: Sequence[Any], sets: list[Losses], total: Callable[..., Any]
) -> None:
    """For each kind, the loss under the setting that is best on all other kinds."""
    print(f"\n| {title} | Sets | Default | Fitted without this kind | That setting |")
    print("|---|--:|--:|--:|---|")
    held_out: list[float] = []
    for kind in dict.fromkeys(each.kind for each in sets):
        own = [each for each in sets if each.kind == kind]
        best = np.mean([each.by_setting for each in sets if each.kind != kind], axis=0).argmin()
        held_out += (losses := [each.by_setting[best] for each in own])
        figures = f"{total([each.default for each in own]):.1f} | {total(losses):.1f}"
        print(f"| {kind} | {len(own)} | {figures} | {tuple(settings[best])} |")
    figures = f"{total([each.default for each in sets]):.1f} | {total(held_out):.1f}"
    print(f"| all | {len(sets)} | {figures} | |")
