"""The default on data that is not a union of linear subspaces."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.datasets
import sklearn.metrics

import arm_jax as aj
from arm_jax import cli
from arm_jax.clustering._metrics import adjusted_rand
from arm_jax.clustering._rows import unit_rows
from arm_jax.clustering._subspaces import log_likelihood
from arm_jax.clustering.algorithm2 import nearest_neighbours
from arm_jax.clustering.score._factors import cut_shares


def documents(n=300, words=2000, length=40, topical=0.29, k=3):
    """Sparse word counts, words x documents: a few common words swamp each topic's rare ones."""
    rng, truth = np.random.default_rng(0), np.arange(n) % k
    common = np.minimum(rng.zipf(1.4, (n, length)), words) - 1
    own = words - 1 - 100 * truth[:, None] - rng.integers(100, size=(n, length))
    drawn = np.where(rng.random((n, length)) < topical, own, common)
    places = drawn.ravel(), np.repeat(np.arange(n), length)
    return scipy.sparse.csc_array((np.ones(drawn.size), places), (words, n)), truth


def blobs(k=6, n=240, m=30, spread=1.1):
    rng, truth = np.random.default_rng(0), np.arange(n) % k
    return rng.normal(size=(m, k))[:, truth] + spread * rng.normal(size=(m, n)), truth


@pytest.fixture(scope="module")
def topics():
    X, truth = documents()
    return X, truth, aj.cluster(X, 3)


class TestWiderSearch:
    def test_finds_topics_that_the_solver_alone_misses(self, topics):
        X, truth, result = topics
        with pytest.warns(RuntimeWarning, match="not to be trusted"):
            alone = aj.cluster(X, 3, surrogate=aj.surrogates.arctan())
        assert alone.vote is None and aj.clustering_error(truth, alone.labels) > 0.3
        assert aj.clustering_error(truth, result.labels) < 0.03
        assert alone.winners == {"ARM": 1} and "since you passed surrogate" in repr(alone)
        asked = aj.cluster(X, 3, surrogate=aj.surrogates.arctan(), wider_search=True)
        np.testing.assert_array_equal(asked.labels, result.labels)

    def test_can_be_switched_off_but_not_added_to_a_preset(self, draw):
        assert "since wider_search is False" in repr(aj.cluster(draw()[0], 3, wider_search=False))
        with pytest.raises(ValueError, match="Drop one or the other"):
            aj.cluster(draw()[0], 3, preset="motion", wider_search=True)

    def test_has_a_flag(self, draw, tmp_path, capsys):
        np.save(tmp_path / "X.npy", draw()[0].T)
        assert cli.main(["cluster", str(tmp_path / "X.npy"), "-k", "3", "--no-wider-search"]) == 0
        assert "since wider_search is False" in capsys.readouterr().err

    def test_shows_its_vote(self, topics):
        _, truth, result = topics
        vote = result.vote
        assert np.isnan(vote.lam[0]) and vote.rescaled[0]
        assert np.sum(~np.isnan(vote.lam)) == len(result.candidates.lam)
        assert np.all(np.diff(vote.weight) <= 0) and vote.weight.sum() == pytest.approx(1)
        assert vote.table(5) in str(result) and "SVD" in vote.table(1)
        assert result.winners["SVD"] > 0.5 and sum(result.winners.values()) == pytest.approx(1)
        lost = dataclasses.replace(result, vote=vote._replace(weight=np.eye(len(vote.lam))[0]))
        assert lost.winners == {"SVD": 1} and "an ARM candidate that had none" in repr(lost)
        assert result.lam == np.float32(result.candidates.lam[0])
        assert aj.clustering_error(truth, aj.spectral_clustering(result.affinity, 3)) < 0.05

    def test_is_not_needed_for_subspaces(self, draw):
        result = aj.cluster(draw()[0], 3)
        assert result.vote is None and result.agreement > 0.95 and not result.affine

    def test_is_not_needed_after_a_wide_gap_between_even_clusters(self):
        rows, truth = sklearn.datasets.load_iris(return_X_y=True)
        result = aj.cluster(rows.T, 3)
        assert result.vote is None and aj.clustering_error(truth, result.labels) < 0.05

    def test_faces_in_the_dark_take_no_cluster(self, data_dir):
        trial = aj.datasets.load_yaleb(data_dir).trial(range(10, 15))
        result = aj.cluster(trial.X, 5)
        assert result.vote is not None
        labels = result.labels
        # If they did, two subjects would share another, for an error of a fifth.
        leaders = {np.bincount(labels[trial.labels == each]).argmax() for each in range(5)}
        assert len(leaders) == 5 and aj.clustering_error(trial.labels, labels) < 0.12

    def test_landmarks_carry_its_choice_to_all_samples(self):
        X, truth = documents(n=900)
        result = aj.cluster(X, 3, landmarks=300)
        assert result.vote is not None
        assert aj.clustering_error(truth, result.labels) < 0.05

    def test_counts_clusters_that_touch(self):
        X, truth = blobs()
        result = aj.cluster(X)
        assert result.n_clusters == result.likely_counts[0] == 6
        assert len(set(result.likely_counts)) == 5
        assert aj.clustering_error(truth, result.labels) < 0.05

    def test_the_cut_is_near_0_for_true_clusters_and_1_by_chance(self):
        X, truth = blobs(k=2, spread=0.3)
        arbitrary = np.random.default_rng(0).permutation(truth)
        right, wrong = cut_shares([truth, arbitrary], [nearest_neighbours(unit_rows(X.T), 10)])
        assert right == pytest.approx(0.01) and wrong == pytest.approx(1, abs=0.1)

    def test_a_source_votes_once_with_its_best_graph(self, topics):
        vote = topics[2].vote
        sources = np.nan_to_num([vote.lam, vote.power, vote.rescaled], nan=-1).T
        _, firsts = np.unique(sources, axis=0, return_index=True)
        assert set(np.flatnonzero(vote.weight)) <= set(firsts) and (vote.weight > 0).sum() > 5


