from unittest import mock

import jax
import numpy as np
import pytest
import scipy.sparse

import arm_jax as aj
from arm_jax.models.ratings import _factorize, _search, _segments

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


@pytest.fixture(scope="module")
def model():
    return aj.factorize(SPARSE)


def test_the_defaults_find_the_rank_and_beat_the_nuclear_norm(model):
    assert model.rank in (2, 3)  # A third component may make up for the shrunken offsets.
    assert model.left.shape == (90, model.rank) and model.left.dtype == np.float32
    assert model.held_out_error < 0.25 and model.offsets_error > 1 and "held-out" in repr(model)
    assert error(model) < 0.9 * error(aj.factorize(SPARSE, scale=1e3, rank=20)) < 0.15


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


def test_no_surrogate_does_worse_than_the_nuclear_norm():
    rng = np.random.default_rng(1)  # A strongly concave surrogate loses weak components.
    weak = rng.normal(size=(90, 30)) @ rng.normal(size=(30, 60)) + rng.normal(0, 3, CLEAN.shape)
    entries = scipy.sparse.coo_array((np.float32(weak)[SEEN], (ROWS, COLS)), CLEAN.shape)
    nuclear = aj.factorize(entries, scale=np.inf, rank=20, tol=0.02)
    with pytest.warns(RuntimeWarning, match="result is the nuclear norm's fit"):
        steep = aj.factorize(entries, rank=20, tol=0.02, surrogate=aj.surrogates.schatten(0.1))
    assert (steep.lam, steep.scale, steep.held_out_error) == (
        nuclear.lam,
        np.inf,
        nuclear.held_out_error,
    )
    with pytest.raises(ValueError, match="slope is zero above zero"):
        aj.factorize(entries, surrogate=aj.surrogates.rank())


def test_the_search_leaves_a_local_minimum_for_the_nuclear_norms_neighbourhood():
    def fit(setting):
        """A made-up error: the best is at scale 4, and small scales have a poor local minimum."""
        lam, floor = (9, 0.9) if setting.scale < 1 else (2, 0.7 if setting.scale == 4 else 0.8)
        return floor + np.log(setting.lam / lam) ** 2, 1

    start, bar = _search.Setting(4.0, 0.25, 20), mock.Mock()
    free = ["lam", "scale", "rank"]
    best, (error, _), _ = _search.search(
        fit, start, start._replace(scale=np.inf), free, 60, 0, 1, bar
    )
    assert best.scale == 4 and error < 0.71


def test_the_search_ignores_the_surrogates_own_units(monkeypatch):
    """The search moves by ratios, so it is enough that it starts from the same penalty."""
    found = []

    def first_fit_only(validate, start, *_):
        found.append((start.lam, start.scale, validate(start)[0]))
        return start, (0.2, start.rank), 1.0

    monkeypatch.setattr(_factorize, "search", first_fit_only)
    for width in (1, 4096):
        aj.factorize(SPARSE, surrogate=aj.surrogates.arctan(width))
    np.testing.assert_allclose(np.divide(found[1], found[0]), [4096, 1 / 4096, 1], 1e-4)


def test_top_ranks_scores_that_tie_at_the_bound():
    free, held = (aj.factorize(SPARSE, **FIXED, bounds=(-9, high)) for high in (np.inf, 2))
    order = np.argsort(-free.predict(3, ALL[1, 0]))
    assert (held.predict(3, order[:12]) == 2).all()
    np.testing.assert_array_equal(held.top(3, 10, exclude=order[:2]), order[2:12])
    np.testing.assert_array_equal(held.top([0, 3], 4)[1], order[:4])
    np.testing.assert_array_equal(held.top(3, 10, exclude=order[2:]), order[:2])
    traced = jax.jit(lambda row, seen: held.top(row, 3, exclude=seen))(3, order[2:])
    np.testing.assert_array_equal(traced, [*order[:2], -1])


def test_top_excludes_a_set_or_a_mask_and_refuses_other_shapes(model):
    order, seen = model.top(3, 60), np.arange(60) % 3 == 0
    expected = order[~seen[order]]
    for exclude in (seen, seen.tolist(), 1 * seen, set(np.flatnonzero(seen)), range(0, 60, 3)):
        np.testing.assert_array_equal(model.top(3, 60, exclude=exclude), expected)
    traced = jax.jit(lambda seen: model.top(3, 5, exclude=seen))(seen)
    np.testing.assert_array_equal(traced, expected[:5])
    with pytest.raises(ValueError, match="one Boolean for each column"):
        model.top(3, exclude=ROWS == 3)
    for exclude in ([[1, 2], [3, 4]], SEEN[:2]):
        with pytest.raises(ValueError, match="call top for each row"):
            model.top([0, 1], exclude=exclude)


