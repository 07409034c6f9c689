"""Labels, sparse forms and offsets keep their meaning on the way into a model."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from models.test_complete_tensor import SEEN, T

import arm_jax as aj
from arm_jax._core import as_inexact
from arm_jax.models._entries import as_entries
from arm_jax.models._observed import warn_of_offset

RNG = np.random.default_rng(0)
L = RNG.normal(size=(40, 2)) @ RNG.normal(size=(2, 40))
KNOWN = RNG.random(L.shape) < 0.7
FRAME = pd.DataFrame(np.where(KNOWN, L, 99)).add_prefix("s")
MASK = pd.DataFrame(KNOWN).add_prefix("s")


def test_a_mask_goes_by_its_labels():
    shuffled = MASK.sort_index(axis=1)[::-1]
    np.testing.assert_allclose(aj.complete(FRAME, shuffled).matrix, L, atol=1e-3)
    np.testing.assert_allclose(as_entries(FRAME, shuffled).values, L[KNOWN], rtol=1e-6)


def test_a_tensors_mask_goes_by_its_axes_and_coordinates():
    labelled = xr.DataArray(np.where(SEEN, T, 99), {"i": range(len(T))}, ("i", "j", "k"))
    mask = labelled.copy(data=SEEN)[::-1].transpose("k", "i", "j")
    np.testing.assert_allclose(aj.complete_tensor(labelled, mask).low_rank, T, atol=0.01)
    with pytest.raises(ValueError, match="observed has axes"):
        aj.complete_tensor(labelled, mask.rename(k="time"))


@pytest.mark.parametrize(
    "call",
    [
        aj.complete,
        lambda X, mask: aj.robust_pca(X, observed=mask),
        lambda X, mask: aj.factorize(X, observed=mask),
        lambda X, mask: aj.cluster(X, 2, observed=mask),
        lambda X, mask: aj.cluster_many(iter([X]), 2, observed=[mask]),
    ],
)
def test_a_mask_with_other_labels_is_refused(call):
    with pytest.raises(ValueError, match="do not pair up along axis 1"):
        call(FRAME, MASK.rename(columns={"s3": "other"}))


@pytest.mark.parametrize("model", [aj.complete, aj.factorize, aj.recover])
@pytest.mark.parametrize("padded", [lambda M: M.tobsr((2, 2)), lambda M: M.todia()])
def test_a_format_whose_zeros_may_be_padding_is_refused(model, padded):
    with pytest.raises(ValueError, match="padding cannot be told from known zeros"):
        model(padded(scipy.sparse.csr_array(L * KNOWN)))
    assert len(as_entries(padded(scipy.sparse.csr_array(L))).values) == L.size


def test_what_a_sparse_tensor_does_not_store_is_a_gap():
    try:
        stored = scipy.sparse.coo_array((T[SEEN], np.nonzero(SEEN)), T.shape)
    except (TypeError, ValueError):
        pytest.skip("needs SciPy 1.15")
    np.testing.assert_allclose(aj.complete_tensor(stored).low_rank, T, atol=0.01)


@pytest.mark.parametrize(
    "values",
    [
        np.where(KNOWN, L + 1.7e9, np.nan),
        np.where(KNOWN, L + 1e6, 0),
        L + 1e9 * np.arange(1, 41),
        (1.7e9 + 10 * L[0]).astype(int),
    ],
)
def test_rounding_that_erases_the_variation_is_reported(values):
    with pytest.warns(RuntimeWarning, match="M varies by little beside its offset"):
        as_inexact(values, "M")


@pytest.mark.filterwarnings("error")
def test_harmless_rounding_is_not_reported():
    slow = 2 + np.sin(np.arange(10**5) / 10**4)
    for values in (L + 100, np.where(KNOWN, 0.3, 0.1 + 0.2), slow, np.exp(-500 * L**2), 0 * L):
        as_inexact(values, "M")


def test_masked_entries_are_missing():
    M = np.ma.masked_equal([[1, 2, 3], [2, 4, 6], [3, 6, 999]], 999)
    assert float(aj.complete(M).matrix[2, 2]) == pytest.approx(9, abs=0.01)
    with pytest.raises(ValueError, match="row 2, column 2"):
        aj.solve(M, 1.0)


@pytest.mark.parametrize("model", [aj.complete, aj.recover, aj.inpaint])
def test_every_model_of_gaps_reads_its_masks_labels(model):
    with pytest.raises(ValueError, match="do not pair up"):
        model(FRAME, observed=MASK.rename(columns={"s3": "other"}))


def test_an_offset_that_would_end_the_run_early_is_reported():
    with pytest.warns(RuntimeWarning, match="may stop before it has fitted"):
        aj.complete(np.float32(L + 1e6), KNOWN)


@pytest.mark.parametrize("model", [aj.complete, lambda M: aj.recover(M, sharpness=0.5)])
@pytest.mark.parametrize(
    ("lines", "offset", "place"),
    [
        (np.s_[:, 3:8], 1.7e9, ":, 3"),
        (np.s_[3:8], 1e5, "3, :"),
        (np.s_[:, 3], 30, ":, 3"),
        (np.s_[3], 30, "3, :"),
    ],
)
def test_a_harmful_offset_in_some_lines_is_named(model, lines, offset, place):
    M = np.where(KNOWN, L, np.nan)
    M[lines] += offset
    with pytest.warns(RuntimeWarning, match=rf"\[{place}\] varies by little beside its offset"):
        model(M)


@pytest.mark.filterwarnings("error")
def test_a_tensors_offset_is_reported_unless_all_entries_share_it():
    gappy = np.where(SEEN, T, np.nan).astype(np.float32)
    aj.complete_tensor(gappy + np.float32(2e4 * T.std()))
    gappy[:2] += 1e6 * T.std()
    with pytest.warns(RuntimeWarning, match="T.* varies by little beside its offset"):
        aj.complete_tensor(gappy)


@pytest.mark.filterwarnings("error")
def test_harmless_offsets_are_not_reported():
    for M in (L + 100, L + 100 * (np.arange(40) < 15), np.ones((40, 1)) * L[0]):
        np.testing.assert_allclose(aj.complete(M, KNOWN).matrix, M, atol=0.01)


def test_the_offset_check_accepts_a_traced_mask_of_concrete_data():
    warn = jax.jit(lambda mask: warn_of_offset(L, mask, "M", L))
    assert warn(KNOWN) is None


def test_bounds_and_noise_go_by_their_labels():
    def recovered(y, high, noise):
        return aj.recover(y, bounds=(None, high), noise=noise, sharpness=0.5, max_iter=5).x

    high, noise = np.linspace(0, 2, 40), np.linspace(0.1, 0.5, 40)
    frame, expected = FRAME.where(MASK), recovered(np.where(KNOWN, L, np.nan), high, noise)
    series = [pd.Series(x, frame.columns).sort_index() for x in (high, noise)]
    frames = [(0 * FRAME + x).sort_index(axis=1)[::-1] for x in (high, noise)]
    for labelled in (series, frames):
        np.testing.assert_array_equal(recovered(frame, *labelled), expected)
    with pytest.raises(ValueError, match="labels of bounds and y do not pair up"):
        recovered(frame, series[0].rename({"s3": "other"}), noise)

    y = xr.DataArray(frame.to_numpy(), {"i": range(40)}, ("i", "j"))
    by_row = [xr.DataArray(x, {"i": range(40)}, "i")[::-1] for x in (high, noise)]
    expected = recovered(y.values, high[:, None], noise[:, None])
    np.testing.assert_array_equal(recovered(y, *by_row), expected)
    np.testing.assert_array_equal(recovered(y, y.max(), 0.1), recovered(y, float(y.max()), 0.1))


def test_with_a_measure_the_bounds_go_by_the_labels_of_the_start():
    start, high = pd.Series(0.0, list("abcd")), pd.Series([1.0, 2, 3, 4], list("abcd"))
    options = {"measure": lambda x: x, "start": start, "sharpness": 0.5, "max_iter": 5}
    found = aj.recover(np.full(4, 9.0), bounds=(None, high[::-1]), **options)
    np.testing.assert_allclose(found.x, high)
