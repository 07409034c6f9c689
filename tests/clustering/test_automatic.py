import jax
import numpy as np
import pytest
import sklearn.metrics
from clustering.examples import union

import arm_jax as aj


@pytest.mark.parametrize(
    "trouble", [{"noise": 0.0}, {"noise": 0.15}, {"angle": 0.3}, {"corruption": 0.05}], ids=str
)
def test_needs_no_tuning(draw, trouble):
    X, truth = draw(**trouble)
    assert aj.clustering_error(truth, aj.cluster(X, 3).labels) <= 0.05


@pytest.mark.parametrize(
    ("dims", "sizes", "m"),
    [((3, 3, 3), (150, 20, 12), 30), ((2, 2, 2), (50, 50, 50), 4), ((20, 20), (90, 90), 60)],
    ids=["unequal sizes", "dependent", "high dimension"],
)
def test_other_geometries(dims, sizes, m):
    X, truth, _ = union(dims, sizes, noise=0.002, m=m)
    assert aj.clustering_error(truth, aj.cluster(X, len(dims)).labels) <= 0.02


@pytest.mark.filterwarnings("ignore:The labels of X")
def test_the_scale_of_each_sample_does_not_matter(draw, noisy):
    X, truth = draw(noise=0.35)
    assert aj.clustering_error(truth, noisy.labels) > 0  # On easy data, no difference would show.
    scaled = np.geomspace(1e-25, 1e25, 120) * X
    np.testing.assert_array_equal(aj.cluster(scaled, 3).labels, noisy.labels)


def test_multiples_of_float64_data_round_alike():
    X, _, _ = union([3] * 3, [40] * 3, noise=0.02)
    first, second = (aj.cluster(scale * X, 3).candidates.score for scale in (1, 255))
    np.testing.assert_array_equal(first, second)


def test_shows_its_choice(draw, dtype):
    X, truth = draw()
    result = aj.cluster(X.astype(dtype), 3)
    table = result.candidates
    assert len(set(table.lam)) > 3 and len(set(table.links)) > 3
    assert (result.lam, result.alpha) == (dtype(table.lam[0]), dtype(table.alpha[0]))
    assert int(result.solution.rank) == table.rank[0]
    np.testing.assert_allclose(table.score, table.gap * table.fit**8 * table.balance)
    assert np.all(np.diff(table.score) <= 0)
    assert table.table(2) in str(result)
    wide = table._replace(gap=1e9 * table.gap).table()
    assert {len(line.split()) for line in wide.splitlines()} == {len(table)}
    assert len(table.table().splitlines()) == len(table.lam) + 1
    assert result.affinity.dtype == result.solution.E.dtype == dtype
    np.testing.assert_array_equal(aj.spectral_clustering(result.affinity, 3), truth)


def test_given_options_are_kept(draw):
    X, truth = draw(corruption=0.02)
    result = aj.cluster(X, 3, alpha=3, loss="l1", max_rank=20, max_iter=40)
    assert set(result.candidates.alpha) == {3}
    assert result.solution.J_reduced.shape == (20, 120) and result.solution.n_iter == 40
    assert aj.clustering_error(truth, result.labels) <= 0.05


def test_with_a_preset_only_lam_is_chosen(draw):
    X, _ = draw()
    result = aj.cluster(X / 10, 3, preset="motion", lam="auto")
    plain = aj.cluster(X / 10, 3, preset="motion", lam=result.lam)
    assert len(set(result.candidates.lam)) == len(result.candidates.lam) > 3
    np.testing.assert_allclose(result.affinity, plain.affinity, atol=2e-3)
    np.testing.assert_array_equal(result.labels, plain.labels)


def test_outliers_take_no_cluster_and_score_highest(draw):
    X, truth = draw(outliers=0.1)
    result, clean = aj.cluster(X, 3), truth >= 0
    assert aj.clustering_error(truth[clean], result.labels[clean]) == 0
    assert sklearn.metrics.roc_auc_score(~clean, result.outlier_scores) == 1
    assert [basis.shape for basis in result.bases] == [(30, 4)] * 3


@pytest.mark.parametrize(("seed", "k"), [(0, 3), (1, None), (2, 3)])
def test_outliers_that_resemble_each_other_take_no_cluster(draw, seed, k):
    X, truth = draw(seed)
    junk = np.arange(120) % 10 == 0
    X[:, junk] = np.random.default_rng(seed).random((30, 12))
    result = aj.cluster(X, k)
    assert result.n_clusters == 3
    assert aj.clustering_error(truth[~junk], result.labels[~junk]) == 0
    assert result.outlier_scores[junk].min() > result.outlier_scores[~junk].max()


def test_a_fixed_mu_works(draw):
    X, truth = draw()
    assert aj.clustering_error(truth, aj.cluster(X, 3, rho=1).labels) == 0


def test_bases_have_each_clusters_dimension_and_assign_new_samples():
    X, truth, bases = union((2, 4, 7), (100, 100, 100))
    result = aj.cluster(X[:, ::2], 3)
    for found, basis in zip(result.bases, bases, strict=True):
        np.testing.assert_allclose(found @ found.T, basis @ basis.T, atol=0.01)
    np.testing.assert_array_equal(result.predict(-7 * X[:, 1::2]), truth[1::2])
    with pytest.raises(ValueError, match="has 30 features"):
        result.predict(X.T)


@pytest.mark.parametrize(
    ("X", "k", "expected"),
    [
        ([[3.0]], 1, [0]),
        ([[3.0]], None, [0]),
        (np.zeros((2, 3)), None, [0, 0, 0]),
        (np.eye(3), 3, [0, 1, 2]),
        ([[0, 1, 0, -2, 0], [0, 0, 1, 0, 3]], 2, [0, 0, 1, 0, 1]),
        ([[1, 1, 0, 0.1], [0, 0.1, 1, 1]], 2, [0, 0, 1, 1]),
    ],
)
def test_tiny_data(X, k, expected):
    result = aj.cluster(X, k)
    np.testing.assert_array_equal(result.labels, expected)
    assert np.isfinite(result.outlier_scores).all() and np.isfinite(result.affinity).all()


@pytest.mark.parametrize("X", [np.zeros((3, 5)), np.ones((3, 5)), [[1.0, -2.0, 3.0]]])
def test_warns_when_there_are_too_few_directions(X):
    with pytest.warns(RuntimeWarning, match="Only 1 of the 2 clusters"):
        assert not aj.cluster(X, 2).labels.any()


@pytest.mark.parametrize("options", [{"n_clusters": 2}, {"lam": 1.0}])
def test_choosing_under_jit_is_refused(options):
    with pytest.raises(TypeError, match="chosen on the host"):
        jax.jit(lambda X: aj.cluster(X, **options))(np.eye(3))


@pytest.mark.filterwarnings("ignore:The labels of X")
@pytest.mark.parametrize(("noise", "settled"), [(0.01, True), (0.35, False)])
def test_a_pilot_run_fixes_lam_only_for_subspaces(draw, clean, noisy, noise, settled, monkeypatch):
    X, _ = draw(noise=noise)
    whole = clean if settled else noisy
    monkeypatch.setattr("arm_jax.clustering._search._MANY_NODES", 100)
    monkeypatch.setattr("arm_jax.clustering._search._PILOT_NODES", 75)
    result = aj.cluster(X, 3)
    np.testing.assert_array_equal(result.labels, whole.labels)
    assert (len(set(result.candidates.lam)) == 1) == settled
