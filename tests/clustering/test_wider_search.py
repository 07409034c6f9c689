"""The wider search, which `cluster` adds for data that is not a union of linear subspaces."""

import dataclasses

import numpy as np
import pytest
import sklearn.datasets
import sklearn.metrics
from clustering.examples import documents

import arm_jax as aj
from arm_jax import cli

pytestmark = pytest.mark.filterwarnings("ignore:The labels of X")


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

    def test_can_be_allowed_beside_an_option_of_the_solver(self, draw, noisy):
        X, _ = draw(noise=0.35)
        asked = aj.cluster(X, 3, surrogate=aj.surrogates.arctan(), wider_search=True)
        assert asked.vote is not None
        np.testing.assert_array_equal(asked.labels, noisy.labels)

    def test_cannot_be_added_to_a_preset(self, draw):
        with pytest.raises(ValueError, match="Drop one or the other"):
            aj.cluster(draw()[0], 3, preset="motion", wider_search=True)

    def test_can_be_switched_off_by_a_flag(self, draw, tmp_path, capsys):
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

    def test_is_not_needed_for_subspaces(self, clean):
        assert clean.vote is None and clean.agreement > 0.95 and not clean.affine

    def test_is_not_needed_after_a_wide_gap_between_even_clusters(self):
        rows, truth = sklearn.datasets.load_iris(return_X_y=True)
        result = aj.cluster(rows.T, 3)
        assert result.vote is None and aj.clustering_error(truth, result.labels) < 0.05

    def test_faces_in_the_dark_take_no_cluster(self, data_dir):
        trial = aj.datasets.load_yaleb(data_dir).trial(range(10, 15))
        result = aj.cluster(trial.X, 5)
        assert result.vote is not None
        labels = result.labels
        # If the dark faces took a cluster, two subjects would have to share one: 20 % error.
        leaders = {np.bincount(labels[trial.labels == each]).argmax() for each in range(5)}
        assert len(leaders) == 5 and aj.clustering_error(trial.labels, labels) < 0.12

    def test_landmarks_carry_its_choice_to_all_samples(self):
        X, truth = documents(n=900)
        result = aj.cluster(X, 3, landmarks=300)
        assert result.vote is not None
        assert aj.clustering_error(truth, result.labels) < 0.05

    def test_an_embedding_votes_once_with_its_best_graph(self, topics):
        vote = topics[2].vote
        sources = np.nan_to_num([vote.lam, vote.power, vote.rescaled], nan=-1).T
        _, firsts = np.unique(sources, axis=0, return_index=True)
        assert set(np.flatnonzero(vote.weight)) <= set(firsts) and (vote.weight > 0).sum() > 5
