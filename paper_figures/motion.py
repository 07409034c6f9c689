"""The figures of Hopkins 155."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import arm_jax as aj
from arm_jax import datasets
from paper_figures import protocol, quoted
from paper_figures.study import Study
from paper_figures.trials import ARM, Run

_SEQUENCES = ("1R2RC", "cars10")
_LAMS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.25, 2.5, 2.75, 3.0)


def figure7(study: Study) -> list[Path]:
    """tracked points, coloured by motion"""
    sequences = [s for s in datasets.load_hopkins155() if s.name in _SEQUENCES]
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for row, sequence in zip(figure.subplots(2, 2), sequences, strict=True):
        points = sequence.points
        for ax, frame in zip(row, (0, len(points) - 1), strict=True):
            for motion in range(sequence.n_clusters):
                x, y = points[: frame + 1, sequence.labels == motion].transpose(2, 0, 1)
                ax.plot(x, y, color=f"C{motion}", linewidth=0.5, alpha=0.4)
                ax.scatter(x[-1], y[-1], s=8, color=f"C{motion}")
            low, high = points.min(axis=(0, 1)) - 0.03, points.max(axis=(0, 1)) + 0.03
            ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), xticks=[], yticks=[])
            ax.set(aspect="equal", title=f"{sequence.name}, frame {frame + 1}")
    figure.suptitle("Hopkins 155: tracked points by true motion, without the videos")
    return study.write_figure("figure7", figure)


def figure8(study: Study) -> list[Path]:
    """error on Hopkins 155 against lambda"""
    run, usual = Run("motion", ARM, study.dtypes_for("motion")[0]), aj.PRESETS["motion"]["lam"]
    results = [study.scores(run._replace(lam=None if lam == usual else lam)) for lam in _LAMS]
    counts = {len(scores) for scores in results}
    if len(counts) > 1 or 0 in counts:
        raise FileNotFoundError(f"{study.folder} lacks trials for some λ. Leave out --saved.")
    count, total = counts.pop(), sum(protocol.TRIAL_COUNTS["motion"].values())
    means = [float(np.mean([score.error for score in scores])) for scores in results]

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    band = "quoted from the paper: {} to {} %".format(*quoted.ERROR_RANGE)
    ax.fill_between(quoted.LAM_RANGE, *quoted.ERROR_RANGE, color="0.88", label=band)
    ax.plot(_LAMS, means, "o-", label=f"measured, {run.dtype}")
    which = f"all {total}" if count == total else f"a sample of {count} of the {total}"
    ax.set(xlabel="λ", ylabel="mean error, %", title=f"ARM on {which} Hopkins sequences")
    ax.margins(y=0.3)
    ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small")
    rows = "".join(f"{lam:g},{count},{mean:.2f}\n" for lam, mean in zip(_LAMS, means, strict=True))
    table = study.write_text("figure8.csv", "lam,sequences,mean_error\n" + rows)
    return [*study.write_figure("figure8", figure), table]
