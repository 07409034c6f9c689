"""The calling convention and the edge cases that all five methods share."""

import functools

import jax
import numpy as np
import pytest

from arm_jax import baselines, clustering_error

LABELS = np.repeat(np.arange(3), 20)
METHODS = {
    "lrr": baselines.lrr,
    "ssc": functools.partial(baselines.ssc, affine=False, keep=1.0),
    "lrsc": baselines.lrsc,
    "sparse lrsc": functools.partial(baselines.lrsc, gamma=1.0),
    "lsa": functools.partial(baselines.lsa, dim=3),
    "scc": baselines.scc,
}


def independent_subspaces():
    random = np.random.default_rng(0)
    return np.hstack([random.normal(size=(15, 3)) @ random.normal(size=(3, 20)) for _ in range(3)])


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def test_independent_subspaces_are_recovered(method, dtype):
    result = method(independent_subspaces().astype(dtype), 3)
    np.testing.assert_array_equal(result.labels, LABELS)
    assert result.affinity.dtype == dtype
    np.testing.assert_allclose(result.affinity, result.affinity.T, rtol=1e-5, atol=1e-6)


def test_zero_and_repeated_samples(method, x64):
    X = independent_subspaces()
    X[:, 5], X[:, 21] = 0, X[:, 20]
    assert clustering_error(np.delete(LABELS, 5), np.delete(method(X, 3).labels, 5)) == 0


def test_one_cluster(method, x64):
    assert method(independent_subspaces(), 1).labels.tolist() == [0] * 60


@pytest.mark.parametrize("name", ["ssc", "lsa", "scc"])
def test_scale_free_methods_take_pixels_and_huge_values(name, x64):
    pixels = np.clip(128 + 20 * independent_subspaces(), 0, 255).astype(np.uint8)
    first, second = (METHODS[name](X, 3).affinity for X in (pixels, 2.0**600 * pixels))
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_new_shapes_and_numbers_share_a_program(method, x64, caplog):
    X = independent_subspaces()
    method(X, 3)
    with jax.log_compiles():
        method(0.5 * X[:13, :47], 2, key=5)
    assert "Compiling" not in caplog.text


def test_bad_input(method):
    X = independent_subspaces()
    with pytest.raises(ValueError, match="X must be finite"):
        method(X * np.nan, 3)
    with pytest.raises(ValueError, match="only 60 samples"):
        method(X, 61)
    with pytest.raises(ValueError, match="preset is 'cars'"):
        method(X, 3, preset="cars")
    with pytest.raises(TypeError, match="on the host"):
        jax.jit(lambda X: method(X, 3))(X)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lrr", {"lam": -1}, "lam must be positive"),
        ("lrr", {"lam": 1e-9}, "Raise lam"),
        ("ssc", {"alpha": 1}, "alpha must be greater than 1"),
        ("ssc", {"keep": 2}, "keep must be"),
        ("lrsc", {"tau": 1e-9}, "Raise tau"),
        ("lrsc", {"gamma": 0}, "gamma must be positive"),
        ("sparse lrsc", {"rho": 0.5}, "rho must be"),
        ("lsa", {"dim": 15, "neighbours": 20}, "smaller dim"),
        ("lsa", {"neighbours": 1}, "neighbours must be at least 2"),
        ("scc", {"dim": 15}, "smaller dim"),
    ],
)
def test_bad_settings(name, options, message, x64):
    with pytest.raises(ValueError, match=message):
        METHODS[name](independent_subspaces() / 100, 3, **options)


def test_scc_projects_on_the_leading_directions(x64):
    X = independent_subspaces()
    noisy = np.vstack([X, 1e-3 * np.random.default_rng(1).normal(size=(30, 60))])
    projected, whole = (baselines.scc(noisy, 3, project=project) for project in (True, False))
    np.testing.assert_array_equal(projected.labels, LABELS)
    assert not np.allclose(projected.affinity, whole.affinity, rtol=1e-3)
