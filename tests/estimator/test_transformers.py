import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array, csr_array
from sklearn import datasets
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

from arm_jax.estimator import ARMClustering, LowRankImputer, RobustPCA
from arm_jax.models._table import _without_outliers

BOTH = pytest.mark.parametrize("kind", [RobustPCA, LowRankImputer])
# scikit-learn's checks fit hundreds of times and ask nothing of accuracy, so few steps suffice.
QUICK = [RobustPCA(), LowRankImputer(noise=0.0, solver_options={"max_iter": 8})]
ALL_THREE = pytest.mark.parametrize("kind", [ARMClustering, RobustPCA, LowRankImputer])


@pytest.fixture(scope="module")
def rows():
    """Clean rows of rank 3 with an offset, a mask of gaps, and gross errors.

    Tests fit the first 100 rows, so that they share the compiled programs.
    """
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(140, 2)) @ rng.normal(size=(2, 40)) + rng.normal(size=40)
    errors = (rng.random(clean.shape) < 0.08) * rng.uniform(-100, 100, clean.shape)
    return clean, rng.random(clean.shape) < 0.2, errors


@estimator_checks.parametrize_with_checks(QUICK)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", QUICK, ids=["RobustPCA", "LowRankImputer"])
@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
    ],
)
def test_scikit_learns_checks_on_names(estimator, check):
    check(type(estimator).__name__, clone(estimator))


def test_new_rows_lose_their_errors_and_gaps(rows):
    clean, gaps, errors = rows
    spoiled = np.where(gaps, np.nan, clean + errors)
    model = RobustPCA().fit(spoiled[:100])
    assert model.components_.shape == (3, 40)
    np.testing.assert_allclose(model.transform(spoiled[100:]), clean[100:], atol=0.01)


def test_l21_ignores_corrupted_rows(rows):
    clean, _, _ = rows
    training = clean[:100].copy()
    training[::10] = np.random.default_rng(1).normal(size=(10, 40))
    model = RobustPCA(loss="l21").fit(training)
    np.testing.assert_allclose(model.transform(clean[100:]), clean[100:], atol=0.01)


def test_new_rows_are_filled_and_keep_their_values(rows):
    clean, gaps, _ = rows
    noisy = np.where(gaps, np.nan, clean + np.random.default_rng(1).normal(0, 0.2, clean.shape))
    model = LowRankImputer().fit(noisy[:100])
    filled, new = model.transform(noisy[100:]), gaps[100:]
    assert 0.1 < model.noise_ < 0.25 and np.std((filled - clean[100:])[new]) < 0.1
    np.testing.assert_array_equal(filled[~new], noisy[100:][~new])
    np.testing.assert_allclose(model.transform(np.full((1, 40), np.nan))[0], model.mean_)


@BOTH
def test_every_mark_of_a_gap_is_understood_and_names_stay(kind, rows):
    clean, gaps = rows[0][:100], rows[1][:100]
    plain = np.where(gaps, np.nan, clean)
    expected = kind(noise=0.0).fit_transform(plain)
    masked = np.ma.array(np.where(gaps, 1e9, clean), mask=gaps)
    np.testing.assert_array_equal(kind(noise=0.0).fit_transform(masked), expected)

    nullable = pd.DataFrame(plain, index=range(5, 105)).add_prefix("f").astype("Float64")
    model = kind(noise=0.0).set_output(transform="pandas").fit(nullable)
    expected = pd.DataFrame(expected, nullable.index, nullable.columns)
    sparse = nullable.astype(float).astype("Sparse[float]")
    for frame in (nullable, nullable.astype(object), sparse):
        pd.testing.assert_frame_equal(model.transform(frame), expected)


def test_sparse_forms_keep_their_meaning(rows):
    clean, model = rows[0][:100], LowRankImputer(noise=0.0)
    table = np.where(rows[1][:100], 0, clean)
    frame = pd.DataFrame(table).astype(pd.SparseDtype(float, 0))
    with pytest.warns(RuntimeWarning, match="BSR may be padding"):
        filled = model.fit_transform(csr_array(table).tobsr((1, 2)))
    np.testing.assert_allclose(filled, clean, atol=0.01)
    np.testing.assert_array_equal(model.transform(frame), table)  # A frame's zeros are known.
    with pytest.raises(ValueError, match="X has repeated entries, first at row 0, column 1"):
        model.fit(coo_array(([1, 2, 3], ([0, 0, 1], [1, 1, 0]))))