class TestCount:
    @pytest.mark.filterwarnings("ignore:The number of clusters")
    def test_a_stable_split_into_small_clusters_is_not_given_up(self):
        X, truth = blobs(k=15, n=165, m=20, spread=0.9)
        X = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 20)))[0] @ X
        result = aj.cluster(X)
        assert aj.clustering_error(truth, result.labels) < 0.15 and result.agreement > 0.6
        # By likelihood alone, a single subspace would have won.
        rows, labels = unit_rows(X.T), np.asarray(result.labels)
        assert log_likelihood(rows, 0 * labels, 1) >= log_likelihood(rows, labels, labels.max() + 1)

    def test_noise_is_one_cluster(self):
        result = aj.cluster(np.random.default_rng(0).normal(size=(30, 120)))
        assert result.n_clusters == 1 and "the one that was rejected" in repr(result)

    def test_warns_of_runners_up_that_are_far_apart(self):
        X, _ = blobs(k=15, n=165, m=10, spread=0.9)
        with pytest.warns(RuntimeWarning, match="number of clusters is uncertain") as caught:
            counts = aj.cluster(X).likely_counts
        assert counts.max() > 2 * counts.min() and f"{counts[0]} was taken" in str(
            caught[0].message
        )


class TestAgreement:
    @pytest.mark.parametrize("kind", ["standard_normal", "random"])
    @pytest.mark.parametrize(("m", "k"), [(30, 2), (30, 3), (30, 25), (5, 3)])
    def test_noise_gets_a_warning(self, kind, m, k):
        X = getattr(np.random.default_rng(0), kind)((m, 120))
        with pytest.warns(RuntimeWarning, match="labels of X are not to be trusted"):
            aj.cluster(X, k)

    @pytest.mark.filterwarnings("ignore:The labels")
    def test_falls_as_the_error_grows(self):
        draws = [blobs(spread=spread) for spread in (1, 2, 4)]
        results = aj.cluster_many([X for X, _ in draws], 6)
        errors = [aj.clustering_error(draws[0][1], each.labels) for each in results]
        assert errors[0] < errors[1] < errors[2]
        assert results[0].agreement > results[1].agreement > results[2].agreement

    def test_a_preset_has_none(self, draw):
        result = aj.cluster(draw()[0], 3, preset="motion")
        assert result.agreement is None and "no search, since you passed" in repr(result)

    @pytest.mark.parametrize("counts", [(1, 1), (1, 4), (3, 3), (2, 7), (40, 40)])
    def test_adjusted_rand_is_scikit_learns(self, counts):
        rng = np.random.default_rng(0)
        first, second = (rng.integers(count, size=50) for count in counts)
        expected = sklearn.metrics.adjusted_rand_score(first, second)
        assert adjusted_rand(first, second) == pytest.approx(expected)


