"""Changing the units of the input and of the parameters changes only the units of the prox."""

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from prox.strategies import SURROGATES, WIDE, seeds

import arm_jax as aj
from arm_jax import penalties

# When the input is multiplied by a unit, tau is multiplied by this power of it, and the named
# parameter by the unit itself.
UNITS = {
    **dict.fromkeys(["l1", "l21", "nuclear", "truncated_nuclear", "weighted_nuclear"], (1, None)),
    **dict.fromkeys(["arctan", "log_det", "geman", "laplace"], (2, "scale")),
    **dict.fromkeys(["mcp", "scad"], (0, "threshold")),
    "fro": (0, None),
    "huber": (0, "delta"),
    "capped_l1": (1, "cap"),
    "schatten": (1.5, None),
    "rank": (2, None),
    "from_function": (2, "w"),
}
PENALTIES = {name: penalties.spectral(surrogate) for name, surrogate in SURROGATES.items()}
PENALTIES |= {name: getattr(penalties, name)() for name in ("l1", "l21", "fro", "huber")}


@pytest.mark.parametrize("name", PENALTIES)
@settings(max_examples=12)
@given(seed=seeds, tau=st.floats(0.05, 5), reach=st.floats(-1, 1))
@example(seed=0, tau=0.7, reach=1)
@example(seed=0, tau=0.7, reach=-1)
def test_scale_equivariance_over_the_range_of_float32(name, seed, tau, reach):
    (power, parameter), penalty = UNITS[name], PENALTIES[name]
    A = np.random.default_rng(seed).normal(size=WIDE).astype(np.float32)
    expected = np.asarray(penalty.prox(A, tau))
    assume(np.allclose(penalty.prox(A, 1.001 * tau), penalty.prox(A, 0.999 * tau), atol=0.05))
    unit = 10.0 ** (30 * reach / max(power, 1))  # Then tau is within 10 ** ±30 too.
    if parameter:
        penalty = penalty.replace(**{parameter: unit * penalty.parameters[parameter]})
    found = penalty.prox(A * np.float32(unit), tau * unit**power)
    np.testing.assert_allclose(np.asarray(found, float) / unit, expected, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-25, 1e20])
def test_lengths_whose_squares_leave_float32(unit):
    column = np.float32([[3 * unit], [4 * unit]])
    np.testing.assert_allclose(aj.prox_l21(column, unit), 0.8 * column, rtol=1e-6)
    assert penalties.l21()(column).item() == pytest.approx(5 * unit, rel=1e-6, abs=0)
    Z = np.float32([[1, 1, 0], [1, 2, 0], [0, 0, 1]])
    np.testing.assert_allclose(aj.affinity(Z * np.float32(unit)), aj.affinity(Z), atol=1e-5)
    np.testing.assert_array_equal(aj.spectral_clustering(Z * np.float32(unit), 2), [0, 0, 1])
