"""The two figures that need no download."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import arm_jax as aj
from arm_jax import datasets, plot
from paper_figures import faces
from paper_figures.study import Study


def figure1(study: Study) -> list[Path]:
    """the nuclear norm and arctan against the true rank"""
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
    plot.rank_surface(aj.surrogates.nuclear(), left)
    plot.rank_surface(aj.surrogates.arctan(), right, weight=2 / np.pi)
    titles = "Nuclear norm: σ₁ + σ₂", "Arctangent: (2/π) (arctan σ₁ + arctan σ₂)"
    for ax, title in zip((left, right), titles, strict=True):
        ax.set_box_aspect(None, zoom=0.92)
        ax.set_title(title, y=0.92)  # Three-dimensional axes leave their top empty.
    figure.legend(*right.get_legend_handles_labels(), loc="lower center", frameon=False)
    return study.write_figure("figure1", figure)


def figure5(study: Study) -> list[Path]:
    """convergence, on ten faces or else on generated data"""
    try:
        solution = faces.first_subjects(10, study.dtypes_for("faces")[0])[1].solution
        title = "Ten subjects of Extended Yale B"
    except FileNotFoundError:
        X = datasets.union_of_subspaces(0, n_subspaces=5, n_features=50, corruption=0.1).X
        solution = aj.cluster(X, 5, preset="faces").solution
        title = "Synthetic stand-in for the faces, which `arm-jax fetch yaleb` downloads"
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    objective, rank, residuals = figure.subplots(1, 3)
    plot.convergence(solution, objective).set_ylabel("Σ arctan σ(J) + λ‖X − XZ‖₁")
    plot.convergence(solution, rank, measure="rank").set_ylim(bottom=0)
    plot.convergence(solution, residuals, measure="split_residual", label="‖J − Z‖")
    plot.convergence(solution, residuals, measure="data_residual", label="‖X − XZ − E‖")
    residuals.set_ylabel("constraint residual")
    figure.suptitle(title)
    return study.write_figure("figure5", figure)
