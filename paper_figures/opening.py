"""Draw the picture that opens the tutorial, from generated data."""

import argparse
import io
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure, SubFigure
from PIL import Image

import arm_jax as aj
from arm_jax import plot
from arm_jax._core import atomic_path


def draw() -> Figure:
    figure = Figure(figsize=(8.4, 5.5))
    figure.set_layout_engine("constrained", w_pad=0.08)
    rows = figure.add_gridspec(2, 1, height_ratios=(1.2, 1), hspace=0.03)
    _draw_clusters(figure.add_subfigure(rows[0]))
    _draw_separation(figure.add_subfigure(rows[1]))
    return figure


def _draw_clusters(row: SubFigure) -> None:
    random = np.random.default_rng(0)
    # Two lines and a plane. The picture shows the first two of the 30 features. These are the
    # subspaces' bases in those two, chosen so that the subspaces cross in the picture.
    drawn = ([[1], [0.75]], [[-0.6], [0.8]], [[1, 0], [-0.12, 0.3]])
    parts = []
    for first_rows, count in zip(map(np.array, drawn), (50, 50, 110), strict=True):
        dim = first_rows.shape[1]
        directions = random.normal(size=(dim, count))
        weights = directions / np.linalg.norm(directions, axis=0) * random.uniform(0.1, 1, count)
        parts.append(np.vstack([first_rows, random.normal(0, 0.5, (28, dim))]) @ weights)
    X = random.permutation(np.hstack(parts), axis=1)
    X += random.normal(0, 0.015, X.shape)
    result = aj.cluster(X, 3, lam=0.3, progress=False)

    before, graph, after = row.subplots(1, 3)
    before.scatter(*X[:2], s=12, color="0.35", linewidth=0)
    plot.affinity(result.affinity, result.labels, graph)
    for label, marker in enumerate("o^s"):
        after.scatter(*X[:2, np.asarray(result.labels) == label], s=14, marker=marker, linewidth=0)
    titles = "Samples (2 of 30 features)", "Their graph, by cluster", "The subspaces found"
    for ax, title in zip((before, graph, after), titles, strict=True):
        ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="", box_aspect=1)
    row.suptitle("aj.cluster", family="monospace", weight="bold")


def _draw_separation(row: SubFigure) -> None:
    random = np.random.default_rng(0)
    y, x = np.mgrid[-1:1:60j, -1.4:1.4:84j]
    pattern = np.sin(4 * x) * np.cos(3 * y) + 0.8 * np.cos(5 * x + 4 * y) + 0.6 * x * y
    M = pattern + (random.random(x.shape) < 0.15) * random.uniform(-4, 4, x.shape)
    parts = aj.robust_pca(M, progress=False)
    panels = {
        "A corrupted matrix": M,
        f"= a part of rank {parts.rank}": parts.low_rank,
        "+ sparse errors": parts.sparse,
    }
    for ax, (title, matrix) in zip(row.subplots(1, 3), panels.items(), strict=True):
        shown = ax.imshow(matrix, cmap="RdBu_r", vmin=-3, vmax=3, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[])
    row.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend="both", label="entry")
    row.suptitle("aj.robust_pca", family="monospace", weight="bold")


def save(figure: Figure, path: Path, dpi: int) -> None:
    """Write the figure as a PNG with a palette of 256 colours, which makes it much smaller."""
    full = io.BytesIO()
    figure.savefig(full, dpi=dpi)
    path.parent.mkdir(parents=True, exist_ok=True)
    with Image.open(full) as image, atomic_path(path) as temporary:
        image.convert("RGB").quantize(
            256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        ).save(temporary, optimize=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m paper_figures.opening", description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", default=Path("docs/images/opening.png"))
    path = parser.parse_args(argv).file
    with matplotlib.rc_context(dict(plot.STYLE)):
        save(draw(), path, dpi=120)


if __name__ == "__main__":
    main()