def test_folding_in_a_row_of_the_data_gives_its_predictions(model):
    for row in (0, 41, 89):  # The last has no entries.
        found = model.fold_in(COLS[row == ROWS], VALUES[row == ROWS])
        np.testing.assert_allclose(found, model.predict(row, ALL[1, 0]), atol=1e-4)
    traced = jax.jit(model.fold_in)(COLS[ROWS == 0], VALUES[ROWS == 0])
    np.testing.assert_allclose(traced, model.predict(0, ALL[1, 0]), atol=1e-4)
    for cols, values, message in [([1, 1], [2, 3], "repeated"), ([1], [np.nan], "NaN")]:
        with pytest.raises(ValueError, match=message):
            model.fold_in(cols, values)


def test_values_far_from_zero_keep_their_digits():
    options = {"shape": CLEAN.shape, "scale": 0.1, "rank": 20, "tol": 0.02}
    near, far = (aj.factorize((VALUES + c, (ROWS, COLS)), **options) for c in np.r_[0, 1.7e9])
    assert far.rank == near.rank and far.held_out_error == pytest.approx(near.held_out_error, 1e-3)
    np.testing.assert_allclose(far.predict(*ALL) - 1.7e9, near.predict(*ALL), atol=2e-3)
    folded = far.fold_in(COLS[ROWS == 0], VALUES[ROWS == 0] + np.float64(1.7e9))
    np.testing.assert_allclose(folded - 1.7e9, near.predict(0, ALL[1, 0]), atol=2e-3)


def test_clicks_are_not_ratings():
    with pytest.raises(ValueError, match="are 1, and factorize needs ratings"):
        aj.factorize(scipy.sparse.coo_array(SEEN))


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
    entry = _segments.in_segments(lines, 5000, devices)["entry"]
    entries = entry[entry >= 0]
    np.testing.assert_array_equal(np.sort(entries), np.arange(len(lines)))
    assert entry.size < 4 * len(lines)


def test_lines_that_span_chunks_give_the_same_fit(monkeypatch):
    expected = aj.factorize(SPARSE, **FIXED).predict(*ALL)
    monkeypatch.setattr(_segments, "_SEGMENT_COST", 0)
    monkeypatch.setattr(_segments, "_MOST_SEGMENTS", 7)
    np.testing.assert_allclose(aj.factorize(SPARSE, **FIXED).predict(*ALL), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("values", "rows", "message"),
    [
        ([1.0, 2.0], [1, 1], "repeated entries, first at row 1, column 0"),
        ([1.0, np.nan], [0, 1], "nan as float64 at row 1, column 0"),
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
    assert np.mean((model.predict(rows[test], cols[test]) - values[test]) ** 2) < 0.798**2


@pytest.mark.parametrize("offsets", [300 * np.cos(ALL[1]), 300 * np.cos(ALL[0])])
def test_offsets_that_dwarf_the_rest_do_not_hide_it(offsets):
    M = np.float32(VALUES + offsets[SEEN]), (ROWS, COLS)
    model = aj.factorize(M, shape=CLEAN.shape, bounds=(-np.inf, np.inf))
    assert np.std((model.predict(*ALL) - CLEAN - offsets)[:-1, :-1]) < 0.25


def test_an_offset_too_large_to_fit_is_reported():
    M = np.float32(VALUES + 1e6 * (COLS == 7)), (ROWS, COLS)
    with pytest.warns(RuntimeWarning, match="mean of each column of M predicts"):
        aj.factorize(M, shape=CLEAN.shape)


def test_a_refit_with_spurious_components_gives_way_to_the_validated_fit(monkeypatch):
    run_model = _factorize.run_model

    def lose_the_penalty_on_all_entries(model, data, progress):
        if data["row_count"].sum() == len(VALUES):
            model = model.at(1e-4, 0.25, model.rank)
        return run_model(model, data, progress)

    monkeypatch.setattr(_factorize, "run_model", lose_the_penalty_on_all_entries)
    model = aj.factorize(SPARSE)
    assert model.rank <= 3 and error(model) < model.held_out_error
