"""The solver against the authors' outputs and against Algorithm 1 in plain NumPy."""

import numpy as np
import pytest

import arm_jax as aj
from benchmarks import textbook

LAMS = {"l21": 0.5, "l1": 0.1, "fro": 0.5}
# These are the shapes in the authors' files, so that all the tests share compiled programs.
TALL, WIDE = (60, 36), (20, 60)


def subspaces(shape, seed=0):
    m, n = shape
    data = aj.datasets.union_of_subspaces(
        seed, n_subspaces=3, dim=3, n_features=m, n_per_subspace=n // 3, noise=0.02
    )
    return np.asarray(data.X, float)


def assert_same(solution, expected, atol):
    assert int(solution.n_iter) == expected["n_iter"]
    for name in "ZJE":
        np.testing.assert_allclose(getattr(solution, name), expected[name], rtol=0, atol=atol)


@pytest.mark.parametrize("loss", LAMS)
@pytest.mark.parametrize("form", ["tall", "wide"])
def test_the_authors_outputs(form, loss, data_dir, x64):
    path = data_dir.parent / "reference" / f"{loss}_{form}.npz"
    if not path.exists():
        pytest.skip("needs the authors' outputs, in a folder `reference` beside ARM_JAX_DATA")
    expected = dict(np.load(path))
    numbers = {name: float(expected[name]) for name in ("lam", "mu0", "rho")}
    solution = aj.solve(expected["X"], loss=loss, dc_steps=1, reduce=False, **numbers)
    assert_same(solution, expected, 1e-9)
    objective = expected["objective"].ravel()
    np.testing.assert_allclose(solution.history.objective[: len(objective)], objective, rtol=1e-8)


@pytest.mark.parametrize("loss", LAMS)
@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_the_textbook_iteration(shape, loss, x64):
    X = subspaces(shape)
    solution = aj.solve(X, LAMS[loss], loss, dc_steps=1, reduce=False)
    assert_same(solution, textbook.algorithm_1(X, LAMS[loss], loss)._asdict(), 1e-8)


def test_the_exact_prox_is_the_limit_of_dc_steps(x64):
    X = subspaces(TALL)
    expected = textbook.algorithm_1(X, 0.5, dc_steps=200)
    assert_same(aj.solve(X, 0.5), expected._asdict(), 1e-8)


def test_the_row_space_changes_wide_data_little(x64):
    X = subspaces(WIDE)
    solution, expected = aj.solve(X, 0.5), textbook.algorithm_1(X, 0.5, dc_steps=200)
    assert solution.Z_reduced.shape == WIDE
    np.testing.assert_allclose(solution.Z, expected.Z, atol=3e-3)


def test_float32_follows_float64(x64):
    X = subspaces(WIDE)
    single, double = aj.solve(X.astype(np.float32), 0.5), aj.solve(X, 0.5)
    assert single.Z.dtype == single.E.dtype == single.history.objective.dtype == np.float32
    assert single.rank == double.rank
    np.testing.assert_allclose(single.J, double.J, atol=2e-4)
    np.testing.assert_allclose(single.objective, double.objective, rtol=1e-4)
