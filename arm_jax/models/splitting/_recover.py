"""`recover`: checking its arguments, its default views, and the choice of its sharpness.

A view is a linear function that arranges the unknown x as a matrix, or a stack of them, that should
have low rank. A term of the objective is a weighted penalty on one view, and a `Part` is a term
that has been checked. The sharpness says how far the surrogate departs from the nuclear norm. The
iteration itself is in `_continuation.py`.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from arm_jax._core import (
    as_axis,
    as_count,
    as_inexact,
    as_mask,
    as_real,
    check_fits,
    check_range,
    in_order_of,
    is_complex,
    is_sparse,
    is_traced,
    length,
    map_in_flight,
    namespace,
    warn,
    without_derivative,
)
from arm_jax.models._held_out import held_out_like_gaps, random_folds
from arm_jax.models._observed import (
    warn_if_unconnected,
    warn_of_empty_slices,
    warn_of_offset,
    with_gaps,
)
from arm_jax.models.splitting._affine import Image, precision_of
from arm_jax.models.splitting._continuation import Continuation, Recovery
from arm_jax.models.splitting._term import Part, Term, as_list, as_parts, as_unknown, prefix_errors
from arm_jax.prox import (
    ARCTAN,
    Number,
    Penalty,
    Scalar,
    Surrogate,
    ball,
    box,
    spectral,
    unit_weight,
)
from arm_jax.solver import RANGES, Data, as_numbers, run_model
from arm_jax.views import View, differences, hankel, unfolding

_SHARPNESSES = (1 / 2, 1 / 8, 1 / 32)  # The candidates if the user gives no sharpness.
# The default Hankel matrix has at most this many rows, which keeps the time linear in y's length.
_LONGEST_WINDOW = 512
_LIVE_COPIES = 8  # A run holds about this many arrays of each view's size.


def recover(
    y: ArrayLike,
    views: View | Sequence[View] | None = None,
    *,
    observed: ArrayLike | None = None,
    measure: View | None = None,
    start: ArrayLike | None = None,
    smooth: int | Sequence[int] | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    noise: ArrayLike = 0.0,
    surrogate: Surrogate = ARCTAN,
    sharpness: Number | None = None,
    tol: Number = 1e-6,
    max_iter: int = 150,
    progress: bool | None = None,
) -> Recovery:
    """Find the array that agrees with the data y, and has a low rank in every view.

    The result does not depend on the units of y or the norms of the views. Works under `jit`,
    `vmap` and `grad`. Arguments from pandas or xarray are paired with y by their labels; with
    `measure`, the bounds are paired with `start`.

    Args:
        y: An array of any shape, real or complex, with NaN for its gaps; or, with `measure`, the
            measurements.
        views: Linear functions that arrange the unknown as a matrix or a stack of them, such as
            those of `arm_jax.views`. By default: a vector's Hankel matrix, a matrix itself, or a
            tensor's unfoldings.
        observed: A Boolean mask of y's shape. By default, the entries that are not NaN.
        measure: The linear JAX function for which y = measure(x). By default y holds entries of x.
        start: The first x, which `measure` needs for its shape and dtype. Zeros will do.
        smooth: An axis or several, along which x changes slowly. The differences of x along each
            one get a rank penalty too, in the default views for their shape.
        bounds: (low, high) for the entries of x: numbers, arrays, or None for no bound.
        noise: The standard deviation of y's errors: one number, or one for each entry.
        surrogate: The penalty on singular values. It is rescaled at each step, so a graduated
            surrogate's own schedule is not used.
        sharpness: How far the surrogate departs from the nuclear norm. A surrogate f is applied as
            c * f(sigma / c), where c is the step's threshold on the singular values, divided by the
            sharpness. As the sharpness tends to zero, a smooth f acts as the nuclear norm. By
            default, whichever of 1/2, 1/8 and 1/32 best predicts held-out data is used, which takes
            three more runs.
        tol: Stop early once the relative change and the relative misfit are both below this.
        max_iter: The number of steps over which the thresholds on the singular values fall. With
            more steps, they fall more slowly.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `Recovery`, whose `x` estimates every entry. Without `measure`, entries observed without
        noise keep their values, unless they lie outside `bounds`.

    >>> y = np.cos(0.7 * np.arange(40))
    >>> y[20] = np.nan
    >>> print(f"{recover(y, sharpness=0.5).x[20]:.3f} {np.cos(0.7 * 20):.3f}")
    0.137 0.137
    """
    values = as_inexact(with_gaps(y, "y") if is_sparse(y) else y, "y")
    if values.size < 2:
        raise ValueError(f"y has shape {values.shape}. Pass an array of two or more entries.")
    mask = as_mask(observed, y, values, "y")
    noise = _as_noise(in_order_of(noise, "noise", y, "y"), mask)
    start = start if measure is not None else in_order_of(start, "start", y, "y")
    like_x = (y, "y") if measure is None else (start, "start")  # The argument with x's labels.
    y = values
    x = _as_start(start, y, mask, measure)
    dtype = precision_of(x)

    axes = [as_axis(axis, x.shape, "Each axis of smooth") for axis in as_list(smooth)]
    # The default views of a matrix or a tensor cannot fill a slice that has no observed entry,
    # unless `smooth` names that slice's axis.
    if views is None and measure is None and len(_long_axes(y.shape)) > 1:
        warn_of_empty_slices(mask, [axis for axis in range(y.ndim) if axis not in axes])
        if y.ndim == 2 and not axes and not is_traced(mask):
            warn_if_unconnected(mask)
    model = Continuation(
        _as_views(views, axes, surrogate, x),
        None if measure is None else _as_measure(measure, x, y),
        None if bounds is None else _as_bounds(bounds, x, *like_x),
        **as_numbers(dtype, sharpness=1.0 if sharpness is None else sharpness, tol=tol),
        max_iter=as_count(max_iter, "max_iter"),
    )
    y = y.astype(np.result_type(dtype, 1j if is_complex(y) else 1.0))
    data = {"y": y, "observed": mask, "x": x, "noise": noise.astype(dtype)}
    if measure is None and model.bounds is not None and not is_traced((model.bounds, data)):
        _warn_if_outside(model.bounds, data)
    if sharpness is None:
        model = dataclasses.replace(model, sharpness=_best_sharpness(model, data, progress))
    result = run_model(model, data, progress)
    warn_of_offset(y, mask, "y", result.x if measure is None else y)
    return result


def _best_sharpness(model: Continuation, data: Data, progress: bool | None) -> Scalar:
    """Return the sharpness whose run best predicts held-out data. It carries no derivative."""
    model, data = without_derivative((model, data))
    random_tenth = random_folds(data["observed"], spare_one=False) == 0
    hidden = held_out_like_gaps(data["observed"], fallback=random_tenth)
    rest = data | {"observed": data["observed"] & ~hidden}
    candidates = np.array(_SHARPNESSES, model.sharpness.dtype)

    @jax.numpy_dtype_promotion("standard")
    def error(sharpness: Scalar) -> Scalar:
        x = run_model(dataclasses.replace(model, sharpness=sharpness), rest, progress).x
        return length(jnp.where(hidden, model.measured(x) - data["y"], 0))

    errors = jnp.stack(list(map_in_flight(error, list(candidates), len(candidates))))
    return jnp.asarray(candidates)[jnp.nan_to_num(errors, nan=np.inf).argmin()]


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [axis for axis, side in enumerate(shape) if side > 1]


def _default_views(shape: Sequence[int]) -> list[View]:
    """A vector's Hankel matrix, a matrix itself, or the unfoldings of a tensor."""
    axes = _long_axes(shape)
    if len(axes) < 2:
        arrange = hankel(min((math.prod(shape) + 1) // 2, _LONGEST_WINDOW))
        return [lambda x: arrange(x.ravel())]
    # A matrix's second unfolding is its transpose, which has the same singular values.
    return [unfolding(axis) for axis in (axes[:1] if len(axes) == 2 else axes)]


def _views_of_differences(axis: int, shape: Sequence[int]) -> list[View]:
    if shape[axis] < 2:
        raise ValueError(f"smooth names axis {axis} of shape {shape}. Pass a longer axis.")
    differ, shorter = differences(axis), [side - (k == axis) for k, side in enumerate(shape)]
    return [lambda x, view=view: view(differ(x)) for view in _default_views(shorter)]  # type: ignore[misc]


def _as_views(views: Any, smooth: list[int], surrogate: Surrogate, x: Image) -> list[Part]:
    """Return a spectral term for each view, and for each view of a smooth axis's differences."""
    given = _default_views(x.shape) if views is None else as_list(views)
    named = {f"views[{index}]": view for index, view in enumerate(given)}
    for axis in smooth:
        for index, view in enumerate(_views_of_differences(axis, x.shape)):
            named[f"view {index} of smooth={axis}"] = view
    if not named:
        raise ValueError("views is empty. Pass one or more, or None for the default ones.")
    penalty, weight = spectral(surrogate), unit_weight(surrogate)
    parts = as_parts({name: Term(penalty, view, weight) for name, view in named.items()}, x)
    entries = sum(math.prod(part.view.image.shape) for part in parts)
    cure = "Recover a part of it at a time, or pass smaller views."
    check_fits("The run's views", (entries,), x.dtype, cure, _LIVE_COPIES, on_device=True)
    return parts


def _as_start(start: Any, y: Image, mask: Bool[Array, "..."], measure: View | None) -> Image:
    """Return the user's start, or by default y with its gaps filled by the observed mean."""
    if start is None and measure is not None:
        raise ValueError("measure needs start, for the shape and dtype of x. Zeros will do.")
    if start is None:
        xp = namespace(y, mask)
        with jax.numpy_dtype_promotion("standard"):
            mean = xp.sum(xp.where(mask, y, 0) / xp.maximum(mask.sum(), 1))
        return xp.where(mask, y, mean.astype(y.dtype))
    x = as_unknown(as_inexact(start, "start"))
    if measure is None and x.shape != y.shape:
        raise ValueError(
            f"start has shape {x.shape}, and y has {y.shape}. Pass the same shape, or the "
            "measure that leads from one to the other."
        )
    return x if measure is not None else x.astype(y.dtype)


def _as_measure(measure: View, x: Image, y: Image) -> Part:
    # `as_parts` checks that a view is finite and affine, but takes it only in a `Term`, which pairs
    # it with a penalty. The penalty here is a placeholder, and is never applied.
    (part,) = as_parts({"measure": Term(ball(0.0), measure)}, x)
    if part.view.image.shape != y.shape:
        raise ValueError(
            f"measure(start) has shape {part.view.image.shape}, and y has {y.shape}. Make them "
            "the same."
        )
    return part


def _as_bounds(bounds: Any, x: Image, like: Any, like_name: str) -> Penalty:
    if len(as_list(bounds)) != 2:
        raise ValueError(f"bounds is {bounds!r:.60}. Pass a pair (low, high), such as (0, None).")
    low, high = (in_order_of(bound, "bounds", like, like_name) for bound in bounds)
    with prefix_errors("bounds"):
        return box(low, high).prepare(x.shape, x.dtype)


def _as_noise(noise: Any, mask: Bool[Array, "..."]) -> Float[Array, "..."]:
    """Check one noise level, or one for each entry. The levels in the gaps may be NaN."""
    levels = as_real(noise, "noise")
    if levels.ndim:
        xp = namespace(levels, mask)
        with prefix_errors(f"noise must be one number, or broadcast to y's shape {mask.shape}"):
            levels = xp.where(mask, xp.broadcast_to(levels, mask.shape), 0)
    check_range(levels, "noise", *RANGES["noise"])
    return levels


def _warn_if_outside(bounds: Penalty, data: Data) -> None:
    """Warn of entries that are observed without noise, and that the bounds will change."""
    known = np.asarray(data["observed"] & (data["noise"] == 0))
    y = np.where(known, data["y"], 0)
    if count := np.sum(known & (np.asarray(bounds.prox(y, 1.0)) != y)):
        warn(
            f"{count} observed entries of y lie outside bounds, and are moved inside. Widen the "
            "bounds, or pass the noise that explains them."
        )
