"""Surrogates as pytrees, and ordinary and bad arguments of the proxes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from prox.strategies import SURROGATES, every_surrogate

import arm_jax as aj
from arm_jax import surrogates
from arm_jax.prox import BUILTIN

PROXES = [aj.prox_arctan, aj.prox_nuclear, aj.prox_l1, aj.prox_l21, aj.prox_fro]
A = np.array([[3.0, 1.0], [0.0, 2.0]], np.float32)


def test_jit_cannot_mistake_one_surrogate_for_another():
    structures = [jax.tree.structure(surrogate) for surrogate in SURROGATES.values()]
    assert [structures.count(each) for each in structures] == [1] * len(structures)


def test_every_public_surrogate_is_registered():
    assert set(BUILTIN) == set(surrogates.__all__) - {"Surrogate", "from_function", "graduated"}


@pytest.mark.parametrize("factory", BUILTIN.values(), ids=BUILTIN)
def test_repr_and_pickle_round_trip(factory):
    for copy in (eval(repr(factory()), dict(BUILTIN)), pickle.loads(pickle.dumps(factory()))):
        assert type(copy) is type(factory())
        np.testing.assert_equal(copy.parameters, factory().parameters)


@every_surrogate
def test_parameters_can_be_vmapped(surrogate):
    stacked = jax.tree.map(lambda leaf: np.stack([leaf] * 3), surrogate)
    batched = jax.vmap(lambda s: s.prox(A[0], 1.0), axis_size=3)
    assert jax.eval_shape(batched, stacked).shape == (3, 2)


@pytest.mark.parametrize("name", ["arctan", "weighted_nuclear"])
def test_vmap_gives_what_a_single_call_gives(name):
    surrogate = SURROGATES[name]
    variants = [jax.tree.map(lambda x, k=k: np.float32(k * x), surrogate) for k in (1.0, 0.6)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *variants)
    sigma, taus = np.geomspace(9, 0.1, 64, dtype=np.float32), np.float32([0.5, 2])
    batched = jax.vmap(lambda s, tau: s.prox(sigma, tau))(stacked, taus)
    expected = [each.prox(sigma, tau) for each, tau in zip(variants, taus, strict=True)]
    np.testing.assert_allclose(batched, expected, atol=1e-5)


@pytest.mark.parametrize("prox", PROXES)
def test_lists_and_integers(prox):
    for same in (A.tolist(), A.astype(np.uint8)):
        np.testing.assert_array_equal(prox(same, 1), prox(A, 1.0))


@pytest.mark.parametrize("prox", PROXES)
@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_non_finite_input_returns_and_warns(prox, value):
    with pytest.warns(RuntimeWarning, match="A holds NaN or inf"):
        assert not np.isfinite(prox([[value, 1.0], [0.0, 2.0]], 1.0)).all()


def test_under_vmap_a_non_finite_matrix_leaves_the_others_intact():
    good, bad = jax.jit(jax.vmap(lambda A: aj.prox_arctan(A, 1.0)))(np.stack([A, A + np.inf]))
    assert np.isnan(bad).all()
    np.testing.assert_allclose(good, aj.prox_arctan(A, 1.0), atol=1e-6)


@pytest.mark.parametrize("prox", PROXES)
@pytest.mark.parametrize("tau", [-1.0, np.nan])
def test_a_bad_traced_tau_gives_nan(prox, tau):
    assert np.isnan(jax.jit(prox)(A, tau)).all()


@pytest.mark.parametrize("prox", PROXES)
@pytest.mark.parametrize(
    "matrix, tau, error, message",
    [
        (A, -1.0, ValueError, "tau must be at least 0"),
        (A, np.nan, ValueError, "tau must be"),
        (A, [1.0, 2.0], ValueError, "tau must be one number"),
        (A, 1j, TypeError, "tau is complex"),
        (np.stack([A] * 3), [1.0, 2.0], ValueError, r"one for each matrix, of shape \(3,\)"),
        ([["a"]], 1.0, TypeError, "A has dtype"),
    ],
)
def test_bad_arguments_of_every_prox(prox, matrix, tau, error, message):
    with pytest.raises(error, match=message):
        prox(matrix, tau)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: aj.prox_arctan(A[0], 1.0), ValueError, "A must be 2-D"),
        (lambda: aj.prox_l21(A[:0], 1.0), ValueError, "A is empty"),
        (lambda: aj.arctan_rank(A[0]), ValueError, "Z must be 2-D"),
        (lambda: aj.prox_arctan(A, 1.0, dc_steps=0), ValueError, "dc_steps must be at least 1"),
        (lambda: aj.prox_spectral(A, 1.0, surrogates.arctan), TypeError, "not a Surrogate"),
        (lambda: surrogates.arctan(0.0), ValueError, "scale of arctan must be positive"),
        (lambda: surrogates.schatten(1.5), ValueError, "at most 1"),
        (lambda: surrogates.scad(gamma=1.0), ValueError, "greater than 1"),
        (lambda: surrogates.weighted_nuclear([]), ValueError, "non-empty vector"),
        (lambda: surrogates.nuclear().replace(p=1), TypeError, "no parameter 'p'"),
        (lambda: aj.prox_spectral(A, 1, surrogates.arctan([1, 2])), ValueError, "one number"),
        (lambda: surrogates.geman([1, 2])(A[0]), ValueError, "jax.vmap"),
        (lambda: surrogates.weighted_nuclear(A).prox(A[0], 1), ValueError, "one vector"),
        (
            lambda: surrogates.graduated(start=0.5),
            ValueError,
            "start of graduated must be at least",
        ),
        (lambda: surrogates.graduated(surrogates.graduated()), ValueError, "only once"),
        (lambda: surrogates.graduated(rate=[0.5, 0.9])(A[0]), ValueError, "one number"),
        (lambda: surrogates.from_function(3), TypeError, "must be a function"),
        (lambda: surrogates.from_function(lambda s: -s), ValueError, "must be increasing"),
        (lambda: surrogates.from_function(jnp.log), ValueError, "not finite at sigma = 0"),
        (lambda: surrogates.from_function(np.tanh), TypeError, "jax.numpy"),
        (lambda: surrogates.from_function(lambda s: min(s, 1)), TypeError, "jnp.where"),
        (lambda: surrogates.from_function(lambda s: s * A), ValueError, "one number"),
    ],
)
def test_other_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_function_must_increase_at_every_value_of_its_parameters():
    line = surrogates.from_function(lambda s, g: g * s, g=0.5)
    for holder in (line, aj.penalties.spectral(line), surrogates.graduated(line)):
        with pytest.raises(ValueError, match="increasing, but with g=-0.5 falls"):
            holder.replace(g=-0.5)
    status = jax.jit(lambda g: aj.solve(A, 1.0, surrogate=line.replace(g=g), max_iter=2).status)
    assert (status(0.5), status(-0.5)) == (aj.Status.MAX_ITER, aj.Status.INVALID_PARAMETER)


@pytest.mark.parametrize("name", ["truncated_nuclear", "weighted_nuclear"])
def test_singular_values_may_come_in_any_order(name):
    surrogate, order = SURROGATES[name], [2, 0, 3, 1]
    descending = np.float32([5, 3, 2, 0.5])
    for method in (surrogate, surrogate.slope, lambda sigma: surrogate.prox(sigma, 1.0)):
        np.testing.assert_array_equal(
            method(descending[order]), np.asarray(method(descending))[order]
        )