@BOTH
def test_an_arrow_table_is_a_data_frame(kind, rows):
    frame = pd.DataFrame(np.where(rows[1], np.nan, rows[0])[:100]).add_prefix("f")
    table = pytest.importorskip("pyarrow").Table.from_pandas(frame)
    model = kind(noise=0.0).fit(table)
    assert model.feature_names_in_.tolist() == list(frame)
    np.testing.assert_array_equal(model.transform(table), model.transform(frame))


@pytest.mark.parametrize("offset", ["constant column", "everywhere"])
def test_an_offset_is_no_gross_error(offset, rows):
    clean, gaps, errors = rows
    clean = clean + 1.7e9 if offset == "everywhere" else np.where(np.arange(40) == 3, 2020, clean)
    spoiled = np.where(gaps, np.nan, clean + errors)
    model = RobustPCA().fit(spoiled[:100])
    assert model.rank_ == len(model.components_) == 3
    np.testing.assert_allclose(model.transform(spoiled[100:]), clean[100:], rtol=0, atol=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "factor"), [(1, 12), (1, 1e6), (8, 40)])
def test_larger_columns_are_no_gross_errors(count, factor, rows):
    clean, _, errors = rows
    units = np.where(np.arange(40) < count, factor, 1)
    model = RobustPCA().fit((clean + errors)[:100] * units)
    np.testing.assert_allclose(model.transform(clean * units) / units, clean, atol=0.02)
    assert model.rank_ == 3
    expected = np.linalg.svd(clean[:100] * units, compute_uv=False)[:3]
    np.testing.assert_allclose(model.singular_values_, expected, rtol=0.01)


def test_rows_come_back_if_nearly_half_of_the_columns_are_large(rows):
    X = rows[0] * np.where(np.arange(40) < 19, 30, 1)
    np.testing.assert_allclose(RobustPCA().fit(X[:100]).transform(X), X, atol=0.1)


def test_large_columns_that_the_others_cannot_predict_are_named(rows):
    X = np.random.default_rng(1).normal(0, 0.01, (100, 40))
    X[:, :2] = rows[0][:100, :2]
    with pytest.warns(RuntimeWarning, match=r"columns \[0, 1\] are far larger"):
        RobustPCA().fit(X)


def test_rows_of_the_subspace_come_back_at_any_length(rows):
    clean, gaps, errors = rows
    model, spoiled = RobustPCA().fit(clean[:100]), np.where(gaps, np.nan, clean + errors)[100:]
    for factor in (1e-8, 10, 1e6):
        np.testing.assert_allclose(
            model.transform(factor * spoiled) / factor, clean[100:], atol=0.01
        )
    shifted = RobustPCA().fit(clean[:100] + 30)
    axes = shifted.components_
    np.testing.assert_allclose(shifted.transform(axes), axes, atol=1e-4)


@pytest.mark.filterwarnings("ignore:0.4 in row")
@pytest.mark.parametrize("other", [0.1 + 0.2, float(np.float32(0.3))])
def test_a_column_that_was_all_but_constant_moves_no_fill(other, rows):
    table = np.where(rows[1], np.nan, rows[0])[:100]
    table[:, 0] = np.where(np.arange(100) % 2, 0.3, other)
    model = LowRankImputer(noise=0.0).fit(table)
    table[:, 0] = 0.4
    filled, table[:, 0] = model.transform(table), np.nan
    np.testing.assert_allclose(filled[:, 1:], model.transform(table)[:, 1:], atol=1e-6)
    assert np.std(filled[:, 1:] - rows[0][:100, 1:]) < 0.02


def test_an_outlier_is_named_and_spoils_no_fill(rows):
    clean, table = rows[0][:100].copy(), np.where(rows[1], np.nan, rows[0])[:100]
    clean[[7, 20], 3] = table[[7, 20], 3] = 9999
    with pytest.warns(RuntimeWarning, match=r"9999 in row 7 .* column 3.*\(2 in all\)"):
        model = LowRankImputer(noise=0.0).fit(table)
        np.testing.assert_allclose(model.transform(table), clean, atol=0.01)
    with pytest.warns(RuntimeWarning, match="far outside that column's ordinary values"):
        # These rows lie in the training rows' subspace, so their gaps are extrapolated.
        far = 1000 * (clean[:5] - clean[50]) + clean[50]
        np.testing.assert_allclose(model.transform(far + 0 * table[:5]), far, atol=1)


