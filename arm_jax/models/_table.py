"""A model of a table's rows that fills their gaps, whatever the columns' offsets and units."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from arm_jax._core import warn
from arm_jax.models._completion import Completion, complete
from arm_jax.models._gaussian import Gaussian, Mask, Rows, fit_gaussian
from arm_jax.solver import has_failed

Columns = Float[np.ndarray, " m"]

_NEIGHBOURS = 10
_FILLED = 0.1  # The weight of a neighbour's filled value, beside 1.1 for a known one.
_MOST_EXAMPLES = 2000  # Rows among which neighbours are sought, so that the time stays linear.
_LAW, _LEAST_FOR_A_LAW = 10, 5  # A law predicts so many times better, on so many entries or more.
_BLOCK = 2**10  # Rows that are predicted at once.
_FOLDS, _ENOUGH_HELD_OUT = 10, 2000  # Tenths of the entries take turns until so many had theirs.
# A value is wild if it lies this many times as far from its column's centre as all ordinary ones.
# At most this share of a column can be, or else it is a group with a structure of its own.
_WILD, _MOST_WILD = 10, 0.1


class TableModel(NamedTuple):
    """A weighted mean of several predictions of the standardised rows.

    Each Gaussian gives two: one as it is, and one moved by its error on the mean of the nearest
    examples. That mean is the last prediction.
    """

    centre: Columns
    scale: Columns
    gaussians: tuple[Gaussian, ...]  # The first has the completion's rank.
    examples: Rows | None = None  # Standardised training rows, with their gaps filled.
    known: Mask | None = None  # It marks their entries that were no gaps.
    weights: Float[np.ndarray, "m predictions"] | None = None
    reach: Any = np.inf  # Of each column's ordinary values from its centre; 0 if it is constant.

    def expected(self, rows: Rows) -> Rows:
        """Each row's values without noise, given those of its entries that are not NaN."""
        seen = ~np.isnan(rows)
        wild = self.wild(rows)
        rows = np.where(seen & (self.reach > 0), rows.astype(float) - self.centre, 0) / self.scale
        values = self.gaussians[0].expected(rows, seen)[0]
        if wild.any():
            # A wild value counts if most of its row is as far out, or if a law ties it to a gap
            # and contradicts no known value.
            peak = abs(rows).max(axis=1, keepdims=True)
            alone = 2 * np.sum(_WILD * abs(rows) > peak, axis=1) <= seen.sum(axis=1).clip(2)
            tied = np.any(~seen & (2 * abs(values) > peak), axis=1)
            contradicts = np.any(seen & (_WILD**2 * abs(values - rows) > peak), axis=1)
            seen = seen & ~(wild & (alone & (contradicts | ~tied))[:, None])
            rows = rows * seen
            values = self.gaussians[0].expected(rows, seen)[0]
        if self.weights is not None:
            needed = np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1))
            for part in (needed[i : i + _BLOCK] for i in range(0, len(needed), _BLOCK)):
                mixed = np.sum(self.predictions(rows[part], seen[part]) * self.weights, axis=-1)
                values[part] = np.where(seen[part], values[part], mixed)
        return self.centre + values * self.scale

    def wild(self, rows: Rows) -> Mask:
        return (abs(rows - self.centre) > _WILD * self.reach) & (self.reach > 0)

    def warn_of_wild(self, rows: Rows, names: Any, among: Any = True) -> None:
        """Name the first wild value that `among` marks. `names` are those of the columns."""
        if len(places := np.argwhere(self.wild(rows) & among)):
            row, column = places[0]
            warn(
                f"{rows[row, column]:g} in row {row} (counting from 0), column {names[column]!r}, "
                f"lies over {_WILD} times as far out as that column's ordinary values. Such values "
                f"({len(places)} in all) are not learned from, and inform their row's gaps only "
                "if the rest of the row agrees. If they mark gaps, replace them by NaN."
            )

    def predictions(
        self, rows: Rows, seen: Mask, own: Int[np.ndarray, " n"] | None = None
    ) -> Float[np.ndarray, "n m predictions"]:
        """Rows that are examples give their numbers as `own`, and are not their own neighbours."""
        assert self.examples is not None and self.known is not None
        distances = seen @ self.examples.T**2 - 2 * rows @ self.examples.T
        if own is not None:
            distances[np.arange(len(rows)), own] = np.inf
        nearest = np.argsort(distances, axis=1)[:, :_NEIGHBOURS]
        shares = (self.known[nearest] + _FILLED) / (np.arange(nearest.shape[1]) + 2)[:, None]
        local = np.average(self.examples[nearest], axis=1, weights=shares)
        found = []
        for gaussian in self.gaussians:
            plain = gaussian.expected(rows, seen)[0]
            found += [plain, plain + local - gaussian.expected(local * seen, seen)[0]]
        return np.stack([*found, local], axis=-1)

    def noise_level(self, result: Completion) -> float:
        """In the table's units. Where the columns' own differ, it is their root mean square."""
        if not result.noise or (self.scale == self.scale[0]).all():
            return float(result.noise) * float(self.scale[0])
        levels = np.sqrt(self.gaussians[0].noise) * self.scale
        return float(np.hypot.reduce(levels)) / len(levels) ** 0.5


