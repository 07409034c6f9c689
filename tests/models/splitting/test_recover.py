"""`recover`, on planted data. tests/solver/test_contract.py covers `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj
from arm_jax.models._held_out import held_out_like_gaps

rng = np.random.default_rng(0)
L = np.float32(rng.normal(size=(24, 2)) @ rng.normal(size=(2, 30)))
SEEN = rng.random(L.shape) < 0.6
Y = np.where(SEEN, L, np.nan)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_damped_tones_are_recovered_across_a_long_gap():
    t = np.arange(160)
    tones = np.complex64(np.exp(np.outer(t, [-0.01 + 0.7j, -0.002 + 1.9j, -2.5j])).sum(axis=1))
    seen = (np.random.default_rng(1).random(160) < 0.3) & ((t < 60) | (t > 90))
    assert error(aj.recover(np.where(seen, tones, np.nan), sharpness=0.5).x, tones) < 1e-4


@pytest.mark.parametrize("unit", [1, 1e-20, 1e20])
def test_a_matrix_is_recovered_in_any_units_and_keeps_its_entries(unit):
    y = Y * np.float32(unit)
    found = aj.recover(y)
    assert found.x.dtype == np.float32 and error(found.x / np.float32(unit), L) < 2e-3
    np.testing.assert_array_equal(np.asarray(found.x)[SEEN], y[SEEN])


def test_new_data_and_numbers_do_not_recompile(programs):
    aj.recover(Y)
    programs.clear()
    aj.recover(Y[::-1], noise=0.1, surrogate=aj.surrogates.arctan(2.0))
    assert programs == []


@pytest.mark.parametrize("value", [0, 7])
def test_constant_data_is_filled_with_its_value(value):
    np.testing.assert_allclose(aj.recover(0 * Y + value).x, value, rtol=2e-3)


def test_each_entry_may_have_its_own_noise():
    levels = np.where(np.arange(24)[:, None] % 2, np.float32(1), 0.02) + 0 * Y
    y = Y + levels * np.random.default_rng(1).normal(size=L.shape).astype(np.float32)
    exact, common, own = (
        error(aj.recover(y, noise=noise, sharpness=0.5).x[::2], L[::2])
        for noise in (0, 0.7, levels)
    )
    assert own < min(exact, common) / 2


def test_smoothness_fills_whole_columns_and_bounds_hold():
    wave = np.float32(np.outer(abs(L[:, 0]), np.maximum(np.sin(np.arange(30) / 4), 0)))
    y = np.where(SEEN & (np.arange(30) != 3), wave, np.nan)
    with pytest.warns(RuntimeWarning, match="Slice 3 along axis 1 has no observed entry"):
        plain = aj.recover(y).x
    found = aj.recover(y, smooth=1, bounds=(0, None)).x
    assert found.min() == 0 and error(found, wave) < 0.06 and error(plain, wave) > 0.15
    with pytest.warns(RuntimeWarning, match="outside bounds"):
        assert aj.recover(y, smooth=1, bounds=(0, 1), sharpness=0.5).x.max() == 1


def test_any_linear_measurement_and_the_norm_of_a_view_does_not_matter():
    A = np.random.default_rng(1).normal(size=(300, L.size)).astype(np.float32)

    def measure(x):
        return A @ x.ravel()

    found = aj.recover(measure(L), [lambda x: 1e4 * x.T], measure=measure, start=0 * L)
    assert error(found.x, L) < 5e-3


def test_the_search_can_be_traced():
    assert jax.eval_shape(jax.grad(lambda y: aj.recover(y).x.sum()), Y).shape == Y.shape


def test_held_out_entries_take_the_pattern_of_the_gaps():
    rows = np.broadcast_to(np.random.default_rng(0).random((24, 1)) < 0.6, L.shape)
    hidden = np.asarray(held_out_like_gaps(rows, fallback=rows & SEEN))
    assert (hidden == hidden[:, :1]).all() and 0 < hidden.sum() <= 0.2 * rows.sum()
    assert not (hidden & ~rows).any()
    np.testing.assert_array_equal(held_out_like_gaps(rows | True, fallback=SEEN), SEEN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": 2}, "smooth is 2"),
        ({"views": []}, "views is empty"),
        ({"views": [None, jnp.exp]}, r"views\[1\]: the view is not affine"),
        ({"measure": jnp.ravel}, "measure needs start"),
        ({"measure": jnp.ravel, "start": L}, r"measure\(start\) has shape"),
        ({"start": L.T}, "start has shape"),
        ({"bounds": 0}, "Pass a pair"),
        ({"bounds": (1, 0)}, "low must be at most high"),
        ({"noise": -1}, "noise must be at least 0"),
        ({"noise": np.ones(5)}, "broadcast to y's shape"),
        ({"sharpness": 0}, "sharpness must be positive"),
        ({"observed": 0 * SEEN}, "No entry of y is observed"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aj.recover(Y, **options)