class TestAffine:
    @pytest.mark.parametrize("offset", [100, -1e4, 1e7])
    def test_a_shared_offset_is_found(self, draw, offset):
        X, truth = draw()
        result = aj.cluster(X.astype(float) + offset, 3)
        assert result.affine and "affine" in str(result)
        np.testing.assert_array_equal(result.labels, truth)

    def test_can_be_turned_off(self, draw):
        assert not aj.cluster(draw()[0] + 5, 3, affine=False).affine

    def test_gives_each_subspace_in_the_features(self):
        rng, truth = np.random.default_rng(0), np.repeat(range(3), 80)
        plane = np.linalg.qr(rng.normal(size=(30, 2)))[0]  # Parallel: only the offsets differ.
        offsets = 3 + rng.normal(size=(30, 3)) / 2
        X = (
            plane @ rng.normal(size=(2, 240))
            + offsets[:, truth]
            + 0.01 * rng.normal(size=(30, 240))
        )
        result = aj.cluster(X[:, ::2], 3, affine=True)
        np.testing.assert_array_equal(result.predict(X[:, 1::2]), truth[1::2])
        for basis, found, offset in zip(result.bases, result.offsets, offsets.T, strict=True):
            np.testing.assert_allclose(basis @ basis.T, plane @ plane.T, atol=0.01)
            np.testing.assert_allclose(
                found - offset, plane @ plane.T @ (found - offset), atol=0.02
            )
        assert result.outlier_scores.max() < 0.05

    def test_with_a_fixed_lam_under_jit(self, draw):
        X, truth = draw()
        result = jax.jit(lambda X: aj.cluster(X, 3, lam=0.5, affine=True))(X + 100)
        np.testing.assert_array_equal(result.labels, truth)
        np.testing.assert_array_equal(result.predict(X + 100), truth)

    def test_in_the_estimator(self, draw):
        X, truth = draw()
        model = aj.estimator.ARMClustering(3).fit(X.T + 100)
        np.testing.assert_array_equal(model.predict(X.T + 100), truth)
        assert model.offsets_.shape == (3, 30) and abs(model.offsets_ - 100).max() < 1

    def test_needs_a_truth_value(self):
        with pytest.raises(TypeError, match="affine is 'yes'"):
            aj.cluster(np.eye(3), 2, affine="yes")


class TestSparse:
    @pytest.fixture
    def large(self, monkeypatch):
        def refuse(matrix, *args, **keywords):
            assert max(matrix.shape) < 100_000, "The data was made dense."
            return to_dense(matrix.tocoo())

        to_dense = scipy.sparse.coo_array.toarray
        for kind in ("csc_array", "csr_array"):
            monkeypatch.setattr(getattr(scipy.sparse, kind), "toarray", refuse)
        return documents(n=180, words=100_000)

    def test_stays_sparse(self, large):
        X, truth = large
        result = aj.cluster(X, 3)
        assert aj.clustering_error(truth, result.labels) < 0.03
        assert np.mean(result.predict(X) == result.labels) > 0.95
        assert result.outlier_scores.shape == (180,) and result.affinity.shape == (180, 180)
        basis = result.bases[0]
        assert len(basis) == 100_000
        np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-4)

    def test_in_the_estimator(self, large):
        X, truth = large
        model = aj.estimator.ARMClustering(3).fit(X.T)
        assert aj.clustering_error(truth, model.labels_) < 0.03
        assert np.mean(model.predict(X.T.tocsr()[:9]) == model.labels_[:9]) > 0.8

    def test_from_a_file_to_the_command(self, large, tmp_path, capsys):
        X, truth = large
        scipy.sparse.save_npz(tmp_path / "words.npz", X.T)
        assert (aj.datasets.load_file(tmp_path / "words.npz", sparse=True).X != X).nnz == 0
        assert cli.main(["cluster", str(tmp_path / "words.npz"), "-k", "3"]) == 0
        assert aj.clustering_error(truth, capsys.readouterr().out.split()) < 0.03

    def test_nan_is_named(self, large):
        X, _ = large
        X.data[X.indptr[7]] = np.nan
        with pytest.raises(ValueError, match=f"row {X.indices[X.indptr[7]]}, column 7"):
            aj.cluster(X, 3)
