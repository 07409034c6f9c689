"""`factorize`: it checks its arguments, chooses the missing settings, and runs the model."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from arm_jax._core import (
    as_array,
    as_count,
    as_real,
    check_fits,
    is_abstract,
    is_traced,
    namespace,
    on_host,
    progress_bar,
    warn,
)
from arm_jax.models._entries import Entries, as_entries
from arm_jax.models._held_out import random_tenth
from arm_jax.models.ratings._model import NUCLEAR, Factorizer, Scaled, slope_at_zero
from arm_jax.models.ratings._result import Factorization
from arm_jax.models.ratings._search import Setting, search
from arm_jax.models.ratings._segments import layout_of
from arm_jax.prox import ARCTAN, Number, Surrogate, as_surrogate
from arm_jax.solver import as_flat_mesh, as_numbers, run_model

# If the values' mean exceeds this many standard deviations, rounding them to float32 would cost
# about 1e-4 of a standard deviation or more. The mean is then subtracted first.
_LARGE_MEAN = 1e3
_SAMPLED = 2.0 ** np.r_[-np.inf, -40:41]  # A surrogate's slope is sampled at 0 and powers of two.


def factorize(
    M: Any,
    lam: Number | None = None,
    *,
    scale: Number | None = None,
    rank: int | None = None,
    surrogate: Surrogate = ARCTAN,
    observed: ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
    bounds: tuple[Number, Number] | None = None,
    tol: Number = 5e-4,
    max_iter: int = 50,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Factorization:
    """Fit offsets and a low-rank matrix to the known entries, in time and memory linear in those.

    Without `lam`, whichever of `lam`, `scale` and `rank` is not given is chosen on a held-out
    tenth of the entries. The nuclear norm is always among the candidates, unless `scale` is given.
    With `lam`, there is one fit, which works under `jit`, `vmap` and `grad`: the values may be
    traced, but not their positions. The result does not depend on M's units.

    Args:
        M: A SciPy sparse matrix, whose stored entries are known, zeros included; an array with
            NaN in its gaps; or `(values, (rows, cols))`.
        lam: The weight of the penalty, which is the sum of scale * surrogate(sigma / scale) over
            the singular values sigma of the low-rank part. For these, the part is divided by
            sqrt(m n) and by the values' standard deviation, and rows and columns with more known
            entries are weighted more.
        scale: Components whose entries exceed this fraction of the values' standard deviation are
            shrunk less. `inf` gives the nuclear norm. With `lam`, it is 0.25 by default.
        rank: The most components to fit. With `lam`, it is 20 by default.
        surrogate: From `arm_jax.surrogates`. Each component is shrunk according to the surrogate's
            slope, so `rank()`, whose slope is zero, is refused.
        observed: For an array, a Boolean mask of the known entries, in place of NaN.
        shape: The numbers of rows and columns. By default M's, or just enough for its indices.
        bounds: The interval to which predictions are clipped. By default it is the range of the
            known values. Pass (-inf, inf) for no clipping.
        tol: Stop once the objective changes by less than this fraction of itself.
        max_iter: The most steps to take. Each solves for all columns and then all rows.
        mesh: Devices over which to shard the entries, by whole rows and by whole columns.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `Factorization`, with `predict`, `top` and `fold_in`. A row or a column with no entries
        is predicted by the offsets.

    References:
        Srebro and Salakhutdinov, "Collaborative Filtering in a Non-Uniform World", 2010.

    >>> import arm_jax as aj
    >>> data = aj.datasets.low_rank(0, (60, 50), 2, noise=0.1, missing=0.5)
    >>> model = factorize(data.M, lam=2.0, scale=0.1, rank=5)
    >>> rows, cols = np.nonzero(~data.observed)
    >>> print(model.rank, np.std(model.predict(rows, cols) - data.clean[rows, cols]) < 0.1)
    2 True
    """
    entries, shift = _centred_entries(M, observed, shape)
    dtype, most = entries.values.dtype, min(entries.shape)
    rank = None if rank is None else min(as_count(rank, "rank"), most)
    given: dict[str, Any] = {"lam": lam, "scale": scale, "rank": rank}
    surrogate, start = as_surrogate(surrogate, dtype), Setting.first(entries)
    slope, bend = _slope_and_bend(surrogate, dtype)
    # Adapt the search's start to the surrogate's slope at zero, and to where that slope has halved.
    # Surrogates that differ only by a rescaling then start from about the same penalty.
    if lam is None:
        start = start._replace(lam=start.lam / slope, scale=start.scale / (bend or 1))
    start = start._replace(**{k: x for k, x in given.items() if x is not None})
    model = Factorizer(
        penalty=Scaled(surrogate, _as_scale(start.scale, dtype)),
        **as_numbers(dtype, lam=start.lam, tol=tol),
        rank=start.rank,
        max_iter=as_count(max_iter, "max_iter"),
        min_iter=4,  # The objective can stall while the weaker components are still small.
        mesh=as_flat_mesh(mesh),
    )
    cure = "Number the rows and columns from 0 without holes, or lower the rank."
    check_fits("The factors", (sum(entries.shape), model.rank + 2), dtype, cure, 6, on_device=True)
    layout = layout_of(entries, model.mesh.size if model.mesh else 1)
    limits = _as_bounds(bounds, entries.values, shift)
    data = layout(np.ones(len(entries.rows), bool)) | {"bounds": limits}
    if lam is not None:
        return _shifted(run_model(model, data, progress), shift)
    if is_traced((model, data)):
        raise TypeError("lam is chosen on the host, so nothing may be traced. Pass lam.")

    hidden = random_tenth(entries.rows, entries.cols)
    if not hidden.any():
        warn("M has too few entries to hold any out, so lam is a guess. Pass lam.")
        return _shifted(run_model(model, data, progress), shift)
    if entries.values.min() == entries.values.max():
        raise ValueError(
            f"All of M's known entries are {float(entries.values[0]) + shift:g}, and factorize "
            "needs ratings that differ. For clicks or purchases, also list entries where there "
            "was none, as zeros."
        )
    training = data | layout(~hidden)
    rows, cols, values = (np.asarray(x)[hidden] for x in entries[:3])
    # An error below half of the values' standard deviation shows that the data has little noise.
    small_error = _rms(values - values.mean(dtype=float)) / 2

    def validate(setting: Setting) -> tuple[float, int]:
        """Fit the training entries, and return the RMSE on the held-out ones and the rank."""
        found = run_model(model.at(*setting), training, False)
        return float(_rms(found.predict(rows, cols).astype(float) - values)), int(found.rank)

    with progress_bar(None, "factorize", "fit", progress) as bar:
        free = [name for name, value in given.items() if value is None]
        nuclear = start._replace(lam=Setting.first(entries).lam, scale=NUCLEAR)
        at_once = 1 if model.mesh else 2
        best, (error, validated_rank), offsets_error = search(
            validate, start, nuclear, free, most, small_error, at_once, bar
        )
    if best.scale == NUCLEAR and scale is None and bend is None:
        warn(
            "The surrogate predicted the held-out entries less well than the nuclear norm, and "
            "does not approach it at any scale. The result is the nuclear norm's fit. To fit the "
            "surrogate nevertheless, pass scale or lam."
        )
    _warn_if_means_predict_better(entries, hidden, error)
    result = run_model(model.at(*best), data, False)
    if error < small_error and result.rank > validated_rank:
        # Under a weak penalty, the refit to all entries can end in another local minimum, with
        # spurious components in the gaps. So compare it with the fit to the training entries, whose
        # error is known. Two fits that are each within `error` of the truth differ by at most twice
        # that. The known entries' columns are shuffled, so that the comparison includes gaps.
        validated = run_model(model.at(*best), training, False)
        pairs = entries.rows, np.random.default_rng(0).permutation(entries.cols)
        if _rms(result.predict(*pairs).astype(float) - validated.predict(*pairs)) > 2 * error:
            result = validated
    # A rank that the user asked for fixes the factors' shape.
    kept = rank or _count_needed_components(result, error)
    result = dataclasses.replace(
        result,
        left=result.left[:, :kept],
        right=result.right[:, :kept],
        held_out_error=error,
        offsets_error=offsets_error,
    )
    return _shifted(result, shift)


def _rms(x: Any) -> Any:
    """Return the root mean square along the first axis, in float64."""
    # Unlike a sum of squares, hypot cannot overflow.
    return np.hypot.reduce(np.asarray(x, float), initial=0) / math.sqrt(len(x))


def _count_needed_components(result: Factorization, error: float) -> int:
    """Return how many of the factors' leading components to keep, given the held-out error.

    `result.rank` counts the components that are sizeable compared with the values. If the error is
    far smaller than the values, smaller components matter too. Dropping one whose entries are under
    a quarter of the error raises that error by at most 3 %.
    """
    sizes = _rms(result.left) * _rms(result.right)
    return max(int(result.rank), int(np.sum(sizes > error / 4)))


def _warn_if_means_predict_better(entries: Entries, hidden: np.ndarray, error: float) -> None:
    """Warn if the plain means of the rows, or of the columns, have under half the held-out error.

    The model shrinks its offsets towards zero, and leaves the remainder to the factors. That fails
    if a few offsets are hundreds of times larger than the variation around them.
    """
    values = np.asarray(entries.values, float)
    values = values - values.mean()  # A row or column with no training entry gets the overall mean.
    for kind, line in {"row": entries.rows, "column": entries.cols}.items():
        means = np.bincount(line, values * ~hidden) / np.maximum(np.bincount(line, ~hidden), 1)
        plain = _rms(means[line[hidden]] - values[hidden])
        if math.isfinite(error) and plain < error / 2:  # A failed fit has an infinite error.
            warn(
                f"The mean of each {kind} of M predicts held-out entries better than the fit, with "
                f"an error of {plain:.3g} against {error:.3g}. If those means differ by far more "
                "than the values around them, subtract them first."
            )


def _centred_entries(M: Any, observed: Any, shape: Any) -> tuple[Entries, float]:
    """Return M's entries, and the amount that was subtracted from their values.

    That amount is the mean if the values are about to be rounded to float32, and the mean is so
    large that the rounding would blur their differences. Otherwise it is zero.
    """
    if jax.enable_x64.value or is_abstract(M):
        return as_entries(M, observed, shape), 0.0
    with jax.enable_x64(True):
        entries = as_entries(M, observed, shape)
    values, shift = on_host(entries.values), 0.0
    peak, single = abs(values).max(), np.finfo(np.float32)
    if peak and not single.smallest_subnormal <= peak <= single.max:
        raise ValueError(f"M reaches {peak:g}, out of float32's range. Rescale it, or use float64.")
    if values.dtype == np.float64 and abs(values.mean()) > _LARGE_MEAN * values.std() > 0:
        shift = float(values.mean())
    return entries._replace(values=as_real(values - shift, "M")), shift


def _shifted(result: Factorization, shift: float) -> Factorization:
    """Add back what `_centred_entries` subtracted. The sums are NumPy float64, to keep digits."""
    fields = {"mean": result.mean, "bounds": result.bounds} if shift else {}
    moved: dict[str, Any] = {k: np.asarray(x, float) + shift for k, x in fields.items()}
    return dataclasses.replace(result, **moved)


def _slope_and_bend(surrogate: Surrogate, dtype: Any) -> tuple[float, float | None]:
    """Return the surrogate's slope at zero, and the first power of two at which it has halved.

    That power of two, the bend, is 1 if the slope never halves. It is None if no large scale turns
    the surrogate into the nuclear norm, because its slope at zero is infinite, jumps, or depends on
    a singular value's position. A traced surrogate cannot be examined, and gives (1, None).
    """
    if is_traced(surrogate):
        return 1.0, None
    with jax.core.eval_context():  # This gives concrete numbers even if the caller is being traced.
        slopes = np.asarray(surrogate.slope(_SAMPLED.astype(dtype)), float)
    if not (slopes[1:].any() or surrogate.by_position):
        raise ValueError(
            f"surrogate is {surrogate!r}, whose slope is zero above zero. factorize shrinks each "
            "component by that slope, so nothing would be shrunk. Pass one that rises, such as "
            "arctan() with a small scale, and limit the rank with rank=."
        )
    is_smooth = slopes[1] > slopes[0] / 2 and not surrogate.by_position
    bend = float(_SAMPLED[np.argmax(slopes <= slopes[0] / 2)]) or 1.0
    return float(slope_at_zero(slopes)), bend if is_smooth else None


def _as_scale(scale: Any, dtype: Any) -> Any:
    """Check the scale like any other positive number, except that it may be infinite."""
    is_nuclear = not is_traced(scale) and np.array_equal(scale, NUCLEAR)
    return np.array(scale, dtype) if is_nuclear else as_numbers(dtype, scale=scale)["scale"]


def _as_bounds(bounds: Any, values: Array, shift: float) -> Array:
    """Return the checked bounds, less `shift` like the values. The default is the values' range."""
    if bounds is None:
        return namespace(values).stack([values.min(), values.max()])
    limits = (as_array(bounds, "bounds") - shift if shift else as_real(bounds, "bounds")).astype(
        values.dtype
    )
    if limits.shape != (2,) or not (is_traced(limits) or limits[0] <= limits[1]):
        raise ValueError(f"bounds is {bounds!r}. Pass (least, greatest), with inf for no bound.")
    return limits
