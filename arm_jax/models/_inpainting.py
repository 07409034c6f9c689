"""Filling the gaps of a picture: a smooth first estimate, then a low rank of similar patches.

The second stage is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013). In place of
the prior's prox it shrinks the singular values of each group of patches, and averages the groups
back into the picture.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from arm_jax._core import (
    POSITIVE,
    as_array,
    as_count,
    as_real,
    as_scalar,
    check_fits,
    computed_once,
    conjugate_gradients,
    divide,
    in_order_of,
    is_sparse,
    namespace,
    norm,
    on_host,
    one_blas_thread,
    warn,
)
from arm_jax.models._observed import as_mask, warn_of_empty_slices, with_gaps
from arm_jax.models._recovery import in_peaks
from arm_jax.models.splitting._continuation import Recovery
from arm_jax.prox import (
    ARCTAN,
    Number,
    Penalty,
    Scalar,
    Surrogate,
    spectral,
    stretched,
    unit_weight,
)
from arm_jax.solver import Model, Run, as_numbers, as_one_lane, run_model, unless_failed
from arm_jax.views import similar_patches

Picture = Float[Array, "rows columns channels"]
Mask = Bool[Array, "rows columns channels"]

# The noise that the first and the last step remove, in deviations of the observed values.
_FIRST_LEVEL, _LAST_LEVEL = 0.4, 0.07
_RELAXATION = 1.8  # ADMM's over-relaxation, which here does the work of twice as many steps.
# Fine detail is mostly brightness. So a change of hue costs this many times as much as one of
# brightness, which lets one observed colour of a pixel inform the others.
_HUE_COST = 30.0
# Hue varies far less than brightness, so the patches' threshold would erase it. It is magnified
# by this factor before the prox, and reduced again afterwards.
_HUE_GAIN = 2.0
# Conjugate gradients for the first estimate stop at this number of steps, or this residual.
_SMOOTHING_STEPS, _SMOOTHING_REDUCTION = 500, 1e-4
_BATCHES = 32  # All groups together are 40 times the picture's size, so they are taken in parts.
_MOST_CHANNELS = 4
_LIVE_COPIES = 32  # A run holds about this many arrays of the picture's size.


def inpaint(
    image: ArrayLike,
    observed: ArrayLike | None = None,
    *,
    surrogate: Surrogate = ARCTAN,
    sharpness: Number = 0.7,
    strength: Number = 1.0,
    max_iter: int = 12,
    progress: bool | None = None,
) -> Recovery:
    """Fill the gaps of a grey or colour picture, so that similar patches have a low rank.

    The result does not depend on the picture's units. Works under `jit` and `vmap`.

    Args:
        image: Rows x columns, or rows x columns x channels: integers, or floats in any range.
        observed: A Boolean mask that is True where the picture is known, for each pixel or for
            each value. By default, the values that are not NaN.
        surrogate: The penalty on the singular values of `views.similar_patches`. It is rescaled
            as in `recover`.
        sharpness: The threshold over the singular value at which the surrogate bends.
        strength: A factor on the thresholds. The nuclear norm does better with a smaller one.
        max_iter: The steps over which the thresholds fall. Each matches the patches anew.
        progress: Show a progress bar. By default it appears after two seconds, outside `jit`.

    Returns:
        A `Recovery`, whose `x` has the shape of `image`, and its dtype if that is an integer one.
        Observed values are unchanged, and the others lie within their range.

    >>> stripes = np.tile(np.uint8([0, 0, 200, 200]), (24, 6))
    >>> observed = np.ones(stripes.shape, bool)
    >>> observed[10:12, 8:12] = False
    >>> print(inpaint(stripes * observed, observed).x[10, 8:12] > 100)
    [False False  True  True]
    """
    if is_sparse(image) and observed is None:
        image = with_gaps(image, "image")
    observed = in_order_of(observed, "observed", image, "image")
    given = as_array(image, "image")
    values, is_integer = as_real(given, "image"), jnp.issubdtype(given.dtype, jnp.integer)
    if values.ndim not in (2, 3) or not values.size or values.shape[2:] > (_MOST_CHANNELS,):
        raise ValueError(
            f"image has shape {values.shape}. Pass rows x columns, or rows x columns x at most "
            f"{_MOST_CHANNELS} channels, with the channels last. For more bands, or for a film, "
            "use arm_jax.recover."
        )
    if observed is None and is_integer:
        warn("image holds integers, so no NaN marks a gap and nothing is filled. Pass observed.")
    mask = as_mask(values, _for_each_value(observed, values.shape), "image")
    warn_of_empty_slices(mask, range(2, mask.ndim))
    cure = "Fill a part of it at a time."
    check_fits("The picture", values.shape, values.dtype, cure, _LIVE_COPIES, on_device=True)
    model = _Inpainter(
        spectral(surrogate).prepare((1, 1), values.dtype),
        as_scalar(sharpness, "sharpness", values.dtype, POSITIVE),
        as_scalar(strength, "strength", values.dtype, POSITIVE),
        **as_numbers(values.dtype, tol=0),
        max_iter=as_count(max_iter, "max_iter"),
    )
    with one_blas_thread():
        result = run_model(model, {"image": values, "observed": mask}, progress)
    if not is_integer:
        return result
    # In NumPy where it can be, since by default JAX would cut 64-bit integers to 32.
    x, given, mask = on_host((result.x, given, mask))
    xp, largest = namespace(x), np.nextafter(x.dtype.type(jnp.iinfo(given.dtype).max), 0)
    x = xp.where(mask, given, xp.minimum(x, largest).round().astype(given.dtype))
    return dataclasses.replace(result, x=x)


def _for_each_value(observed: Any, shape: tuple[int, ...]) -> Any:
    """A mask by pixel, repeated for each channel. Anything else is left for `as_mask` to check."""
    if observed is None or np.shape(observed) not in (shape[:2], (*shape[:2], 1)):
        return observed
    marks = on_host(as_array(observed, "observed"))
    by_pixel = marks.reshape(shape[:2] + (1,) * (len(shape) - 2))
    return namespace(marks).broadcast_to(by_pixel, shape)


class InpaintingHistory(NamedTuple):
    """Measurements after each step, as root mean squares in deviations of the observed values."""

    residual: Float[Array, "..."]  # Between the picture and the average of its low-rank patches
    change: Float[Array, "..."]


class _Problem(NamedTuple):
    image: Float[Array, "rows columns ..."]  # The user's picture, in its own units.
    y: Picture  # Its observed values with a mean of 0 and a deviation of 1, and zero elsewhere.
    observed: Mask
    mean: Float[Array, "1 1 channels"]
    deviation: Scalar

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return self.observed.any()


class _State(NamedTuple):
    x: Picture
    multiplier: Picture  # Divided by the penalty weight mu.
    level: Scalar
    steps: Any


class _Inpainter(Model[Recovery]):
    penalty: Penalty
    sharpness: Scalar
    strength: Scalar
    name = "inpaint"

    @jax.numpy_dtype_promotion("standard")
    def start(self, scaled: dict[str, Any]) -> tuple[_Problem, _State]:
        image, observed = scaled["image"], jnp.atleast_3d(scaled["observed"])
        y, peak = in_peaks(jnp.atleast_3d(image), observed)
        counts = observed.sum(axis=(0, 1), keepdims=True, dtype=y.dtype)
        mean = divide(y.sum(axis=(0, 1), keepdims=True), counts, divide(y.sum(), counts.sum()))
        y = jnp.where(observed, y - mean, 0)
        deviation = divide(norm(y), jnp.sqrt(counts.sum()))
        problem = _Problem(image, divide(y, deviation), observed, mean * peak, deviation * peak)
        # Without `as_one_lane`, JAX could not take `grad` of `vmap` of conjugate gradients.
        x = as_one_lane(_smoothest)(problem.y, observed)
        return problem, _State(x, 0 * x, self.strength * _FIRST_LEVEL, jnp.int32(0))

    @jax.numpy_dtype_promotion("standard")
    def step(self, problem: _Problem, state: _State) -> tuple[_State, InpaintingHistory]:
        # The grid of patches moves with each step, which hides its seams.
        view = similar_patches(state.x, shift=state.steps)
        target = _with_hue_times(_HUE_GAIN, state.x + state.multiplier)
        z = _with_hue_times(1 / _HUE_GAIN, self._denoised(target, view, state.level))
        z = state.x + _RELAXATION * (z - state.x)
        x = _nearest_that_agrees(z - state.multiplier, problem)
        # The level is in proportion to 1 / mu, so the multiplier over mu falls with it.
        fall = (_LAST_LEVEL / _FIRST_LEVEL) ** (1 / max(self.max_iter - 1, 1))
        later = _State(x, (state.multiplier + x - z) * fall, state.level * fall, state.steps + 1)
        return later, InpaintingHistory(norm(x - z) / x.size**0.5, norm(x - state.x) / x.size**0.5)

    def finish(self, problem: _Problem, run: Run) -> Recovery:
        image, observed = jnp.atleast_3d(problem.image), problem.observed
        x = jnp.clip(
            run.state.x * problem.deviation + problem.mean,
            image.min(where=observed, initial=np.inf),
            image.max(where=observed, initial=-np.inf),
        )
        x = unless_failed(run, jnp.where(observed, image, x).reshape(problem.image.shape))
        return Recovery(x, self.sharpness, run.n_iter, run.status, run.history)

    def _denoised(self, x: Picture, view: Any, level: Scalar) -> Picture:
        """The average of the groups of patches, each after the prox about its mean patch."""
        groups, patches, values = jax.eval_shape(view, x).shape
        threshold = level * (patches**0.5 + values**0.5)  # The largest singular value of noise.
        surrogate = self.penalty.surrogate  # type: ignore[attr-defined]
        penalty = spectral(stretched(surrogate, threshold / self.sharpness))

        def add_batch(sums: tuple[Picture, Picture], batch: Any) -> tuple[Any, None]:
            stack, put_back = jax.vjp(batch, x)
            mean = stack.mean(axis=1, keepdims=True)
            stack = mean + penalty.prox(stack - mean, threshold * unit_weight(surrogate))
            ones, count = jax.vjp(batch, jnp.ones_like(sums[1]))
            return (sums[0] + put_back(stack)[0], sums[1] + count(ones)[0]), None

        # Some groups are repeated to fill the last batch, which only weighs them more.
        shape = min(groups, _BATCHES), -(-groups // _BATCHES), patches, 2
        batches = jax.tree.map(lambda corners: jnp.resize(corners, shape), view)
        (total, counts), _ = jax.lax.scan(add_batch, (0 * x, 0 * x[..., :1]), batches)
        return total / counts


def _with_hue_times(factor: float, x: Float[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """Brightness is the mean over the channels along `axis`, and hue is what remains."""
    channels = jnp.split(x, x.shape[axis], axis)  # XLA adds these faster than it reduces an axis.
    brightness = sum(channels) / len(channels)
    return brightness + factor * (x - brightness)


def _smoothest(y: Picture, observed: Mask) -> Picture:
    """The filling with the least squared slope and curvature: a thin plate under tension."""
    # With the channels first, neighbouring pixels are neighbours in memory.
    y, observed = jnp.moveaxis(y, -1, 0), jnp.moveaxis(observed, -1, 0)

    def laplacian(x: Float[Array, "channels rows columns"]) -> Array:
        padded = computed_once(jnp.pad(x, ((0, 0), (1, 1), (1, 1)), "edge"))
        vertical = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1]
        horizontal = padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2]
        return 4 * x - vertical - horizontal

    def gradient_in_gaps(x: Float[Array, "channels rows columns"]) -> Array:
        curvature = computed_once(laplacian(_with_hue_times(_HUE_COST, x, axis=0)))
        return jnp.where(observed, 0, laplacian(curvature) + curvature)

    slope = gradient_in_gaps(y)
    step = conjugate_gradients(gradient_in_gaps, slope, _SMOOTHING_STEPS, _SMOOTHING_REDUCTION)
    return jnp.moveaxis(y - step, 0, -1)


def _nearest_that_agrees(x: Picture, problem: _Problem) -> Picture:
    """The picture with the observed values that is nearest to x, with hue at its higher cost.

    A change d of one pixel costs h |d|^2 - (h - 1) sum(d)^2 / channels, for the hue cost h. That is
    least when all its missing channels move by `shared`: nearly the observed ones' mean change.
    """
    corrections = jnp.where(problem.observed, problem.y - x, 0).sum(axis=-1, keepdims=True)
    count = problem.observed.sum(axis=-1, keepdims=True, dtype=x.dtype)
    shared = corrections / (count + x.shape[-1] / (_HUE_COST - 1))
    return jnp.where(problem.observed, problem.y, x + shared)
