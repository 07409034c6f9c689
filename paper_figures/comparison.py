"""Every surrogate against the nuclear norm, each at a lambda chosen on other trials."""

import functools
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from paper_figures import intervals, protocol
from paper_figures.study import Study
from paper_figures.trials import ARM, NUCLEAR, SURROGATES, Run

Errors = dict[str, float]  # The clustering error in per cent, by the name of the trial.

# The values of lambda from which each surrogate's is chosen.
_GRIDS = {
    "motion": (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 11.0, 16.0),
    "faces": (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1),
}
# The search along the grid takes steps of this many values: for motion first coarse, then fine.
_STRIDES = {"motion": (2, 1), "faces": (1,)}
_TITLES = {"motion": "Hopkins", "faces": "Extended Yale B"}
_TICKS = (-1, -0.5, 0, 0.5, 1, 3, 10, 30)
_UNITS = {"motion": "sequences", "faces": "pairs of subjects"}


class Choice(NamedTuple):
    """The result of choosing lambda for one surrogate by cross-validation."""

    lam: float  # The lambda that was chosen for the most groups of trials.
    errors: Errors  # Each trial's error, at the lambda that was chosen without the trial's group.
    hindsight: float  # The lowest mean error at any one lambda that was tried.


def comparison(study: Study) -> list[Path]:
    """all surrogates against the nuclear norm, on both benchmarks"""
    rows = pd.concat([_rows(study, benchmark) for benchmark in _GRIDS])
    text = _markdown(rows) + _against_lrr(study)
    print(text)
    csv = rows.round(dict.fromkeys(("error", "hindsight", "difference", "margin"), 2))
    return [
        study.write_text("comparison.md", text),
        study.write_text("comparison.csv", csv.to_csv(index=False, lineterminator="\n")),
        *study.write_figure("comparison", _figure(rows)),
    ]


def choose(
    errors_at: Callable[[float], Errors],
    grid: Sequence[float],
    start: float,
    strides: Sequence[int],
) -> Choice:
    """Choose lambda by leave-one-group-out cross-validation. A group is the trials of one source.

    For each group, a local search moves along `grid` from `start` for as long as the total error of
    the other groups falls. Unlike a full grid search, it measures only the values that it visits.
    """
    tried: dict[int, Errors] = {}

    def measured(index: int) -> Errors:
        if index not in tried:
            tried[index] = errors_at(grid[index])
        return tried[index]

    def total(names: list[str], index: int) -> float:
        # The sum is rounded, so that floating-point noise cannot turn a tie into an improvement.
        return round(sum(measured(index)[name] for name in names), 9)

    errors: Errors = {}
    lams, trials = [], measured(grid.index(start))
    for group in protocol.by_source(trials):
        training = functools.partial(total, [name for name in trials if name not in group])
        index = grid.index(start)
        for stride in strides:
            index = _descend(training, index, stride, len(grid))
        lams.append(grid[index])
        errors |= {name: measured(index)[name] for name in group}
    hindsight = min(statistics.mean(each.values()) for each in tried.values())
    return Choice(statistics.mode(lams), errors, hindsight)


def _descend(error: Callable[[int], float], index: int, stride: int, length: int) -> int:
    """Step towards smaller lambda while the error falls, then towards larger. Return the index."""
    for step in (-stride, stride):
        while 0 <= index + step < length and error(index + step) < error(index):
            index += step
    return index


def _choose_for(study: Study, benchmark: str, method: str) -> Choice:
    run = Run(benchmark, method, (*study.dtypes, "float32")[0])
    start = run.settings["lam"]
    # Every run must have the same trials as the nuclear norm's run at the starting lambda. That run
    # is measured first, so it is complete even in a folder that an interrupted command left.
    trials = {s.trial for s in study.independent_scores(run._replace(method=NUCLEAR, lam=start))}

    def errors_at(lam: float) -> Errors:
        errors = {s.trial: s.error for s in study.independent_scores(run._replace(lam=lam))}
        if not errors or errors.keys() != trials:
            raise FileNotFoundError(
                f"{study.folder} lacks trials of {method} on {benchmark} at lam={lam:g}. Leave "
                "out --saved."
            )
        return errors

    return choose(errors_at, _GRIDS[benchmark], start, _STRIDES[benchmark])


