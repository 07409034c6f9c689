"""The figures of Extended Yale B."""

import functools
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import arm_jax as aj
from arm_jax import datasets, plot
from arm_jax.datasets import FaceTrial
from paper_figures.study import Study

# Figure 4 shows the images at these fractions of the way through the trial of ten subjects. They
# are of the first two subjects, lit from the side.
_RECOVERED = (0.03, 0.18)


@functools.cache
def first_subjects(count: int, dtype: str) -> tuple[FaceTrial, aj.Clustering]:
    """Return the trial of the first `count` subjects, and ARM's clustering of it."""
    database = datasets.load_yaleb()
    if len(database.images) < count:
        raise FileNotFoundError(
            f"This copy of Extended Yale B holds fewer than {count} subjects. Download them all "
            "with `arm-jax fetch yaleb`."
        )
    trial = database.trial(range(count))
    with jax.enable_x64(dtype == "float64"):
        return trial, jax.device_get(aj.cluster(trial.X.astype(dtype), count, preset="faces"))


def figure2(study: Study) -> list[Path]:
    """sample faces"""
    images = datasets.load_yaleb().images[:3, ::7]
    figure = Figure(figsize=(9, 1.1 * len(images) + 0.4), layout="constrained")
    ax = figure.subplots()
    ax.imshow(np.vstack([np.hstack(subject) for subject in images]), cmap="gray")
    ax.set_title("Extended Yale B: a subject in each row, a lighting in each column")
    ax.set_axis_off()
    return study.write_figure("figure2", figure)


def figure3(study: Study) -> list[Path]:
    """affinities for five and ten subjects"""
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panels = figure.subplots(1, 2)
    for ax, count in zip(panels, (5, 10), strict=True):
        trial, result = first_subjects(count, study.dtypes_for("faces")[0])
        plot.affinity(result.affinity, trial.labels, ax)
        error = float(aj.clustering_error(trial.labels, result.labels))
        ax.set_title(f"The first {count} subjects: {100 * error:.2f} % error")
    top = min(ax.images[0].get_clim()[1] for ax in panels)
    for ax in panels:
        ax.images[0].set_clim(0, top)
    return study.write_figure("figure3", figure)


def figure4(study: Study) -> list[Path]:
    """X, E and XZ for two faces"""
    trial, result = first_subjects(10, study.dtypes_for("faces")[0])
    E, Z = np.asarray(result.solution.E), np.asarray(result.solution.Z)
    figure = Figure(figsize=(6.5, 5), layout="constrained")
    for row, position in zip(figure.subplots(2, 3), _RECOVERED, strict=True):
        index = int(position * len(Z))
        x = trial.X[:, index]
        parts = {"image, X": x, "error, E": E[:, index], "recovered, XZ": trial.X @ Z[:, index]}
        for ax, (title, pixels) in zip(row, parts.items(), strict=True):
            low = -x.max() / 2 if title.endswith("E") else 0
            ax.imshow(pixels.reshape(42, 48).T, cmap="gray", vmin=low, vmax=low + x.max())
            ax.set_title(title)
            ax.set_axis_off()
    return study.write_figure("figure4", figure)
