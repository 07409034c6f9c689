"""Clustering with `observed`."""

from pathlib import Path

import jax
import numpy as np
import pytest

import arm_jax as aj
from arm_jax import cli
from benchmarks.gaps import shortened_tracks


def with_gaps(X, share):
    observed = np.random.default_rng(0).random(X.shape) > share
    return np.where(observed, X, np.nan), observed


@pytest.mark.parametrize("mode", [{"preset": "motion"}, {"n_clusters": None}], ids=str)
def test_half_of_the_entries_are_enough(draw, mode):
    X, truth = draw()
    gaps, observed = with_gaps(X, 0.5)
    result = aj.cluster(gaps, **{"n_clusters": 3} | mode, observed=observed)
    filled = np.asarray(result.filled)
    np.testing.assert_array_equal(result.labels, truth)
    np.testing.assert_array_equal(filled[observed], X[observed], strict=True)
    assert np.linalg.norm(filled - X) < 0.05 * np.linalg.norm(X)
    np.testing.assert_array_equal(result.predict(gaps[:, ::-1]), truth[::-1])


def test_subspaces_that_span_everything_are_filled_one_by_one(draw):
    X, truth = draw(n_subspaces=4, n_features=16, n_per_subspace=40)
    gaps, observed = with_gaps(X, 0.25)
    result = aj.cluster(gaps, 4, observed=observed)
    assert aj.clustering_error(truth, result.labels) <= 0.02
    assert np.linalg.norm(result.filled - X) < 0.1 * np.linalg.norm(X)


def test_hidden_entries_are_never_read_and_units_do_not_matter(draw):
    X, _ = draw()
    gaps, observed = with_gaps(X, 0.3)
    expected = aj.cluster(gaps, 3, observed=observed).filled
    assert np.linalg.norm(expected - X) < 0.05 * np.linalg.norm(X)
    [other] = aj.cluster_many([np.where(observed, 2.0**60 * X, np.inf)], 3, observed=[observed])
    np.testing.assert_allclose(other.filled / 2.0**60, expected, atol=1e-5)


def test_without_gaps_nothing_changes(draw, clean):
    X, _ = draw()
    masked = aj.cluster(X, 3, observed=np.ones(X.shape, bool))
    np.testing.assert_array_equal(masked.candidates.score, clean.candidates.score)
    np.testing.assert_array_equal(masked.labels, clean.labels)
    assert clean.filled is None


def test_a_sample_with_too_few_entries_is_named(draw):
    X, truth = draw()
    gaps, observed = with_gaps(X, 0.2)
    observed[:, 7] = np.arange(30) < 2
    with pytest.warns(RuntimeWarning, match=r"1 of the samples \(7;.*too few entries"):
        result = aj.cluster(X, 3, preset="motion", observed=observed)
    assert aj.clustering_error(np.delete(truth, 7), np.delete(result.labels, 7)) == 0


def test_mistakes_are_named(draw):
    gaps, observed = with_gaps(draw()[0], 0.2)
    with pytest.raises(ValueError, match="X must be finite.*observed="):
        aj.cluster(gaps, 3)
    with pytest.raises(ValueError, match="X holds NaN.*counts as observed"):
        aj.cluster(gaps, 3, observed=observed | True)
    with pytest.raises(ValueError, match="observed has shape"):
        aj.cluster(gaps, 3, observed=observed.T)
    with pytest.raises(TypeError, match="on the host"):
        jax.jit(lambda X: aj.cluster(X, 3, lam=1.0, observed=observed))(gaps)


def test_the_estimator_takes_gaps_by_an_option(draw):
    X, truth = draw()
    rows = with_gaps(X, 0.3)[0].T
    model = aj.estimator.ARMClustering(3, preset="motion", missing=True)
    model.fit(np.ma.masked_invalid(rows))
    np.testing.assert_array_equal([model.labels_, model.predict(rows)], [truth, truth])
    np.testing.assert_allclose(model.filled_, X.T, atol=0.1)


def test_the_command_takes_gaps_by_a_flag(capsys):
    [file] = Path(__file__).parents[2].rglob("gaps.csv")
    assert cli.main(["cluster", str(file), "-k", "3"]) == 1
    assert "--missing" in capsys.readouterr().err
    assert cli.main(["cluster", str(file), "-k", "3", "--missing"]) == 0
    truth = file.with_name("truth.txt").read_text().split()
    assert aj.clustering_error(truth, capsys.readouterr().out.split()) <= 0.05


def test_real_tracks_that_start_late_or_end_early(data_dir):
    sequence = next(s for s in aj.datasets.load_hopkins155() if s.name == "1R2RC")
    observed = shortened_tracks(sequence.X.shape, np.random.default_rng(0))
    result = aj.cluster(sequence.X * observed, 3, preset="motion", observed=observed)
    assert aj.clustering_error(sequence.labels, result.labels) < 0.05