def fit_table(rows: Rows, noise: Any = "auto", **options: Any) -> tuple[TableModel, Completion]:
    """From rows with NaN in their gaps. The options are those of `complete`, which starts the fit.

    A positive `noise` holds for every column, so the columns then keep a common unit.
    """
    seen = ~np.isnan(rows) & ~np.apply_along_axis(_stands_apart, 0, rows)
    centre, scale, reach = _centre_scale_and_reach(np.where(seen, rows.astype(float), np.nan))
    if not isinstance(noise, str) and np.ndim(noise) == 0 and noise > 0:
        scale = np.full_like(scale, scale.max())
        noise = noise / scale[0]
    standard = np.where(seen & (reach > 0), rows - centre, 0) / scale
    table_model = functools.partial(TableModel, centre, scale, reach=reach)
    result = complete(standard.astype(rows.dtype), seen, noise=noise, **options)
    if has_failed(int(result.status)):
        return table_model((Gaussian(np.zeros((len(scale), 1)), 1.0),)), result
    guess, rank = np.where(seen, standard, np.asarray(result.matrix, float)), int(result.rank)
    if len(rows) <= 2 * _NEIGHBOURS:
        return table_model((fit_gaussian(standard, seen, guess, rank, True),)), result

    most = min(len(scale), len(rows) // 2)
    sizes = dict.fromkeys(np.clip([rank, rank // 2, 2 * rank], 1, most).tolist())
    picked = np.random.default_rng(0).permutation(len(rows))[:_MOST_EXAMPLES]

    def fitted(lines: Any, mask: Mask) -> TableModel:
        known = standard[lines] * mask[lines]
        start = np.where(mask == seen, guess, 0)[lines]  # No held-out entry may show through.
        gaussians = tuple(fit_gaussian(known, mask[lines], start, d, True) for d in sizes)
        known, mask = (standard * mask)[picked], mask[picked]
        filled = np.mean([each.expected(known, mask)[0] for each in gaussians], axis=0)
        return table_model(gaussians, np.where(mask, known, filled), mask)

    folds = np.random.default_rng(1).integers(_FOLDS, size=seen.shape)
    errors: list[np.ndarray] = []
    columns = []
    while len(errors) < _FOLDS and sum(map(len, errors)) < _ENOUGH_HELD_OUT:
        kept = seen & (folds != len(errors))
        model, known = fitted(picked, kept), (standard * kept)[picked]
        found = model.predictions(known, kept[picked], np.arange(len(picked)))
        hidden = (seen & ~kept)[picked]
        errors.append((found - standard[picked, :, None])[hidden])
        columns.append(np.nonzero(hidden)[1])
    weights = _weights(np.concatenate(errors), np.concatenate(columns), len(scale))
    return fitted(slice(None), seen)._replace(weights=weights), result


def _stands_apart(column: Float[np.ndarray, " n"]) -> Any:
    """The few values that lie beyond a wide empty stretch. A heavy tail has no such stretch."""
    distances = abs(column.astype(float) - np.nanmedian(column))
    # Ties with the median, as among counts that are mostly zero, say nothing about the scale.
    ordered = np.sort(distances[distances > _rounding(np.nanmedian(column))])
    most = max(int(_MOST_WILD * len(ordered)), int(len(ordered) >= _LEAST_FOR_A_LAW))
    tail = ordered[len(ordered) - most - 1 :]
    return distances >= tail[1:][tail[1:] / _WILD > tail[:-1]].min(initial=np.inf)


def _rounding(value: Any) -> Any:
    return 4 * np.finfo(float).eps * abs(value)


def _centre_scale_and_reach(rows: Rows) -> tuple[Columns, Columns, Columns]:
    """A column that is constant but for rounding has no reach, and a scale that moves nothing."""
    peak = np.maximum(np.nanmax(abs(rows), axis=0), np.finfo(float).tiny)
    rows = rows / peak
    centre, varies = (
        np.nanmean(rows, axis=0),
        np.nanmax(rows, 0) - np.nanmin(rows, 0) > _rounding(1),
    )
    scale, reach = np.nanstd(rows, axis=0), np.nanmax(abs(rows - centre), axis=0)
    return centre * peak, np.where(varies, scale, 1e-9) * peak, varies * reach * peak


def _weights(
    errors: Float[np.ndarray, "entries k"], columns: Int[np.ndarray, " entries"], m: int
) -> Float[np.ndarray, "m k"]:
    """One mixture for all columns, except those that obey a linear law, which it would blur."""
    weights = np.tile(_best_mixture(errors), (m, 1))
    for j in np.unique(columns):
        own = errors[columns == j]
        plain = np.median(abs(own[:, :-1:2]), axis=0)
        if len(own) >= _LEAST_FOR_A_LAW and _LAW * plain.min() < np.median(abs(own @ weights[j])):
            weights[j] = np.arange(errors.shape[1]) == 2 * plain.argmin()
    return weights


def _best_mixture(errors: Float[np.ndarray, "entries k"]) -> Float[np.ndarray, " k"]:
    """The weights, none negative and with sum 1, that give the least squared error."""
    from scipy.optimize import nnls

    # The last row only fixes the solution's length. Its direction is that of the best weights.
    system = np.vstack([errors / (np.linalg.norm(errors) or 1), np.ones(errors.shape[1])])
    weights = nnls(system, np.r_[np.zeros(len(errors)), 1.0], maxiter=1000)[0]
    return weights / weights.sum()
