import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from arm_jax._core import as_mask

VALUES = np.arange(6.0).reshape(3, 2)
KNOWN = np.array([[True, False], [True, True], [False, True]])


def test_a_labelled_mask_is_reordered_to_match_the_data():
    frame = pd.DataFrame(VALUES, list("abc"), list("xy"))
    mask = pd.DataFrame(KNOWN, list("abc"), list("xy")).iloc[::-1, ::-1]
    np.testing.assert_array_equal(as_mask(mask, frame, VALUES, "M"), KNOWN)


def test_a_default_index_against_a_permuted_one_is_paired_by_number_with_a_warning():
    order = [2, 0, 1]
    shuffled = pd.DataFrame(VALUES).iloc[order]
    with pytest.warns(RuntimeWarning, match="observed is numbered from 0 along axis 0, and M has"):
        mask = as_mask(pd.DataFrame(KNOWN), shuffled, VALUES[order], "M")
    np.testing.assert_array_equal(mask, KNOWN[order])


@pytest.mark.filterwarnings("error")
def test_a_default_index_against_other_labels_is_paired_by_position():
    frame = pd.DataFrame(VALUES, index=[30, 10, 20])
    np.testing.assert_array_equal(as_mask(pd.DataFrame(KNOWN), frame, VALUES, "M"), KNOWN)


@pytest.mark.parametrize("observed", [KNOWN, KNOWN[..., None]])
@pytest.mark.parametrize("image", [VALUES, np.dstack([VALUES] * 3)])
def test_a_mask_of_pixels_covers_every_channel(observed, image):
    def mask_of(observed):
        return as_mask(observed, image, image, "image", per_pixel=True)

    for mask in (mask_of(observed), jax.jit(mask_of)(observed)):
        assert mask.shape == image.shape
        assert (np.atleast_3d(mask) == KNOWN[..., None]).all()


def test_a_labelled_mask_of_pixels_is_reordered_to_match_the_picture():
    image = xr.DataArray(np.dstack([VALUES] * 3), {"y": list("abc")}, ("y", "x", "colour"))
    frame = pd.DataFrame(KNOWN, list("abc"))[::-1]
    for observed in (frame, image[..., 0].copy(data=KNOWN)[::-1].T):
        mask = as_mask(observed, image, image.values, "image", per_pixel=True)
        assert (mask == KNOWN[..., None]).all()


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (KNOWN[0], r"observed has shape \(2,\), and M has \(3, 2\)"),
        (KNOWN / 2, "other than True and False"),
        (np.where(KNOWN, 1, np.nan), "other than True and False"),
        (0 * KNOWN, "No entry of M is observed"),
        (~KNOWN, "NaN or inf as float64 at row 0, column 1"),
    ],
)
def test_a_wrong_mask_is_refused(observed, message):
    values = np.where(KNOWN, VALUES, np.nan)
    np.testing.assert_array_equal(as_mask(None, values, values, "M"), KNOWN)
    with pytest.raises(ValueError, match=message):
        as_mask(observed, values, values, "M")
