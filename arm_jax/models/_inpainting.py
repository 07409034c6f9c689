"""Filling the gaps of a picture: first by smooth interpolation, then from similar patches.

Patches that look alike, stacked as the rows of a matrix, have a low rank. The second stage imposes
that by plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013), which replaces the prox of
a prior by a denoiser. This denoiser shrinks the singular values of each group of similar patches,
and averages the groups back into the picture.

Here a pixel's brightness is its mean over the channels, and its hue is what remains.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from arm_jax._core import (
    as_array,
    as_count,
    as_mask,
    as_real,
    check_fits,
    computed_once,
    conjugate_gradients,
    divide,
    is_sparse,
    namespace,
    norm,
    on_host,
    one_blas_thread,
    warn,
)
from arm_jax.models._observed import warn_of_empty_slices, with_gaps
from arm_jax.models._recovery import divide_by_peak
from arm_jax.models.splitting._continuation import Recovery
from arm_jax.prox import (
    ARCTAN,
    Number,
    Scalar,
    Surrogate,
    as_surrogate,
    spectral,
    stretched,
    unit_weight,
)
from arm_jax.solver import Model, Run, as_numbers, as_one_lane, run_model, unless_failed
from arm_jax.views import similar_patches

Picture = Float[Array, "rows columns channels"]
Mask = Bool[Array, "rows columns channels"]

# The noise levels that the denoiser assumes in the first and in the last step, as multiples of the
# standard deviation of the observed values.
_FIRST_LEVEL, _LAST_LEVEL = 0.4, 0.07
_RELAXATION = 1.8  # The factor of ADMM's over-relaxation, which here halves the steps needed.
# Fine detail is mostly brightness. So a change of hue costs this many times as much as one of
# brightness, which lets one observed colour of a pixel inform the others.
_HUE_COST = 30.0
# Hue varies far less than brightness, so the patches' threshold would erase it. It is magnified
# by this factor before the prox, and reduced again afterwards.
_HUE_GAIN = 2.0
# Conjugate gradients for the first estimate stop after this many steps, or once the residual has
# fallen to this share of its first size.
_SMOOTHING_STEPS, _SMOOTHING_REDUCTION = 500, 1e-4
# All groups of patches together take about 40 times the picture's memory. So they are denoised in
# this many batches, one after another.
_BATCHES = 32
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

    The result does not depend on the picture's units. Works under `jit`, `vmap` and `grad`.

    Args:
        image: Rows x columns, or rows x columns x channels: integers, or floats in any range.
        observed: A Boolean mask that is True where the picture is known, for each pixel or for
            each value. By default, the values that are not NaN.
        surrogate: The penalty on the singular values of each group of similar patches. A surrogate
            f is applied as c * f(sigma / c), where c is the step's threshold on the singular
            values, divided by the sharpness.
        sharpness: How far the surrogate departs from the nuclear norm, which a smooth surrogate
            approaches as the sharpness tends to zero.
        strength: A factor on the thresholds of the singular values. The nuclear norm does better
            with a smaller one.
        max_iter: The number of steps. The thresholds fall over them, and each step searches for
            similar patches again.
        progress: Show a progress bar. By default it appears after two seconds, outside `jit`.

    Returns:
        A `Recovery`, whose `x` has the shape of `image`, and its dtype if that is an integer one.
        Observed values are unchanged, and the others lie within their range.

    >>> stripes = np.zeros((27, 32, 3), np.uint8)
    >>> stripes[:, np.arange(32) % 4 >= 2] = 200
    >>> observed = np.ones((27, 32), bool)
    >>> observed[10:12, 8:12] = False
    >>> print(inpaint(stripes * observed[..., None], observed).x[10, 8:12, 0] > 100)
    [False False  True  True]
    """
    if is_sparse(image) and observed is None:
        image = with_gaps(image, "image")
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
    mask = as_mask(observed, image, values, "image", per_pixel=True)
    warn_of_empty_slices(mask, range(2, mask.ndim))
    cure = "Fill a part of it at a time."
    check_fits("The picture", values.shape, values.dtype, cure, _LIVE_COPIES, on_device=True)
    model = _Inpainter(
        as_surrogate(surrogate, values.dtype),
        **as_numbers(values.dtype, sharpness=sharpness, strength=strength, tol=0),
        max_iter=as_count(max_iter, "max_iter"),
    )
    with one_blas_thread():
        result = run_model(model, {"image": values, "observed": mask}, progress)
    if not is_integer:
        return result
    # Round to the image's integer type. Outside `jit` NumPy does that, since by default JAX would
    # cut 64-bit integers to 32 bits. The clip keeps the type's maximum from rounding up past it.
    x, given, mask = on_host((result.x, given, mask))
    xp, largest = namespace(x), np.nextafter(x.dtype.type(jnp.iinfo(given.dtype).max), 0)
    x = xp.where(mask, given, xp.minimum(x, largest).round().astype(given.dtype))
    return dataclasses.replace(result, x=x)


