"""The prox of singular values, against searches and against PyProximal."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from prox.strategies import SURROGATES, every_surrogate, seeds, spectra, taus, varied

import arm_jax as aj
from arm_jax import surrogates

SIZE = 64  # One length, so that each prox compiles once.


def objective(surrogate, x, a, tau):
    return tau * np.asarray(surrogate(x)) + (x - a) ** 2 / 2


def brute_force(surrogate, a, tau):
    """Return the lowest objective on a grid over [0, a], refined around its best point."""
    steps = np.linspace(0, 1, 401)[:, None]
    low, high, best = 0 * a, a, np.inf
    for _ in range(4):
        x = low + (high - low) * steps
        values = objective(surrogate, x, a, tau)
        best, width = np.minimum(best, values.min(axis=0)), (high - low) / 400
        centre = x[values.argmin(axis=0), np.arange(len(a))]
        low, high = np.maximum(centre - width, 0), centre + width
    return best


def inputs(rng, tau):
    """Draw descending values, many of them near tau or sqrt(tau), where thresholds lie."""
    around = np.repeat([tau, tau**0.5, 1, 1], SIZE // 4) * 10 ** rng.uniform(-1, 1, SIZE)
    return np.sort([*around[:-5], 0, 1, tau, 1e-4, 1e3])[::-1].copy()


def assert_globally_minimal(surrogate, a, tau, dtype):
    a, tau = a.astype(dtype), dtype(tau)
    x = surrogate.prox(a, tau)
    assert x.dtype == dtype
    x, a, tau = np.asarray(x, float), a.astype(float), float(tau)
    best = brute_force(surrogate, a, tau)
    rounding = 8 * np.finfo(dtype).eps * best  # Objectives reach 1e7, with a last digit of 2e-9.
    allowed = np.maximum(1e-9, rounding)
    assert np.all(objective(surrogate, x, a, tau) - best <= allowed)


@every_surrogate
@given(seeds, taus)
def test_no_search_beats_the_prox(surrogate, dtype, seed, tau):
    rng = np.random.default_rng(seed)
    surrogate = varied(surrogate, rng)
    # Falling weights couple the values, so a search for each value alone would be wrong for them.
    if not surrogate.by_position or not np.any(np.diff(surrogate.slope(np.ones(SIZE))) < 0):
        assert_globally_minimal(surrogate, inputs(rng, tau), tau, dtype)


@pytest.mark.parametrize("tau", [1.0, 1.5, 8 / 27**0.5, 1.55, 1.6, 1.7, 1.8, 2.0, 3.0])
def test_arctan_where_convexity_is_lost(x64, tau):
    triple_root = 3**-0.5 + 0.75 * tau
    a = np.concatenate([[triple_root], np.linspace(1.2, 3, SIZE - 1)])
    assert_globally_minimal(surrogates.arctan(), a, tau, np.float64)


@pytest.mark.parametrize(
    "f",
    [
        jnp.sqrt,
        lambda s: jnp.tanh(s) + jnp.tanh(2 * (s - 4)) + jnp.tanh(s - 9) + 2,
        lambda s: jnp.maximum(s, 3 * s - 2),
        lambda s: jnp.where(s > 0, 1 + s / 10, 0),
    ],
    ids=["steep", "staircase", "convex kink", "jump at zero"],
)
def test_from_function_on_awkward_functions(x64, f):
    surrogate, rng = surrogates.from_function(f), np.random.default_rng(0)
    for tau in np.geomspace(1e-3, 1e3, 13):
        assert_globally_minimal(surrogate, inputs(rng, tau), tau, np.float64)


@given(spectra(4), seeds, taus)
def test_weights_in_any_order(x64, a, seed, tau):
    """The minimiser is constant on runs of neighbours, so try every way to form the runs."""
    weights = np.random.default_rng(seed).uniform(0, 2, 4)
    candidates = []
    for cuts in itertools.product([False, True], repeat=3):
        runs = np.split(a - tau * weights, np.flatnonzero(cuts) + 1)
        x = np.concatenate([np.full(len(run), max(run.mean(), 0)) for run in runs])
        candidates.append(np.sort(x)[::-1])
    best = min(candidates, key=lambda x: tau * weights @ x + np.sum((x - a) ** 2) / 2)
    np.testing.assert_allclose(surrogates.weighted_nuclear(weights).prox(a, tau), best, atol=1e-7)


@pytest.mark.parametrize("name", ["log_det", "geman", "laplace"])
@pytest.mark.parametrize("gamma", [0.5, 2.0])
def test_agrees_with_pyproximal(x64, name, gamma):
    pyproximal = pytest.importorskip("pyproximal")
    theirs, scale, factor = {
        "log_det": (pyproximal.Log(1.0, gamma), 1 / gamma, 1 / np.log1p(gamma)),
        "geman": (pyproximal.Geman(1.0, gamma), gamma, 1),
        "laplace": (pyproximal.ETP(1.0, gamma), 1 / gamma, -1 / np.expm1(-gamma)),
    }[name]
    ours, a = SURROGATES[name].replace(scale=scale), np.geomspace(50, 0.013, SIZE)
    for tau in (0.01, 0.3, 2.0, 30.0):
        np.testing.assert_allclose(ours.prox(a, tau * factor), theirs.prox(a, tau), atol=1e-7)


@every_surrogate
def test_extremes(surrogate, dtype):
    a = np.geomspace(np.finfo(dtype).max / 1e3, np.finfo(dtype).tiny ** 0.9, SIZE).astype(dtype)
    np.testing.assert_allclose(surrogate.prox(a, 0.0), a, rtol=1e-6)
    for tau in (1e-30, 1.0, 1e20):
        x = np.asarray(surrogate.prox(a, tau))
        assert np.all((x >= 0) & (x <= a)) and np.all(np.diff(x) <= 0)
        np.testing.assert_allclose(x[0], a[0], rtol=1e-6)


@given(spectra(4), taus)
def test_dc_descends_and_is_exact_where_convex(x64, a, tau):
    arctan = surrogates.arctan()
    ends = [np.diag(aj.prox_arctan(np.diag(a), tau, dc_steps=k)) for k in (1, 300)]
    np.testing.assert_allclose(ends[0], np.maximum(a - tau / (1 + a * a), 0), atol=1e-12)
    exact = np.asarray(arctan.prox(a, tau))
    values = [objective(arctan, x, a, tau) for x in (a, *ends, exact)]
    assert np.all(np.diff(values, axis=0) <= 1e-10)
    if tau < 1.4:
        np.testing.assert_allclose(ends[-1], exact, atol=1e-9)


def test_dc_can_stop_in_the_worse_minimum(x64):
    A, tau = [[3.3]], 4.6
    stuck = aj.prox_arctan(A, tau, dc_steps=300).item()
    assert stuck > 2 and abs(stuck - 3.3 + tau / (1 + stuck**2)) < 1e-12
    assert tau * np.arctan(stuck) + (stuck - 3.3) ** 2 / 2 > 3.3**2 / 2
    assert aj.prox_arctan(A, tau).item() == 0
