"""Measures what each rule and constant of the automatic choice is worth, by changing it alone.

    python -m benchmarks.ablation [--of labels|count|warning] [--only TEXT ...] [GROUP or NAME ...]

The data sets are those of `benchmarks.automatic`. The default ones take ten minutes on two cores.
"""

import argparse
import concurrent.futures
import contextlib
import functools
import hashlib
import multiprocessing
import pickle
import pkgutil
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import arm_jax as aj
from arm_jax._core import worker_count
from benchmarks._sets import GROUP_OF, ROWS, count_of, error, is_near, names_among
from benchmarks._variants import DEFAULT, OF_COUNT, OF_LABELS, OF_WARNING

_PACKAGE = "arm_jax.clustering"
_REAL = ("suite", "embeddings", "others")
_USUAL = ("suite", "others", "generated")
_POOR = 40  # Above this error in per cent, `cluster` ought to warn that its labels are unreliable.

# The variants share most of their work, so the results of these functions are cached across them.
# A function's cache is bypassed for a variant that changes a name with one of the listed prefixes,
# since that change alters the function's result without altering its arguments.
_CACHED = {
    "prepare._solutions.prepare": (),
    "prepare._solutions.Solutions._solve": ("prepare._solutions._COSTLY",),
    "_search.from_solver": (
        "prepare._solutions",
        "propose._lambdas",
        "propose._candidates._RESTARTS",
        "propose._candidates._SOLVER",
    ),
    "_search.from_svds": (
        "propose._svd_embeddings",
        "propose._candidates._RESTARTS",
        "propose._candidates._SVD",
    ),
    "_search.fit_subspaces": (),
    "propose._svd_embeddings.leading_directions": (),
    "propose._candidates.spectrum": (),
    "propose._count.spectrum": (),
    "propose._candidates.label_rows": (),
    "score._factors.log_likelihood": (),
}


class Measure(NamedTuple):
    """A column heading, the function that measures it in per cent, and the variants to compare."""

    heading: str
    of: Callable[[Any, np.ndarray], float]
    variants: dict[str, dict[str, Any]]


def _error(X: Any, truth: np.ndarray) -> float:
    # The agreement takes time to compute, and changes no label if k is given, so skip it.
    with _patched({"_automatic.agreement": lambda *_: 1.0}):
        return error(truth, aj.cluster(X, count_of(truth), progress=False).labels)


def _count_is_off(X: Any, truth: np.ndarray) -> float:
    return 100 * (not is_near(aj.cluster(X, progress=False).n_clusters, count_of(truth)))


def _warning_misleads(X: Any, truth: np.ndarray) -> float:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        labels = aj.cluster(X, count_of(truth), progress=False).labels
    warned = any("not to be trusted" in str(each.message) for each in caught)
    return 100 * (warned != (error(truth, labels) > _POOR))


MEASURES = {
    "labels": Measure("Error, %", _error, OF_LABELS),
    "count": Measure("Missed k, %", _count_is_off, OF_COUNT),
    "warning": Measure("Misleading, %", _warning_misleads, OF_WARNING),
}


def _digest(value: Any) -> Any:
    """Hash an argument. `Nodes` are hashed by their rows, and `Solutions` by singular values."""
    if hasattr(value, "solutions"):
        value = value.rows
    elif hasattr(value, "factors"):
        value = value.factors.s
    return hashlib.sha1(pickle.dumps(value)).digest()


def _memoised(function: Callable[..., Any]) -> Callable[..., Any]:
    known: dict[Any, Any] = {}

    def call(*arguments: Any, **keywords: Any) -> Any:
        if (key := tuple(map(_digest, (*arguments, keywords)))) not in known:
            known[key] = function(*arguments, **keywords)
        return known[key]

    return call


@contextlib.contextmanager
def _patched(changes: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(mock.patch(f"{_PACKAGE}.{name}", value))
        yield


def errors(name: str, measure: str, variants: list[str]) -> dict[str, float]:
    """Return each variant's mean result on the named benchmark, or {} if its data is missing."""
    try:
        sets = ROWS[name].load()
    except FileNotFoundError as missing:
        print(f"{name} is left out: {missing}")
        return {}
    found = []
    for X, truth in sets:
        cached = {x: _memoised(pkgutil.resolve_name(f"{_PACKAGE}.{x}")) for x in _CACHED}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for variant in variants:
                changes = MEASURES[measure].variants[variant]
                stale = [x for x in cached for each in changes if each.startswith(_CACHED[x])]
                with _patched({x: cached[x] for x in cached if x not in stale} | changes):
                    found.append(MEASURES[measure].of(X, truth))
    return dict(zip(variants, np.reshape(found, (len(sets), -1)).mean(axis=0), strict=True))


def report(table: pd.DataFrame, heading: str) -> str:
    """Format a table of errors, variants x data sets, as each variant's change from the default."""
    titles = {name: name if GROUP_OF[name] == "subspaces" else GROUP_OF[name] for name in table}
    means = table.T.groupby(titles, sort=False).mean().T
    real = table[[name for name in table if titles[name] in _REAL]]
    cells = (means - means.loc[DEFAULT]).map("{:+.1f}".format).astype(object)
    cells.loc[DEFAULT] = means.loc[DEFAULT].map("{:.1f}".format)
    if len(real.columns) > 1:
        changes = real.sub(real.loc[DEFAULT]).drop(DEFAULT).T
        both = changes.mean().map("{:+.1f}".format) + changes.sem().map(" ± {:.1f}".format)
        cells[f"All {len(real.columns)} real sets"] = both.reindex(cells.index, fill_value="")
    lines = [[heading, *cells], ["---", *["--:"] * cells.shape[1]], *cells.itertuples()]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    kinds = pd.Series({name: ROWS[name].kind for name in real})
    if kinds.nunique() > 1:
        held_out = [
            real.loc[real.loc[:, kinds != kind].mean(axis=1).idxmin(), name]
            for name, kind in kinds.items()
        ]
        text += (
            f"\n\nOver all real sets the default has {real.loc[DEFAULT].mean():.1f} %. Giving each "
            f"kind the variant that is best on the remaining kinds has {np.mean(held_out):.1f} %."
        )
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", default=_USUAL)
    parser.add_argument("--of", choices=list(MEASURES), default="labels", help="what is measured")
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="variants with this in the name")
    parser.add_argument("--csv", metavar="FILE", help="also write every set's errors")
    args = parser.parse_args()
    names, (heading, _, variants) = names_among(parser, args.names), MEASURES[args.of]
    asked = [x for x in variants if x == DEFAULT or any(part in x for part in args.only or [""])]
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(worker_count(), context) as pool:
        columns = pool.map(functools.partial(errors, measure=args.of, variants=asked), names)
        table = pd.DataFrame({x: found for x, found in zip(names, columns, strict=True) if found})
    if args.csv:
        table.to_csv(args.csv, float_format="%.2f")
    if not table.empty:
        print(report(table, heading))


if __name__ == "__main__":
    main()
