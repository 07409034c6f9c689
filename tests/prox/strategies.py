"""Inputs for the property tests, and the surrogates that they run on."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

from arm_jax import surrogates
from arm_jax.prox import BUILTIN

SURROGATES = {name: factory() for name, factory in BUILTIN.items()}
SURROGATES["from_function"] = surrogates.from_function(lambda s, w: jnp.tanh(s / w), w=1.0)

every_surrogate = pytest.mark.parametrize("surrogate", SURROGATES.values(), ids=SURROGATES)

TALL, WIDE = (6, 4), (4, 6)

seeds = st.integers(0, 2**32 - 1)
taus = st.floats(-3, 3).map(lambda power: 10.0**power)


def varied(surrogate, rng):
    """Scale each parameter of the surrogate at random, wherever that leaves it in its range."""
    for name, value in surrogate.parameters.items():
        scaled = value * 10 ** rng.uniform(-1, 1, np.shape(value))
        if np.all(surrogate.ranges[name].holds(scaled)):
            surrogate = surrogate.replace(**{name: scaled})
    return surrogate


def gaussian(rng, shape, dtype=float):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values


def orthogonal(rng, n, dtype=float):
    """Draw a random orthogonal matrix, or a unitary one if `dtype` is complex."""
    Q, R = np.linalg.qr(gaussian(rng, (n, n), dtype))
    return Q * np.sign(np.diag(R))


def with_spectrum(rng, shape, sigma, dtype=float):
    (m, n), r = shape, len(sigma)
    return (orthogonal(rng, m, dtype)[:, :r] * sigma @ orthogonal(rng, n, dtype)[:r]).astype(dtype)


def spectra(size):
    """A strategy for descending singular values, among which ties and zeros are frequent."""
    value = st.sampled_from([0.0, 1.0, 2.5]) | st.floats(-2, 2).map(lambda power: 10.0**power)
    return st.lists(value, min_size=size, max_size=size).map(lambda s: np.sort(s)[::-1])


def matrices(shape, dtype=float):
    return st.builds(
        with_spectrum,
        seeds.map(np.random.default_rng),
        st.just(shape),
        spectra(min(shape)),
        st.just(dtype),
    )


def singular_values(A):
    """Compute A's singular values in float64, with zero for those at its dtype's rounding level."""
    sigma = np.linalg.svd(np.asarray(A, np.result_type(A.dtype, float)), compute_uv=False)
    return np.where(sigma <= 8 * np.finfo(A.dtype).eps * sigma[..., :1], 0, sigma)