class InpaintingHistory(NamedTuple):
    """Root mean squares after each step, in standard deviations of the observed values."""

    residual: Float[Array, "..."]  # The estimate minus the denoiser's over-relaxed output.
    change: Float[Array, "..."]  # The difference between this estimate and the previous one.


class _Problem(NamedTuple):
    image: Float[Array, "rows columns ..."]  # The user's picture, in its own units.
    y: Picture  # The observed values, standardised by `mean` and `deviation`; zero in the gaps.
    observed: Mask
    mean: Float[Array, "1 1 channels"]
    deviation: Scalar

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        return self.observed.any()


class _State(NamedTuple):
    x: Picture
    multiplier: Picture  # ADMM's scaled multiplier, which is Y / mu.
    steps: Int[Array, ""]  # The number of steps taken so far.


class _Inpainter(Model[Recovery]):
    """Plug-and-play ADMM, which takes exactly max_iter steps at a falling noise level."""

    surrogate: Surrogate
    sharpness: Scalar
    strength: Scalar
    name = "inpaint"

    @jax.numpy_dtype_promotion("standard")
    def start(self, scaled: dict[str, Any]) -> tuple[_Problem, _State]:
        image, observed = scaled["image"], jnp.atleast_3d(scaled["observed"])
        y, peak = divide_by_peak(jnp.atleast_3d(image), observed)
        counts = observed.sum(axis=(0, 1), keepdims=True, dtype=y.dtype)
        # Each channel has its own mean. A channel without observed values gets the overall one.
        mean = divide(y.sum(axis=(0, 1), keepdims=True), counts, divide(y.sum(), counts.sum()))
        y = jnp.where(observed, y - mean, 0)
        deviation = divide(norm(y), jnp.sqrt(counts.sum()))
        problem = _Problem(image, divide(y, deviation), observed, mean * peak, deviation * peak)
        # `as_one_lane` is a `vmap` over a batch of one, which turns the `cond` in conjugate
        # gradients into a select. JAX could otherwise not take `grad` of `vmap` of this.
        x = as_one_lane(_smoothest)(problem.y, observed)
        return problem, _State(x, 0 * x, jnp.int32(0))

    @jax.numpy_dtype_promotion("standard")
    def step(self, problem: _Problem, state: _State) -> tuple[_State, InpaintingHistory]:
        fall = (_LAST_LEVEL / _FIRST_LEVEL) ** (1 / max(self.max_iter - 1, 1))
        level = self.strength * _FIRST_LEVEL * fall ** state.steps.astype(state.x.dtype)
        # The grid of patches is shifted in each step, so that its lines do not show in the result.
        view = similar_patches(state.x, shift=state.steps)
        target = _with_hue_times(_HUE_GAIN, state.x + state.multiplier)
        z = _with_hue_times(1 / _HUE_GAIN, self._denoised(target, view, level))
        z = state.x + _RELAXATION * (z - state.x)
        x = _nearest_that_agrees(z - state.multiplier, problem)
        # Lowering the level amounts to raising mu, so the scaled multiplier Y / mu falls with it.
        later = _State(x, (state.multiplier + x - z) * fall, state.steps + 1)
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
        """Shrink the singular values of each group of patches, and average the groups per pixel.

        A group's mean patch is subtracted before the prox, and added again afterwards.
        """
        groups, patches, values = jax.eval_shape(view, x).shape
        # This is about the largest singular value of a group that holds only noise of this level.
        threshold = level * (patches**0.5 + values**0.5)
        penalty = spectral(stretched(self.surrogate, threshold / self.sharpness))

        def add_batch(sums: tuple[Picture, Picture], batch: Any) -> tuple[Any, None]:
            # `batch` cuts patches out of a picture, so its transpose adds them back into one.
            stack, put_back = jax.vjp(batch, x)
            mean = stack.mean(axis=1, keepdims=True)
            stack = mean + penalty.prox(stack - mean, threshold * unit_weight(self.surrogate))
            ones, count = jax.vjp(batch, jnp.ones_like(sums[1]))
            return (sums[0] + put_back(stack)[0], sums[1] + count(ones)[0]), None

        # `view` cuts out the patches, and is a pytree of their corners. Some groups are repeated to
        # fill the last batch, which only gives them more weight in the average.
        shape = min(groups, _BATCHES), -(-groups // _BATCHES), patches, 2
        batches = jax.tree.map(lambda corners: jnp.resize(corners, shape), view)
        (total, counts), _ = jax.lax.scan(add_batch, (0 * x, 0 * x[..., :1]), batches)
        return total / counts


def _with_hue_times(factor: float, x: Float[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """Multiply by `factor` each pixel's deviation from its mean over the channels along `axis`."""
    channels = jnp.split(x, x.shape[axis], axis)  # XLA adds these faster than it reduces an axis.
    brightness = sum(channels) / len(channels)
    return brightness + factor * (x - brightness)


def _smoothest(y: Picture, observed: Mask) -> Picture:
    """Fill the gaps so as to minimise the squared gradient plus the squared Laplacian."""
    # With the channels first, neighbouring pixels are neighbours in memory.
    y, observed = jnp.moveaxis(y, -1, 0), jnp.moveaxis(observed, -1, 0)

    def laplacian(x: Float[Array, "channels rows columns"]) -> Array:
        """Minus the five-point Laplacian, with the border pixels repeated outside the picture."""
        padded = computed_once(jnp.pad(x, ((0, 0), (1, 1), (1, 1)), "edge"))
        vertical = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1]
        horizontal = padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2]
        return 4 * x - vertical - horizontal

    def gradient_in_gaps(x: Float[Array, "channels rows columns"]) -> Array:
        curvature = computed_once(laplacian(_with_hue_times(_HUE_COST, x, axis=0)))
        return jnp.where(observed, 0, laplacian(curvature) + curvature)

    # The objective is quadratic, so one Newton step in the missing values minimises it.
    slope = gradient_in_gaps(y)
    step = conjugate_gradients(gradient_in_gaps, slope, _SMOOTHING_STEPS, _SMOOTHING_REDUCTION)
    return jnp.moveaxis(y - step, 0, -1)


def _nearest_that_agrees(x: Picture, problem: _Problem) -> Picture:
    """Put the observed values into x, and move each pixel's missing channels along with them.

    A change d of one pixel's channels costs h |d|^2 - (h - 1) sum(d)^2 / channels, where h is
    `_HUE_COST`. The data fixes d in the observed channels. The cost is then least if each missing
    channel changes by `shared`, which is nearly the mean change of the observed ones.
    """
    corrections = jnp.where(problem.observed, problem.y - x, 0).sum(axis=-1, keepdims=True)
    count = problem.observed.sum(axis=-1, keepdims=True, dtype=x.dtype)
    shared = corrections / (count + x.shape[-1] / (_HUE_COST - 1))
    return jnp.where(problem.observed, problem.y, x + shared)
