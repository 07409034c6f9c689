"""Properties of `alm_step` along real runs, in the paper's own n x n coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import arm_jax as aj

pytestmark = pytest.mark.usefixtures("x64")

NORMS = {
    "l1": lambda E: abs(E).sum(),
    "l21": lambda E: np.linalg.norm(E, axis=0).sum(),
    "fro": lambda E: (E * E).sum(),
}
CASES = [("l1", (9, 6)), ("l21", (5, 8)), ("fro", (9, 6)), ("l1", (1, 1))]
runs = given(
    seed=st.integers(0, 2**16),
    rank=st.integers(1, 6),
    lam=st.floats(0.01, 10),
    mu0=st.floats(0.1, 10),
    rho=st.floats(1, 1.3),
)


def iterates(loss, shape, seed, rank, lam, mu0, rho, steps=25):
    """X, then the state and the record after each step, starting from the initial state."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    problem, state = aj.alm_init(X, lam, loss, mu0=mu0, rho=rho, reduce=False)
    found, record = [], None
    for _ in range(steps):
        full = {name: problem.expand(getattr(state, name)) for name in ("Z", "J", "Y2")}
        full |= {name: problem.expand_error(getattr(state, name)) for name in ("E", "Y1")}
        found.append(jax.device_get((state._replace(**full), record)))
        state, record = aj.alm_step(problem, state)
    return X, found


def lagrangian(X, lam, loss, Z, J, E, Y1, Y2, mu, **_):
    first, second = X - X @ Z - E, J - Z
    penalties = np.arctan(np.linalg.svd(J, compute_uv=False)).sum() + lam * NORMS[loss](E)
    coupling = (Y1 * first).sum() + (Y2 * second).sum()
    return penalties + coupling + mu / 2 * ((first**2).sum() + (second**2).sum())


@pytest.mark.parametrize(("loss", "shape"), CASES)
@settings(max_examples=8)
@runs
def test_each_block_update_minimises_the_lagrangian(loss, shape, seed, rank, lam, mu0, rho):
    X, found = iterates(loss, shape, seed, rank, lam, mu0, rho, steps=8)
    rng = np.random.default_rng(seed)
    for (before, _), (after, _) in zip(found, found[1:], strict=False):
        point = before._asdict()
        for block in "ZJE":
            point[block] = best = getattr(after, block)
            lowest = lagrangian(X, lam, loss, **point)
            rivals = [best + size * rng.normal(size=best.shape) for size in np.logspace(-5, 0, 6)]
            rivals += [best * factor for factor in (0, 0.999, 1.001)] + [getattr(before, block)]
            for rival in rivals:
                value = lagrangian(X, lam, loss, **point | {block: rival})
                assert lowest <= value + 1e-11 * max(1, abs(value))


@pytest.mark.parametrize(("loss", "shape"), CASES)
@settings(max_examples=8)
@runs
def test_the_multipliers_are_bounded_as_in_lemma_3_1(loss, shape, seed, rank, lam, mu0, rho):
    _, found = iterates(loss, shape, seed, rank, lam, mu0, rho)
    for state, _ in found:
        assert np.linalg.norm(state.Y2, 2) <= 1 + 1e-8  # The largest slope of arctan.
        if loss == "l1":
            assert abs(state.Y1).max() <= lam + 1e-8
        elif loss == "l21":
            assert np.linalg.norm(state.Y1, axis=0).max() <= lam + 1e-8
        else:
            np.testing.assert_allclose(state.Y1, 2 * lam * state.E, atol=1e-8)


@pytest.mark.parametrize(("loss", "shape"), CASES[:3])
def test_the_record_measures_the_new_state(loss, shape):
    X, found = iterates(loss, shape, seed=0, rank=3, lam=0.3, mu0=1.7, rho=1.1, steps=6)
    (before, _), (state, record) = found[-2:]
    sigma = np.linalg.svd(state.J, compute_uv=False)
    expected = aj.History(
        objective=np.arctan(sigma).sum() + 0.3 * NORMS[loss](X - X @ state.Z),
        data_residual=np.linalg.norm(X - X @ state.Z - state.E),
        split_residual=np.linalg.norm(state.J - state.Z),
        rank=(sigma > 1e-10).sum(),
        mu=1.7 * 1.1**4,
        change=np.linalg.norm(state.Z - before.Z) / np.linalg.norm(before.Z),
    )
    np.testing.assert_allclose(record, expected, rtol=1e-9)


def test_solve_is_a_loop_over_alm_step():
    X = np.random.default_rng(0).normal(size=(5, 8))
    problem, state = aj.alm_init(X, 0.4)
    state, records = jax.lax.scan(lambda s, _: aj.alm_step(problem, s), state, length=12)
    solution = aj.solve(X, 0.4, max_iter=12)
    np.testing.assert_allclose(solution.Z, problem.expand(state.Z), atol=1e-12)
    np.testing.assert_allclose(jnp.stack(solution.history), jnp.stack(records), atol=1e-12)
