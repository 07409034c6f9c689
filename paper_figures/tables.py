"""Tables 1 and 2: measured errors beside the paper's."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from paper_figures import intervals, protocol, quoted
from paper_figures.store import Score
from paper_figures.study import Study
from paper_figures.trials import ARM, NUCLEAR, Run

_STATISTICS: dict[str, Callable[[list[float]], Any]] = {"mean": np.mean, "median": np.median}
_UNITS = {"faces": "subjects", "motion": "motions"}
_NOTES = {
    NUCLEAR: "Nuclear is ARM with the nuclear norm in place of arctan, all else equal.",
    "LRR+ones": "LRR+ones is LRR given the row of ones that ARM gets.",
    "ARM-ones": "ARM-ones is ARM without its row of ones.",
    "LRSC+sparse": "LRSC is the closed form, and LRSC+sparse allows sparse errors.",
}


def table1(study: Study) -> list[Path]:
    """clustering error on Extended Yale B"""
    return _table(study, "table1", "faces", "Table 1. Clustering error on Extended Yale B")


def table2(study: Study) -> list[Path]:
    """segmentation error on Hopkins 155"""
    return _table(study, "table2", "motion", "Table 2. Segmentation error on Hopkins 155")


def _table(study: Study, name: str, benchmark: str, title: str) -> list[Path]:
    results = {run: scores for run in study.runs(benchmark) if (scores := study.scores(run))}
    if not results:
        raise FileNotFoundError(
            f"There are no trials to tabulate in {study.folder}. Check --output and --clusters, or "
            "leave out --saved."
        )
    rows = pd.DataFrame(row for run in results for row in _rows(run, results))
    text = _markdown(rows, benchmark, title)
    print(text)
    csv = rows.to_csv(index=False, float_format="%.2f", lineterminator="\n")
    return [study.write_text(f"{name}.md", text), study.write_text(f"{name}.csv", csv)]


def _rows(run: Run, results: dict[Run, list[Score]]) -> Iterator[dict[str, object]]:
    counts = protocol.TRIAL_COUNTS[run.benchmark]
    arm = {score.trial: score.error for score in results.get(run._replace(method=ARM), [])}
    for (k, statistic), errors in quoted.ERRORS[run.benchmark].items():
        if scores := [score for score in results[run] if k in (None, score.clusters)]:
            summarise = _STATISTICS[statistic]
            total = counts[k] if k else sum(counts.values())
            measured = [score.error for score in scores]
            paired = [score.error - arm.get(score.trial, np.nan) for score in scores]
            # The row for all trials gets no interval. It pools samples that were drawn at different
            # rates for each number of clusters, so it is not a simple random sample.
            has_interval = statistic == "mean" and k is not None
            margin, paired_margin = (
                intervals.sampling_margin(values, total) if has_interval else np.nan
                for values in (measured, paired)
            )
            yield {
                "method": run.method,
                "dtype": run.dtype,
                "clusters": str(k or "all"),
                "statistic": statistic,
                "trials": len(scores),
                "trials_in_paper": total,
                "measured": summarise(measured),
                "quoted": dict(zip(quoted.METHODS, errors, strict=True)).get(run.method, np.nan),
                "arm_on_same_trials": summarise([arm.get(s.trial, np.nan) for s in scores]),
                "margin": margin,
                "margin_against_arm": paired_margin,
            }


def _markdown(rows: pd.DataFrame, benchmark: str, title: str) -> str:
    dtypes = rows.dtype.unique()
    rows = rows.assign(column=rows.method + (", " + rows.dtype if len(dtypes) > 1 else ""))
    columns = list(rows.column.unique())
    lines = [
        [_UNITS[benchmark].capitalize(), "", *columns],
        ["---", "---"] + ["--:"] * len(columns),
    ]
    sampled = rows.trials < rows.trials_in_paper
    for clusters, group in rows.groupby("clusters", sort=False):
        cells: dict[str, dict[str, str]] = {}
        for row in group.itertuples():
            paper = "" if np.isnan(row.quoted) else f" *({row.quoted:.2f})*"
            measured = f"{row.measured:.2f}{_plus_minus(row.margin)}"
            cells.setdefault(row.statistic, {})[row.column] = measured + paper
        for row in group[group.statistic == "mean"].itertuples() if sampled.any() else []:
            cells.setdefault("trials", {})[row.column] = f"{row.trials} of {row.trials_in_paper}"
            if row.method != ARM and not np.isnan(row.arm_on_same_trials):
                lead = f"{row.measured - row.arm_on_same_trials:+.2f}"
                same = cells.setdefault("mean minus ARM's", {})
                same[row.column] = lead + _plus_minus(row.margin_against_arm)
        for index, (label, cell) in enumerate(cells.items()):
            lines.append(["" if index else clusters, label, *(cell.get(c, "") for c in columns)])
    notes = [
        f"Per cent, measured in {' and '.join(dtypes)}; *(in brackets)*, quoted from the paper."
    ]
    if sampled.any():
        notes.append(
            f"± is a 95 % interval, where a sample of the trials ran (seed {protocol.SEED}). "
            "Differences are on the same trials."
        )
    notes += [note for method, note in _NOTES.items() if method in set(rows.method)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"**{title}**\n\n{table}\n\n" + "\n".join(f"- {note}" for note in notes) + "\n"


def _plus_minus(margin: float) -> str:
    return f" ± {margin:.2f}" if margin > 0 else ""
