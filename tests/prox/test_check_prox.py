"""`check_prox` accepts right pairs, and names what is wrong with others."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj

ONE_SHAPE = [np.diag([1.0, 1, 2, 3]), np.zeros((4, 4)), np.arange(16.0).reshape(4, 4) / 7 - 1]


def l1(Z):
    return abs(Z).sum()


def nuclear_norm(Z):
    return jnp.linalg.svd(Z, compute_uv=False).sum()


def test_passes_arctan_without_changing_the_precision():
    report = aj.check_prox(aj.arctan_rank, aj.prox_arctan)
    assert report, report
    assert not report.skipped and min(report.counts.values()) > 50
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize(
    "penalty, prox",
    [
        (l1, aj.prox_l1),
        (lambda Z: (Z**2).sum(), aj.prox_fro),
        (lambda Z: jnp.where(abs(Z).max() <= 1, 0, jnp.inf), lambda A, _: jnp.clip(A, -1, 1)),
        (jnp.count_nonzero, lambda A, tau: jnp.where(2 * tau < A * A, A, 0)),
    ],
    ids=["l1", "fro", "a constraint", "l0"],
)
def test_passes_other_right_pairs(penalty, prox):
    report = aj.check_prox(penalty, prox, inputs=ONE_SHAPE)
    assert report, report


def test_a_constraint_that_random_matrices_break_is_spectral_only_if_it_ignores_rotations():
    def hollow(Z):
        return jnp.where(jnp.diagonal(Z).any(), jnp.inf, l1(Z))

    def shrink(A, tau):
        return jnp.fill_diagonal(aj.prox_l1(A, tau), 0, inplace=False)

    report = aj.check_prox(hollow, shrink, inputs=ONE_SHAPE)
    assert report and "von Neumann" in report.skipped, report

    def rank_one(Z):
        return 0.0 if np.linalg.matrix_rank(np.asarray(Z), 1e-9) <= 1 else np.inf

    def first_row(A, tau):
        return np.asarray(A) * (np.arange(len(A)) == 0)[:, None]

    assert "von Neumann" in aj.check_prox(rank_one, first_row, inputs=ONE_SHAPE, taus=[1]).failed


def test_jumps_and_kinks_raise_no_false_alarm():
    surrogate = aj.surrogates.truncated_nuclear()
    report = aj.check_prox(
        functools.partial(aj.spectral_penalty, surrogate=surrogate),
        functools.partial(aj.prox_spectral, surrogate=surrogate),
        inputs=[np.eye(4), *ONE_SHAPE],
        taus=[0.1, 0.5, 1, 2],
    )
    assert report, report


def test_a_new_parameter_needs_no_program_and_complex_inputs_pass(programs, capsys):
    own = aj.surrogates.from_function(lambda s, g: s / (s + g), g=0.5)
    inputs = [A * np.exp(1j * np.arange(16).reshape(4, 4) ** 2) for A in ONE_SHAPE]
    report = aj.check_prox(own, inputs=inputs, progress=True)
    assert report and not report.skipped and "22/22" in capsys.readouterr().err, report
    own = own.replace(g=2.0)
    programs.clear()
    assert aj.check_prox(own, inputs=inputs) and programs == []


def test_catches_a_prox_that_takes_real_and_imaginary_parts_apart():
    def apart(A, tau):
        return jax.lax.complex(aj.prox_l1(A.real, tau), aj.prox_l1(A.imag, tau))

    inputs = [ONE_SHAPE[2] * (1 + 2j)]
    assert aj.check_prox(l1, aj.prox_l1, inputs=inputs)
    assert aj.check_prox(l1, apart, inputs=inputs).failed == ("global minimum", "optimality")


def test_a_prox_without_a_reverse_derivative_still_has_its_forward_one_checked():
    def looped(A, tau):
        return jax.lax.while_loop(
            lambda x: x[0] < 1, lambda x: (x[0] + 1, aj.prox_l1(x[1], tau)), (0, A)
        )[1]

    assert aj.check_prox(l1, looped, inputs=ONE_SHAPE[2:], taus=1).failed == ("reverse derivative",)


def test_catches_the_misprinted_l1_rule():
    def misprinted(A, tau):
        return jnp.where(abs(A) < tau, A - tau * jnp.sign(A), 0)

    report = aj.check_prox(l1, misprinted, inputs=ONE_SHAPE)
    assert not report and set(report.failed) == {"global minimum", "optimality"}
    assert "von Neumann" in report.skipped
    assert "FAILED" in repr(report) and "inputs[0], tau = 0.001" in repr(report)


def test_catches_dc_stuck_in_the_worse_minimum(x64):
    dc = functools.partial(aj.prox_arctan, dc_steps=500)
    report = aj.check_prox(aj.arctan_rank, lambda A, tau: np.asarray(dc(A, tau)), taus=[5, 40])
    assert report.failed == ("global minimum",)  # It is a local minimum, so optimality holds.
    _, _, A, tau, _ = report.failures[0]
    assert abs(dc(A, tau) - aj.prox_arctan(A, tau)).max() > 0.1
    assert set(report.skipped) == {"forward derivative", "reverse derivative"}


def test_catches_the_nan_of_a_plain_svd():
    def plain(A, tau):
        U, s, Vt = jnp.linalg.svd(A, full_matrices=False)
        return U * jnp.maximum(s - tau, 0)[None] @ Vt

    report = aj.check_prox(nuclear_norm, plain, inputs=ONE_SHAPE[:1], taus=0.3)
    assert report.failed == ("forward derivative", "reverse derivative")


def test_catches_a_wrong_derivative_in_tau():
    def prox(A, tau):
        return aj.prox_l1(A, jax.lax.stop_gradient(tau))

    report = aj.check_prox(l1, prox, inputs=ONE_SHAPE, taus=0.3)
    assert report.failed == ("forward derivative", "reverse derivative")
    assert report.failures[0].detail.startswith("in tau")


def test_catches_a_wrong_penalty_gradient():
    def penalty(Z):
        return (Z * jax.lax.stop_gradient(Z)).sum()

    assert "penalty gradient" in aj.check_prox(penalty, aj.prox_fro, inputs=ONE_SHAPE).failed


def test_catches_wrong_singular_vectors_in_numpy_code():
    def transposed(A, tau):
        U, s, Vt = np.linalg.svd(A)
        return U * np.maximum(s - tau, 0) @ Vt.T

    report = aj.check_prox(lambda Z: np.linalg.norm(Z, "nuc"), transposed, inputs=ONE_SHAPE[2:])
    assert "von Neumann" in report.failed and "optimality" in report.skipped


@pytest.mark.parametrize("prox", [lambda A, tau: A / 0, lambda A, tau: A[0]])
def test_catches_a_malformed_result(prox):
    assert aj.check_prox(l1, prox, inputs=ONE_SHAPE).failed == ("finite",)


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"prox": None}, TypeError, "prox is None"),
        ({"penalty": aj.surrogates.nuclear()}, ValueError, "spectral_penalty"),
        ({"inputs": []}, ValueError, "nothing would be checked"),
        ({"inputs": np.eye(2)}, ValueError, r"inputs\[0\] must be 2-D"),
        ({"taus": [-1]}, ValueError, "taus must be positive"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        aj.check_prox(**{"penalty": l1, "prox": aj.prox_l1, **changes})
