"""Penalties: each prox against a search for the minimum, and the user's own functions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import arm_jax as aj
from arm_jax import penalties

A = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)


def weighted_l1(weight):
    return penalties.from_prox(
        lambda A: weight * jnp.sum(A * jnp.sign(A)),
        lambda A, tau: jnp.sign(A) * jnp.maximum(abs(A) - weight * tau, 0),
    )


@pytest.mark.parametrize(
    "penalty",
    [
        penalties.l21(),
        penalties.huber(0.3),
        penalties.entrywise(),
        weighted_l1(2.0),
    ],
    ids=str,
)
def test_check_prox_accepts_and_passes(penalty):
    report = aj.check_prox(penalty, inputs=[A, 10 * A], taus=[0.2, 3.0])
    assert report and "forward derivative" not in report.skipped, report


def test_check_prox_finds_a_wrong_pair():
    wrong = penalties.from_prox(lambda A: jnp.sum(A * A), lambda A, tau: A / (1 + tau))
    assert "global minimum" in aj.check_prox(wrong, inputs=[A], taus=[1.0]).failed


def test_values(dtype):
    B, sigma = A.astype(dtype), np.linalg.svd(A, compute_uv=False)
    expected = [
        (penalties.l1(), abs(B).sum()),
        (penalties.l21(), np.linalg.norm(B, axis=0).sum()),
        (penalties.fro(), (B * B).sum()),
        (penalties.huber(0.5), optax.huber_loss(B, delta=0.5).sum()),
        (penalties.entrywise(), np.arctan(abs(B)).sum()),
        (penalties.spectral(), np.arctan(sigma).sum()),
    ]
    for penalty, value in expected:
        assert penalty(B) == pytest.approx(float(value), rel=1e-5)
        assert penalty(B).dtype == penalty.prox(B, 0.5).dtype == dtype


@pytest.mark.parametrize(
    "penalty", [penalties.huber(), penalties.l21(), penalties.spectral(), weighted_l1(2.0)], ids=str
)
def test_a_stack_is_its_matrices_one_by_one(penalty):
    stack, taus = np.multiply.outer(np.float32([[1, 2, 3], [4, 5, 6]]), A), np.float32([0.1, 1, 3])
    each = [[penalty.prox(B, tau) for B, tau in zip(row, taus, strict=True)] for row in stack]
    np.testing.assert_allclose(penalty.prox(stack, taus), each, atol=1e-5)
    Z, warm = penalty.warm_prox(stack, taus, penalty.warm_start(stack))
    np.testing.assert_allclose(Z, each, atol=1e-4)
    total = sum(float(penalty(B)) for row in each for B in row)
    assert (penalty(Z), penalty.value_and_rank(Z, warm)[0]) == pytest.approx(
        (total, total), rel=1e-4
    )


def test_a_function_on_many_entries_is_taken_in_parts():
    line, B = aj.surrogates.from_function(lambda s: s), np.linspace(-3, 3, 5000, dtype=np.float32)
    np.testing.assert_allclose(
        penalties.entrywise(line).prox(B, 1.0), aj.prox_l1(B, 1.0), atol=1e-5
    )


def test_parameters_are_leaves():
    huber = penalties.huber(0.5)
    assert repr(huber) == "huber(delta=0.5)" and jax.tree.leaves(huber) == [0.5]
    assert penalties.spectral().replace(scale=2.0).parameters == {"scale": 2.0}
    values = jax.vmap(lambda delta: penalties.huber(delta)(A))(np.float32([0.5, -1]))
    assert values[0] == pytest.approx(float(huber(A))) and np.isnan(values[1])


def test_own_functions_may_capture_traced_values():
    gradient = jax.grad(lambda weight: weighted_l1(weight).prox(abs(A) + 2, 0.5).sum())(1.0)
    assert gradient == pytest.approx(-0.5 * A.size)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: penalties.huber(0), "delta of huber must be positive"),
        (lambda: penalties.spectral("arctan"), "not a Surrogate"),
        (lambda: penalties.entrywise(aj.surrogates.truncated_nuclear()), "by their order"),
        (lambda: penalties.spectral().warm_prox(A, 1.0, ()), "warm does not belong"),
        (lambda: penalties.l21()(A[0]), "A must be 2-D"),
        (lambda: penalties.l1().prox(A, -1), "tau must be at least 0"),
        (lambda: penalties.from_prox(1, jnp.add), "value is 1"),
        (lambda: penalties.from_prox(jnp.abs, jnp.add)(A), "one number: sum it"),
        (lambda: penalties.from_prox(jnp.sum, lambda A, tau: A.T)(A), "a matrix like A"),
        (lambda: penalties.from_prox(np.linalg.norm, jnp.add)(A), "Write it with jax.numpy"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_stack_that_the_cores_share_comes_back_in_order(monkeypatch):
    stack, taus = np.multiply.outer(np.float32([[1], [2], [3]]), A), np.float32([[0.1], [1], [3]])
    expected = penalties.spectral().prox(stack, taus)
    monkeypatch.setattr("arm_jax.prox._penalty._MIN_SIZE_FOR_THREADS", 1)
    monkeypatch.setattr("arm_jax.prox._penalty.worker_count", lambda: 2)
    np.testing.assert_allclose(penalties.spectral().prox(stack, taus), expected, atol=1e-6)


def test_own_functions_run_at_full_matmul_precision():
    """By default, accelerators would round the factors of a float32 product."""
    seen = {}

    def value(Z):
        seen["value"] = jax.config.jax_default_matmul_precision
        return Z.sum()

    def prox(A, tau):
        seen["prox"] = jax.config.jax_default_matmul_precision
        return A - tau

    penalties.from_prox(value, prox).prox(A, 1.0)
    assert seen == {"value": "highest", "prox": "highest"}
