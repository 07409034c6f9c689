"""`solve` as users call it: results, transformations, and unusual or bad input."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import arm_jax as aj

rng = np.random.default_rng(0)
X = np.hstack([rng.normal(size=(8, 2)) @ rng.normal(size=(2, 7)) for _ in range(2)])
X = (X + 0.01 * rng.normal(size=X.shape)).astype(np.float32)


@jax.jit
@jax.vmap
def solve_batch(X, lam, mu0, rho):
    return aj.solve(X, lam, mu0=mu0, rho=rho)


def test_the_result_describes_the_run():
    solution = aj.solve(X, 0.5)
    steps, history = int(solution.n_iter), np.array(solution.history)
    assert solution.status == aj.Status.CONVERGED
    assert solution.rank == 4
    assert history.shape == (6, 150)
    assert np.isfinite(history[:, :steps]).all() and np.isnan(history[:, steps:]).all()
    assert solution.history.change[steps - 1] < 1e-5 <= solution.history.change[3 : steps - 1].min()
    np.testing.assert_allclose(X @ solution.Z + solution.E, X, atol=1e-3)
    assert f"CONVERGED after {steps} steps" in repr(solution)
    assert len(repr(solution).splitlines()) == 3


def test_the_kkt_residual_exposes_a_frozen_iterate():
    steady, frozen = aj.solve(X, 0.5, rho=1, tol=0), aj.solve(X, 0.5, rho=100)
    assert (steady.history.mu == np.float32(1.7)).all()
    assert (steady.status, frozen.status) == (aj.Status.MAX_ITER, aj.Status.CONVERGED)
    assert frozen.objective > 1.2 * steady.objective
    assert frozen.kkt_residual > 0.1 > 0.01 > steady.kkt_residual


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_under_jit_a_status_carries_the_failure(bad):
    Xs = np.stack([X] * 4)
    Xs[1, 2, 3] = bad
    lam, mu0, rho = np.float32([[0.5, 0.5, -1, 0.5], [1.7] * 4, [1.05, 1.05, 1.05, 0.9]])
    batch = solve_batch(Xs, lam, mu0, rho)
    names = [aj.Status(code).name for code in batch.status.tolist()]
    assert names == ["CONVERGED", "NONFINITE", "INVALID_PARAMETER", "INVALID_PARAMETER"]
    assert batch.n_iter[1:].tolist() == [0, 0, 0]
    assert np.isnan(batch.Z[1:]).all() and "Solutions of shape (4,)" in repr(batch)
    np.testing.assert_allclose(batch.Z[0], aj.solve(X, 0.5).Z, atol=1e-4)


def test_overflow_is_not_silent():
    with pytest.warns(RuntimeWarning, match="NONFINITE.*scale"):
        assert aj.solve(1e30 * X, 0.5).status == aj.Status.NONFINITE


def test_new_numbers_do_not_recompile(traces):
    data, solve = X, functools.partial(aj.solve, max_iter=149)  # No other test compiles this.
    solve(data, 1.0)
    assert len(traces) == 1
    solve(2 * data, 3, mu0=np.float64(10), rho=jnp.float32(1.1), tol=0)
    solve(jnp.asarray(data), np.float32(0.1), surrogate=aj.surrogates.arctan(scale=2))
    solve(data.tolist(), jnp.asarray(0.3))
    assert len(traces) == 1


def test_wide_data_needs_no_n_by_n_matrix_and_one_beyond_memory_is_refused():
    solution = aj.solve(np.ones((1, 1_000_000), np.float32), 1.0, "l1", max_iter=1)
    with pytest.raises(MemoryError, match=r"4,000.0 GB.*basis @ solution.Z_reduced"):
        _ = solution.Z
    with pytest.raises(MemoryError, match="reduce=True"):
        aj.solve(solution.E, 1.0, reduce=False)


def test_a_progress_bar_changes_nothing(capsys):
    shown, silent = aj.solve(X, 0.5, progress=True), aj.solve(X, 0.5)
    assert f"{silent.n_iter}/150" in capsys.readouterr().err
    np.testing.assert_allclose(shown.Z, silent.Z, atol=1e-5)


def test_pixels_do_not_overflow():
    pixels = np.clip(128 + 40 * X, 0, 255).astype(np.uint8)
    expected = aj.solve(pixels.astype(np.float32), 0.01)
    np.testing.assert_array_equal(aj.solve(pixels, 0.01).Z, expected.Z)
    np.testing.assert_array_equal(aj.solve(pixels.tolist(), 0.01).Z, expected.Z)


def test_zero_and_duplicate_samples():
    data = X.copy()
    data[:, 0], data[:, 2] = 0, data[:, 1]
    Z = aj.solve(data, 0.5).Z
    np.testing.assert_allclose(Z[:, 0], 0, atol=1e-5)
    np.testing.assert_allclose(Z[:, 1], Z[:, 2], atol=1e-5)
    assert abs(Z[:, 1]).max() > 0.05


def test_all_zero_data():
    solution = aj.solve(0 * X, 0.5)
    assert solution.status == aj.Status.CONVERGED
    assert not solution.Z.any() and solution.kkt_residual == 0


def test_mu_never_overflows(dtype):
    solution = aj.solve(X.astype(dtype), 0.5, rho=3, tol=0, max_iter=2000)
    assert (solution.status, solution.n_iter) == (aj.Status.MAX_ITER, 2000)
    assert np.isfinite(solution.history).all()
    np.testing.assert_allclose(X.astype(dtype) @ solution.Z + solution.E, X, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": [[1, np.nan]]}, "X must be finite.*row 0, column 1"),
        ({"X": [[np.inf]]}, "X must be finite"),
        ({"X": np.zeros((3, 0))}, "X is empty"),
        ({"X": X + 1j}, "X is complex"),
        ({"X": X[0]}, "X must be 2-D"),
        ({"X": X[None]}, "X must be 2-D.*vmap"),
        ({"X": [[1, 2], [3]]}, "X is not an array of numbers.*load_file"),
        ({"lam": [[1, 2], [3]]}, r"lam is not an array of numbers.*equal length\.$"),
        ({"X": [["a"]]}, "X has dtype"),
        ({"lam": 0}, "lam must be positive"),
        ({"lam": np.nan}, "lam must be positive"),
        ({"lam": [1, 2]}, "lam must be one number.*sweep"),
        ({"mu0": -1}, "mu0 must be positive"),
        ({"rho": 0.99}, "rho must be at least 1"),
        ({"tol": -1}, "tol must be at least 0"),
        ({"loss": "l2"}, "loss is 'l2'.*'l21'"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
        ({"max_iter": 1.5}, "max_iter must be an integer"),
        ({"dc_steps": 0}, "dc_steps must be at least 1"),
        ({"surrogate": "arctan"}, "surrogate is 'arctan'"),
        ({"max_rank": 2, "reduce": False}, "max_rank"),
        ({"mesh": 2}, "mesh is 2"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        aj.solve(**{"X": X, "lam": 1.0} | change)


def test_solving_restores_the_blas_threads():
    aj.solve(X, 0.5)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        aj.solve(X, 0.5)
        assert threadpoolctl.threadpool_info() == before


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
import os, jax
before = dict(jax.config.values), dict(os.environ)
import arm_jax
assert (dict(jax.config.values), dict(os.environ)) == before
jax.config.update("jax_num_cpu_devices", 3)  # JAX refuses this once a backend runs.
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
