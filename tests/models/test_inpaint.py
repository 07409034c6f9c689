"""`inpaint`, and the view of similar patches."""

import jax
import numpy as np
import pytest

import arm_jax as aj
from benchmarks.pictures import MASKS, psnr

rng = np.random.default_rng(0)
row, column = np.mgrid[:27, :32]
WEAVE = ((row + column) % 8 < 4)[..., None] * np.array([150, 130, 110]) + np.array([20, 40, 90])
PICTURE = WEAVE.astype(np.uint8)
SEEN = rng.random(row.shape) < 0.5


def test_a_repeated_pattern_is_filled_better_than_by_the_nuclear_norm():
    result = aj.inpaint(PICTURE * SEEN[..., None], SEEN)
    assert result.x.dtype == np.uint8
    np.testing.assert_array_equal(result.x[SEEN], PICTURE[SEEN])
    convex = aj.inpaint(PICTURE, SEEN, surrogate=aj.surrogates.nuclear())
    assert psnr(result.x, PICTURE) > max(psnr(convex.x, PICTURE) + 3, 35)


@pytest.mark.parametrize(("scale", "offset"), [(1e-25, 0), (1e25, 0), (1, -1e3)])
def test_units_and_the_form_of_the_gaps_do_not_matter(scale, offset):
    picture = (scale * WEAVE + offset).astype(np.float32)
    found = np.asarray(aj.inpaint(np.where(SEEN[..., None], picture, np.nan)).x)
    np.testing.assert_array_equal(found[SEEN], picture[SEEN])
    assert picture.min() <= found.min() and found.max() <= picture.max()
    assert np.std((found - offset) / scale - aj.inpaint(PICTURE, SEEN).x.astype("f4")) < 2


def test_one_observed_colour_informs_the_others():
    noise = rng.integers(0, 50_000, row.shape)[..., None] + np.array([0, 5000, 9000])
    seen = rng.integers(0, 3, row.shape)[..., None] == np.arange(3)
    found = aj.inpaint(noise.astype(np.uint16), seen).x
    assert found.dtype == np.uint16
    # From its own colour alone, white noise cannot be filled to better than 0.8 of its deviation.
    assert np.std(np.asarray(found) - noise) < 0.4 * noise.std()


def test_flat_pictures_and_wide_holes():
    np.testing.assert_array_equal(aj.inpaint(0 * PICTURE + 7, SEEN).x, 7)
    ramp = np.repeat(4.0 * column[..., None], 3, axis=-1)
    frame = (row < 2) | (row > 24) | (column < 2) | (column > 29)
    assert abs(aj.inpaint(ramp, frame).x - ramp).mean() < 4


def test_a_grey_picture_smaller_than_a_patch_under_jit_and_vmap():
    pictures = np.array([[[1, np.nan, 3], [1, 2, 3]], np.full((2, 3), np.nan)])
    found = jax.jit(jax.vmap(aj.inpaint))(pictures)
    np.testing.assert_allclose(found.x[0, 0], [1, 2, 3], atol=1e-3)
    assert found.status[1] == aj.Status.INVALID_PARAMETER and np.isnan(found.x[1]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PICTURE, SEEN & False), "No entry of image"),
        ((PICTURE, SEEN.T), "observed has shape"),
        ((PICTURE.T,), "at most 4 channels"),
        ((np.zeros(5),), "rows x columns"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        aj.inpaint(*arguments)


def test_groups_hold_the_nearest_patches_and_cover_the_picture():
    guide = rng.random((9, 11)).astype(np.float32)
    view = aj.views.similar_patches(guide, side=3, count=4, stride=3, reach=20, shift=1)
    groups = np.asarray(view(guide))
    patches = np.lib.stride_tricks.sliding_window_view(guide, (3, 3)).reshape(-1, 9)
    for group in groups:
        nearest = np.argsort(((patches - group[0]) ** 2).sum(axis=1))[:4]
        np.testing.assert_array_equal(group, patches[nearest])
    assert set(groups[:, 0].ravel()) == set(guide.ravel())
    with pytest.raises(ValueError, match="matched in"):
        view(guide.T)


def test_a_real_picture_beats_biharmonic_filling(data_dir):
    file = np.load(data_dir / "views" / "pictures.npz")
    picture = file["pictures"][1]
    assert psnr(aj.inpaint(picture, file[MASKS[1]]).x, picture) > 35  # Biharmonic gives 28 dB.


@pytest.mark.parametrize("top", [np.int32(2**31 - 1), np.int64(3 * 10**9)])
def test_wide_integers_do_not_wrap(top):
    picture = (WEAVE > 100) * top
    found = aj.inpaint(picture, SEEN).x
    assert found.dtype == picture.dtype and found.min() == 0
    np.testing.assert_array_equal(found[SEEN], picture[SEEN])
