import jax
import numpy as np
import pytest
import scipy.sparse

import arm_jax as aj
from arm_jax.models import _entries

rng = np.random.default_rng(0)
CLEAN = rng.normal(size=(90, 2)) @ rng.normal(size=(2, 60)) + rng.normal(size=(90, 1)) + 5
SEEN = rng.random(CLEAN.shape) < np.linspace(0.3, 0.9, 60)
SEEN[-1] = SEEN[:, -1] = False
ROWS, COLS = np.nonzero(SEEN)
VALUES = np.float32(CLEAN + rng.normal(0, 0.2, CLEAN.shape))[SEEN]
SPARSE = scipy.sparse.coo_array((VALUES, (ROWS, COLS)), CLEAN.shape)
ALL, FIXED = np.indices(CLEAN.shape), {"lam": 2.0, "scale": 0.1}


def error(model):
    return np.std((model.predict(*ALL) - CLEAN)[:-1, :-1][~SEEN[:-1, :-1]])


def test_the_defaults_find_the_rank_and_beat_the_nuclear_norm():
    model = aj.factorize(SPARSE)
    assert model.rank in (2, 3)  # A third component may undo the ridge on the offsets.
    assert model.left.shape == (90, model.rank) and model.left.dtype == np.float32
    assert model.held_out_error < 0.25 and model.offsets_error > 1 and "held-out" in repr(model)
    assert error(model) < 0.9 * error(aj.factorize(SPARSE, scale=1e3)) < 0.15


def test_every_form_and_unit_gives_one_fit():
    expected = aj.factorize(SPARSE, **FIXED).predict(*ALL)
    dense = np.where(SEEN, SPARSE.toarray(), np.nan)
    forms = [(SPARSE.tocsc(), 1), (dense, 1), ((1e30 * VALUES, (ROWS, COLS)), 1e30)]
    for M, unit in forms:
        found = aj.factorize(M, **FIXED, shape=CLEAN.shape).predict(*ALL)
        np.testing.assert_allclose(found / unit, expected, atol=2e-3)


def test_the_objective_falls_and_spare_factors_of_exact_data_do_no_harm():
    exact = np.float32(CLEAN[SEEN]), (ROWS, COLS)
    model = aj.factorize(exact, 0.02, scale=0.03, shape=CLEAN.shape, tol=0)
    assert model.status == aj.Status.MAX_ITER and error(model) < 0.02
    assert (np.diff(model.history.objective) < 1e-5).all()


def test_empty_lines_get_the_offsets_and_predictions_keep_their_bounds():
    model = aj.factorize(SPARSE, **FIXED)
    np.testing.assert_allclose(model.predict(89, ALL[1, 0]), model.mean + model.column_offsets)
    np.testing.assert_array_equal(model.bounds, [VALUES.min(), VALUES.max()])
    held = aj.factorize(SPARSE, **FIXED, bounds=(4, 6)).predict(*ALL)
    np.testing.assert_array_equal(held, model.predict(*ALL).clip(4, 6))
    assert np.isnan(jax.jit(model.predict)(90, 0))


def test_a_stored_zero_is_an_observation():
    zeros = scipy.sparse.coo_array((VALUES * (ROWS > 0), (ROWS, COLS)), CLEAN.shape)
    assert aj.factorize(zeros, **FIXED).predict(0, ALL[1, 0]).mean() < 1.5


def test_complete_takes_unstored_entries_for_gaps_and_robust_pca_for_zeros():
    M = scipy.sparse.csr_array(np.outer([1.0, 2, 3], [1, 2, 3]) * (np.arange(9) < 8).reshape(3, 3))
    assert aj.complete(M).matrix[2, 2] == pytest.approx(9, abs=0.01)
    parts = aj.robust_pca(M)
    assert (parts.low_rank + parts.sparse)[2, 2] == pytest.approx(0, abs=0.01)
    with pytest.raises(MemoryError, match="factorize"):
        aj.complete(scipy.sparse.eye_array(10**6))


@pytest.mark.parametrize("devices", [1, 3])
def test_segments_hold_each_entry_once_in_linear_room(devices):
    lines = np.random.default_rng(0).zipf(1.3, 100_000) % 5000
    segments = _entries.in_segments(lines, 5000, devices)
    entries = segments.entry[segments.entry >= 0]
    np.testing.assert_array_equal(np.sort(entries), np.arange(len(lines)))
    assert segments.entry.size < 4 * len(lines)


def test_lines_that_span_chunks_give_the_same_fit(monkeypatch):
    expected = aj.factorize(SPARSE, **FIXED).predict(*ALL)
    monkeypatch.setattr(_entries, "_SEGMENT_COST", 0)
    monkeypatch.setattr(_entries, "_MOST_SEGMENTS", 7)
    np.testing.assert_allclose(aj.factorize(SPARSE, **FIXED).predict(*ALL), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("values", "rows", "message"),
    [
        ([1.0, 2.0], [1, 1], "repeated entries, first at row 1, column 0"),
        ([1.0, np.nan], [0, 1], "nan as float32 at row 1, column 0"),
        ([1.0, 2.0], [0, 2], r"rows\[1\] is 2, which is out of range"),
        ([1.0, 2.0], [0, -1], r"rows\[1\] is -1"),
    ],
)
def test_bad_entries_are_named(values, rows, message):
    with pytest.raises(ValueError, match=message):
        aj.factorize((values, (rows, [0, 0])), shape=(2, 2))


def test_real_ratings(data_dir):
    data = np.load(data_dir / "ratings" / "filmtrust.npz")
    rows, cols, values, test = (data[name] for name in ("rows", "cols", "values", "test"))
    shape = rows.max() + 1, cols.max() + 1
    model = aj.factorize((values[~test], (rows[~test], cols[~test])), shape=shape)
    assert np.mean((model.predict(rows[test], cols[test]) - values[test]) ** 2) < 0.802**2
