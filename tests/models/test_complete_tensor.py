"""`complete_tensor` on a tensor of known rank, and on real sensor data."""

import numpy as np
import pytest

import arm_jax as aj

rng = np.random.default_rng(0)
T = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(side, 2)) for side in (12, 10, 10)))
SEEN = rng.random(T.shape) < 0.4


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_scattered_gaps_and_whole_fibres_are_filled(unit):
    seen = SEEN.copy()
    seen[3, 4] = seen[7, 1] = False
    result = aj.complete_tensor(np.where(seen, unit * T, np.nan))
    np.testing.assert_allclose(result.low_rank / unit, T, atol=0.01)
    assert result.ranks.tolist() == [2, 2, 2] and "12 x 10 x 10" in repr(result)


def test_noise_is_left_out():
    noisy = T + np.random.default_rng(1).normal(0, 0.1, T.shape)
    exact, loose = (aj.complete_tensor(noisy, SEEN, noise=x).low_rank for x in (0, 0.09))
    assert np.std(loose - T) < 0.7 * np.std(exact - T)


def test_an_empty_slice_and_a_matrix_are_named():
    with pytest.warns(RuntimeWarning, match="Slice 5 along axis 1 has no observed"):
        aj.complete_tensor(T, SEEN & (np.arange(10) != 5)[:, None])
    with pytest.raises(ValueError, match="use complete"):
        aj.complete_tensor(T[0])


def test_real_sensors_with_missing_days(data_dir):
    data = np.load(data_dir / "tensors" / "birmingham.npz")
    values, kept = data["values"], data["days_10"]
    found = aj.complete_tensor(np.where(kept, values, np.nan)).low_rank
    assert np.mean((found - values)[~kept & ~np.isnan(values)] ** 2) < 23.26**2