@pytest.mark.parametrize(("value", "count"), [(-1e300, 60), (20, 1), (20, 25)])
def test_frequent_or_mild_outliers_spoil_no_fill_and_are_named_once(value, count, rows):
    clean, gaps = rows[0][:100], rows[1][:100]
    table = np.where(gaps, np.nan, clean + np.random.default_rng(1).normal(0, 0.08, clean.shape))
    column = np.argsort(clean.std(axis=0))[20]
    assert 10 * np.ptp(clean[:, column]) / 2 > 20  # The column alone does not expose a 20.
    table[np.flatnonzero(~gaps[:, column])[:count], column] = value
    with pytest.warns(RuntimeWarning, match=rf"column {column}, .*\({count} in all\)") as caught:
        filled = LowRankImputer(noise=0.1).fit_transform(table)
    assert len(caught) == 1
    np.testing.assert_array_equal(filled[~gaps], table[~gaps])
    assert abs(filled - clean)[gaps].max() < 0.3


def test_a_model_of_full_rank_does_not_believe_an_outlier():
    """Such a model reproduces any row, so a small misfit is no evidence that a value is real."""
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(41, 1)) + rng.normal(0, 0.3, (41, 3))
    model = LowRankImputer(noise=0.0).fit(clean)
    with pytest.warns(RuntimeWarning, match=r"\(3 in all\)"):
        filled = model.transform([[9999, 1, np.nan], [9999, 9999, np.nan]])
    assert model.rank_ == 3 and abs(filled[:, 2]).max() < 2


def test_a_row_of_outliers_is_filled_like_an_empty_one(rows):
    table = np.where(rows[1], np.nan, rows[0])[:100]
    table[5] = table[5] * 0 + 9999
    model = LowRankImputer(noise=0.0)
    with pytest.warns(RuntimeWarning, match="9999 in row 5") as caught:
        filled = model.fit_transform(table)
    assert len(caught) == 1
    np.testing.assert_allclose(filled[5, rows[1][5]], model.mean_[rows[1][5]])


@pytest.mark.parametrize(
    "name", ["iris", "wine", "diabetes", "breast_cancer", "digits", "linnerud", "drawn"]
)
def test_real_skewed_binary_and_grouped_columns_have_no_outliers(name):
    rng = np.random.default_rng(0)
    if name == "drawn":
        z, group = rng.normal(size=(300, 3)), rng.random((300, 1)) < 0.2
        table = np.c_[np.exp(z), z > 2, rng.poisson(0.1, z.shape), group, z + 1000 * group]
    else:
        table = getattr(datasets, f"load_{name}")().data
    table = np.where(rng.random(table.shape) < 0.2, np.nan, table)
    np.testing.assert_array_equal(_without_outliers(table), table)


def test_a_model_fitted_to_few_values_sees_no_outliers_in_new_rows(rows, recwarn):
    rng = np.random.default_rng(0)
    table = rows[0] + rng.normal(0, 0.5, rows[0].shape)
    table[:100][rng.random((100, 40)) < 0.85] = np.nan
    table[100:][rows[1][100:]] = np.nan
    LowRankImputer(noise=0.45).fit(table[:100]).transform(table[100:])
    assert not [each for each in recwarn if "outliers" in str(each.message)]


def test_an_empty_column_is_refused_dropped_or_kept():
    frame = pd.DataFrame({"a": [1.0, 2.0, np.nan], "b": np.nan})
    with pytest.raises(ValueError, match="Column 'b' of X has no value"):
        RobustPCA().fit(frame)
    with pytest.warns(RuntimeWarning, match=r"Skipping features.*\['b'\]"):
        dropped = clone(QUICK[1]).set_output(transform="pandas").fit_transform(frame)
    assert dropped.to_dict("list") == {"a": [1, 2, pytest.approx(1.5)]}
    assert not clone(QUICK[1]).set_params(keep_empty_features=True).fit_transform(frame)[:, 1].any()


def test_an_affine_law_is_found_in_any_unit():
    unit, offset = 1e6, 1e7
    celsius = np.linspace(-1, 39, 41)
    unrelated = np.random.default_rng(0).normal(size=41)
    table = np.c_[celsius + offset, unit * (1.8 * celsius + 32), unrelated]
    table[1, 1] = np.nan
    model = LowRankImputer().fit(table)
    assert model.transform(table)[1, 1] / unit == pytest.approx(32, abs=0.01)
    with pytest.warns(RuntimeWarning, match="far outside that column's ordinary values"):
        hot = model.transform([[1000 + offset, np.nan, np.nan]])
    assert hot[0, 1] / unit == pytest.approx(1832, rel=1e-3)