def _rows(study: Study, benchmark: str) -> pd.DataFrame:
    choices = {method: _choose_for(study, benchmark, method) for method in SURROGATES}
    return pd.DataFrame(
        {
            "benchmark": benchmark,
            "surrogate": SURROGATES[method].__name__,
            "trials": len(choice.errors),
            "lam": choice.lam,
            "error": statistics.mean(choice.errors.values()),
            "hindsight": choice.hindsight,
            **_paired(choice.errors, choices[NUCLEAR].errors),
        }
        for method, choice in choices.items()
    )


def _paired(first: Errors, second: Errors) -> dict[str, float]:
    """Return the mean of first - second over the trials, and half of its 95 % interval."""
    groups = [[first[name] - second[name] for name in g] for g in protocol.by_source(first)]
    return {"difference": np.concatenate(groups).mean(), "margin": intervals.margin(groups)}


def _against_lrr(study: Study) -> str:
    """Return a sentence that compares ARM with LRR on Hopkins 155, if both ran the same trials."""
    runs = (Run("motion", method, study.dtypes_for("motion")[0]) for method in (ARM, "LRR+ones"))
    arm, lrr = ({score.trial: score.error for score in study.scores(run)} for run in runs)
    if not arm or arm.keys() != lrr.keys():
        return ""
    return (
        "At the settings of Table 2, ARM minus LRR with the same row of ones is "
        "{difference:+.2f} ± {margin:.2f}.\n".format(**_paired(arm, lrr))
    )


def _markdown(rows: pd.DataFrame) -> str:
    columns = ("λ", "error", "error at the best λ in hindsight", "error minus nuclear's")
    lines = [["Surrogate"], ["---"] + ["--:"] * len(columns) * len(_GRIDS)]
    for benchmark in _GRIDS:
        lines[0] += [f"{benchmark.capitalize()}: {columns[0]}", *columns[1:]]
    for name, group in rows.groupby("surrogate", sort=False):
        lines.append([f"`{name}`"])
        for row in group.itertuples():
            paired = "" if name == "nuclear" else f"{row.difference:+.2f} ± {row.margin:.2f}"
            paired = f"**{paired}**" if abs(row.difference) > row.margin else paired
            lines[-1] += [f"{row.lam:g}", f"{row.error:.2f}", f"{row.hindsight:.2f}", paired]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    counts = rows.groupby("benchmark", sort=False).trials.first()
    sizes = " and ".join(f"{count} {_UNITS[name]}" for name, count in counts.items())
    return (
        f"{table}\n\nMean errors in per cent, on {sizes}.\n"
        "± gives a paired 95 % interval, in bold if it excludes zero.\n"
    )


def _figure(rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    for ax, benchmark in zip(figure.subplots(1, 2, sharey=True), _GRIDS, strict=True):
        shown = rows[(rows.benchmark == benchmark) & (rows.surrogate != "nuclear")]
        ax.axvline(0, color="C1", linewidth=1)
        for place, row in enumerate(shown.itertuples()):
            colour, marker = ("C0", "D") if row.surrogate == "arctan" else ("0.35", "o")
            ax.errorbar(row.difference, place, xerr=row.margin, fmt=marker, color=colour, capsize=2)
        ax.set_xscale("symlog", linthresh=1, linscale=2)
        ax.set_xticks(_TICKS, [f"{tick:g}" for tick in _TICKS])
        ax.minorticks_off()
        low, high = ax.get_xlim()
        ax.axvspan(1, max(high, 1), color="0.93", zorder=0)
        ax.axvspan(min(low, -1), -1, color="0.93", zorder=0)
        ax.text(1, -0.4, " log scale", va="top", color="0.35", fontsize="small", clip_on=True)
        ax.set_xlim(low, high)
        ax.set_yticks(range(len(shown)), shown.surrogate)
        ax.set_ylim(len(shown) - 0.5, -0.5)
        ax.set_title(f"{_TITLES[benchmark]}, {shown.trials.max()} {_UNITS[benchmark]}")
        ax.set_xlabel(
            "error minus the nuclear norm's, points\n(linear within ±1, logarithmic where shaded)"
        )
    figure.suptitle("Paired 95 % intervals. Left of the line, a surrogate beats the nuclear norm")
    return figure
