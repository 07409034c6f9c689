"""Each view against its definition in NumPy, on sides that do not divide evenly."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

from arm_jax import views

T = np.random.default_rng(0).normal(size=(5, 7, 3)).astype(np.float32)


def test_unfolding_and_differences():
    np.testing.assert_array_equal(views.unfolding(-2)(T)[4], T[:, 4].ravel())
    np.testing.assert_array_equal(views.differences(1)(T), T[:, 1:] - T[:, :-1])


def test_hankel_stacks_the_leading_axes():
    signals = T[:, :, 0]
    expected = [scipy.linalg.hankel(x[:3], x[2:]) for x in signals]
    np.testing.assert_array_equal(views.hankel(3)(signals), expected)


@pytest.mark.parametrize(("name", "transform"), [("dft", scipy.fft.fft), ("dct", scipy.fft.dct)])
def test_tubal_is_an_orthonormal_transform_of_the_tubes(name, transform):
    expected = transform(T, axis=1, norm="ortho").swapaxes(0, 1)
    np.testing.assert_allclose(views.tubal(1, name)(T), expected, atol=1e-5)


@pytest.mark.parametrize(("shift", "first"), [(0, T[:3, :3]), (1, T[:1, :1]), (5, T[:2, :2])])
def test_blocks_hold_each_pixel_once(shift, first):
    stack = np.asarray(views.blocks(3, shift)(T))
    assert stack.shape[1:] == (9, 3)
    np.testing.assert_array_equal(np.sort(stack[stack != 0]), np.sort(T.ravel()))
    np.testing.assert_array_equal(stack[0][stack[0].any(axis=1)], first.reshape(-1, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: views.unfolding(3)(T), "axis is 3"),
        (lambda: views.hankel(4)(T), "window is 4"),
        (lambda: views.hankel(0), "window"),
        (lambda: views.tubal(transform="fft"), "transform is 'fft'"),
        (lambda: views.blocks(2)(T[0]), "rows x columns x frames"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
