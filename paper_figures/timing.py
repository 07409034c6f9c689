"""Figure 6: how long LRR, SSC and ARM take on the faces."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from arm_jax._core import progress_bar, worker_count
from paper_figures import protocol, store
from paper_figures.protocol import Trial
from paper_figures.store import Time
from paper_figures.study import Study
from paper_figures.trials import ARM, Run

_METHODS = (ARM, "LRR", "SSC")
# How many trials are timed for each number of subjects: by default, and with --quick.
_TIMED_TRIALS = {2: 3, 3: 3, 5: 3, 8: 3, 10: 3}
_QUICK_TRIALS = {2: 1, 3: 1}


def figure6(study: Study) -> list[Path]:
    """time against the number of subjects"""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    dtype = study.dtypes_for("faces")[0]
    for method, marker in zip(_METHODS, "os^", strict=True):
        times = _times(study, Run("faces", method, dtype))
        counts = sorted({each.clusters for each in times})
        groups = [[t.milliseconds / 1e3 for t in times if t.clusters == k] for k in counts]
        means, low, high = (np.array(list(map(f, groups))) for f in (np.mean, np.min, np.max))
        [line] = ax.plot(counts, means, marker=marker, markersize=4, label=method)
        spread = abs(np.stack([low, high]) - means)
        ax.errorbar(counts, means, spread, fmt="none", color=line.get_color(), capsize=4)
    ax.set(xlabel="subjects", xticks=counts, yscale="log")
    ax.set_ylabel("seconds a trial, without compiling\n(logarithmic)")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
    ax.grid(axis="y", color="0.9")
    trials = min(map(len, groups))
    ax.set_title(
        f"Extended Yale B in {dtype}: mean and range of {trials} trial{'s' * (trials > 1)}"
    )
    ax.legend()
    return study.write_figure("figure6", figure)


def _times(study: Study, run: Run) -> list[Time]:
    path = study.folder / "times" / f"{run.name.lower()}.csv"
    if study.extent == "saved":
        if saved := store.read(path, Time):
            return list(saved.values())
        raise FileNotFoundError(f"{path} holds no times. Leave out --saved.")
    benchmark = protocol.load(run.benchmark)
    names = benchmark.trials(_QUICK_TRIALS if study.extent == "quick" else _TIMED_TRIALS)
    conditions = {"settings": run.settings, "data": benchmark.digest, "cores": worker_count()}
    times = store.resume(path, Time, conditions)
    pending = [name for name in names if name not in times]
    done = len(names) - len(pending)
    with progress_bar(len(names), f"timing {run.name}", "trial", bool(pending), done) as bar:
        for trial in map(benchmark.load, pending):
            times[trial.name] = Time(trial.name, trial.n_clusters, round(1e3 * seconds(run, trial)))
            store.append(path, times[trial.name])
            bar.update()
    return [times[name] for name in names]


def seconds(run: Run, trial: Trial) -> float:
    """Return the wall time from data to labels, without the time for tracing and compiling."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        reached = time.time()
        run.cluster(trial)
        spans.append((time.time(),) * 2)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    running = 0.0
    # JAX's spans of compiling can lie inside each other, so subtracting each would count some time
    # twice. The gaps between them are added up instead.
    for start, end in sorted(spans):
        running, reached = running + max(start - reached, 0), max(reached, end)
    return running