def test_filled_values_keep_their_bounds_and_a_sparse_matrix_has_gaps(rows):
    clean, gaps, low = rows[0][:100], rows[1][:100], np.linspace(-2, 0, 40)
    model = LowRankImputer(noise=0.0, min_value=low, max_value=1)
    filled = model.fit_transform(csr_array(np.where(gaps, 0, clean)))
    np.testing.assert_array_equal(filled[~gaps], clean[~gaps])
    np.testing.assert_allclose(filled[gaps], clean.clip(low, 1)[gaps], atol=0.01)
    assert filled[gaps].max() == 1 and (filled >= low)[gaps].all()


def test_bounds_go_by_their_labels(rows):
    clean, gaps = rows[0][:100], rows[1][:100]
    frame = pd.DataFrame(np.where(gaps, np.nan, clean)).add_prefix("c")
    low = pd.Series(np.linspace(-2, 0, 40), frame.columns)
    model = LowRankImputer(noise=0.0, min_value=low.sort_index(), max_value=low[::-1] + 1)
    expected = clean.clip(low.to_numpy(), low.to_numpy() + 1)
    np.testing.assert_allclose(model.fit_transform(frame)[gaps], expected[gaps], atol=0.01)
    with pytest.raises(ValueError, match="labels of min_value and X do not pair up"):
        model.fit(frame.rename(columns={"c3": "other"}))
    with pytest.raises(ValueError, match="labels of min_value and X do not pair up"):
        LowRankImputer(min_value=low[:1]).fit(frame)


def test_neighbours_help_where_no_linear_law_holds():
    angles = np.random.default_rng(0).uniform(0, 7, (100, 1))
    curve = np.cos(angles * np.linspace(1, 40, 40) / 4 + np.arange(40))
    gaps = np.random.default_rng(1).random(curve.shape) < 0.6
    model = LowRankImputer(noise=0.2).fit(table := np.where(gaps, np.nan, curve))
    mixed = np.std((model.transform(table) - curve)[gaps])
    model._model = model._model._replace(weights=None)
    assert mixed < 0.9 * np.std((model.transform(table) - curve)[gaps])


def test_rows_get_coordinates_and_anomalies_the_lowest_scores(rows):
    clean, _, errors = rows
    model, new = RobustPCA().fit(clean[:100]), clean[100:].copy()
    new[7] += errors[107]
    np.testing.assert_allclose(model.coordinates(new) @ model.components_, clean[100:], atol=0.01)
    scores = model.score_samples(new)
    assert scores[7] == pytest.approx(-np.sqrt(np.mean(errors[107] ** 2)), rel=1e-3)
    assert np.delete(scores, 7).min() > -0.01


@ALL_THREE
def test_a_failed_refit_changes_nothing(kind, rows):
    frame = pd.DataFrame(rows[0][:100])
    options = {"n_clusters": 2, "lam": 1.0} if kind is ARMClustering else {"noise": 0.0}
    model = kind(**options).fit(frame.add_prefix("old"))
    before = dict(vars(model))
    with pytest.raises(ValueError):
        model.set_params(**dict.fromkeys(options, -1)).fit(frame.iloc[:, :5].add_prefix("new"))
    assert all(vars(model)[name] is before[name] for name in before.keys() - options.keys())
    assert model._repr_html_() and vars(model).keys() == before.keys()


@ALL_THREE
def test_what_needs_a_fit_says_so_and_a_series_is_no_table(kind):
    for name in ("n_iter_", "labels_", "affinity_matrix_", "components_"):
        with pytest.raises(NotFittedError):
            getattr(kind(), name)
    for name in {"predict", "transform", "score_samples", "coordinates"} & set(dir(kind)):
        with pytest.raises(NotFittedError):
            getattr(kind(), name)(np.ones((2, 2)))
    with pytest.raises(ValueError, match="2-dimensional container.*Series"):
        kind().fit(pd.Series([1.0, 2.0, 3.0]))


@ALL_THREE
def test_pickles_name_the_public_module(kind):
    assert f"arm_jax.estimator\n{kind.__name__}".encode() in pickle.dumps(kind(), protocol=0)
