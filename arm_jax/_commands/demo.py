"""Compare arctan with the nuclear norm on generated, corrupted data."""

import argparse
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

import arm_jax as aj
from arm_jax._commands import output
from arm_jax._core import atomic_path, progress_bar
from arm_jax.datasets import UnionOfSubspaces, union_of_subspaces
from arm_jax.prox import Surrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Errors = Float[np.ndarray, "surrogate lam draw"]  # In per cent. A draw is one random data set.

_K, _DIM, _FEATURES, _PER_SUBSPACE = 5, 4, 50, 30
_CORRUPTION = 0.1
_DRAWS = 8
_SURROGATES = {"arctan": aj.surrogates.arctan(), "nuclear norm": aj.surrogates.nuclear()}


class _Task(NamedTuple):
    """One of the demo's two comparisons.

    Attributes:
        title: The heading of its table and of its plot.
        measure: The name of the error that it reports.
        error: Computes that error, as a fraction, from the data, lam and a surrogate.
        lams: The values of lam to try. Each surrogate's best lies inside their range.
    """

    title: str
    measure: str
    error: Callable[[UnionOfSubspaces, float, Surrogate], float]
    lams: tuple[float, ...]


def _recovery_error(data: UnionOfSubspaces, lam: float, surrogate: Surrogate) -> float:
    found = aj.robust_pca(data.X, lam=lam, surrogate=surrogate, progress=False).low_rank
    clean = np.asarray(data.clean)
    return float(np.linalg.norm(np.asarray(found) - clean) / np.linalg.norm(clean))


def _clustering_error(data: UnionOfSubspaces, lam: float, surrogate: Surrogate) -> float:
    found = aj.cluster(data.X, _K, preset="faces", lam=lam, surrogate=surrogate, progress=False)
    return float(aj.clustering_error(data.labels, found.labels))


_TASKS = (
    _Task(
        "Recovering the clean samples (robust_pca)",
        "relative error",
        _recovery_error,
        (0.07, 0.08, 0.09, 0.1, 0.11, 0.12, 0.13, 0.14),
    ),
    _Task(
        "Clustering the corrupted samples (cluster)",
        "clustering error",
        _clustering_error,
        (1e-3, 3e-3, 6e-3, 1e-2, 2e-2, 3e-2),
    ),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("arm-jax-demo.png"),
        metavar="FILE",
        help="where to save the picture (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    output.check_destination("--plot", args.plot, output.PICTURE_SUFFIXES)
    print(
        f"{_K * _PER_SUBSPACE} samples from {_K} subspaces of dimension {_DIM} in R^{_FEATURES}, "
        f"with {100 * _CORRUPTION:.0f} % of the entries corrupted.\n"
        f"Errors are means of {_DRAWS} random draws. * marks each surrogate's best lambda.",
        flush=True,
    )
    # The tables include values of lam that are too small on purpose, and show the harm themselves.
    warnings.filterwarnings("ignore", "Whole .* taken for gross errors")
    draws = [_generate(seed) for seed in range(_DRAWS)]
    results = []
    for task in _TASKS:
        results.append(_measure(task, draws))
        print(f"\n{_table(task, results[-1])}\n{_verdict(results[-1])}", flush=True)
    _draw(args.plot, results)
    print(f"\nSaved {args.plot}")


def _generate(seed: int) -> UnionOfSubspaces:
    return union_of_subspaces(
        seed,
        n_subspaces=_K,
        dim=_DIM,
        n_features=_FEATURES,
        n_per_subspace=_PER_SUBSPACE,
        corruption=_CORRUPTION,
    )


def _measure(task: _Task, draws: list[UnionOfSubspaces]) -> Errors:
    cases, errors = list(itertools.product(_SURROGATES.values(), task.lams, draws)), []
    with progress_bar(len(cases), "Solving", "problem", show=None) as bar:
        for surrogate, lam, data in cases:
            errors.append(100 * task.error(data, lam, surrogate))
            bar.update()
    return np.reshape(errors, (len(_SURROGATES), len(task.lams), len(draws)))


def _table(task: _Task, errors: Errors) -> str:
    """Format the mean errors, with a line for each lam and a star at each surrogate's best."""
    means = errors.mean(axis=2)
    lines = [f"{task.title}: {task.measure}"]
    lines.append(f"{'lambda':>8}" + "".join(f"{name:>14}  " for name in _SURROGATES))
    for index, lam in enumerate(task.lams):
        cells = (f"{row[index]:12.1f} % {'*' if index == row.argmin() else ' '}" for row in means)
        lines.append(f"{lam:8g}" + "".join(cells))
    return "\n".join(line.rstrip() for line in lines)


def _verdict(errors: Errors) -> str:
    """Say which surrogate is better, each at its best lam, by a paired t-test over the draws."""
    from scipy.stats import ttest_rel  # Slow to import, and only this command needs it.

    arctan, nuclear = (each[each.mean(axis=1).argmin()] for each in errors)
    low, high = ttest_rel(arctan, nuclear).confidence_interval()
    winner = "arctan" if high < 0 else "the nuclear norm" if low > 0 else "neither"
    return (
        f"Each at its best, {winner} is clearly better.\nArctan minus the nuclear norm: "
        f"{np.mean(arctan - nuclear):+.1f} points (paired 95 % interval {low:+.1f} to {high:+.1f})."
    )


def _draw(path: Path, results: list[Errors]) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    from arm_jax import plot

    with matplotlib.rc_context(dict(plot.STYLE)), atomic_path(path) as temporary:
        figure = Figure(figsize=(9.5, 4))
        for ax, task, errors in zip(figure.subplots(1, 2), _TASKS, results, strict=True):
            _draw_curves(ax, task, errors)
        figure.suptitle(f"Mean and range of {_DRAWS} draws")
        figure.savefig(temporary, dpi=150)


def _draw_curves(ax: "Axes", task: _Task, errors: Errors) -> None:
    for name, marker, each in zip(_SURROGATES, "os", errors, strict=True):
        means = each.mean(axis=1)
        label = f"{name}: {means.min():.1f} % at λ = {task.lams[means.argmin()]:g}"
        [line] = ax.semilogx(task.lams, means, marker=marker, label=label)
        band = each.min(axis=1), each.max(axis=1)
        ax.fill_between(task.lams, *band, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="λ", ylabel=f"{task.measure}, %", title=task.title, ylim=(0, None))
    ax.set_xticks(task.lams, [f"{lam:g}" for lam in task.lams])
    ax.minorticks_off()
    ax.legend()
