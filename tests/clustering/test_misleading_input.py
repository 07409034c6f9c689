"""Input that invites a silently wrong result must give the right labels, or a message."""

import warnings

import numpy as np
import pandas as pd
import pytest

import arm_jax as aj

DATA = aj.datasets.union_of_subspaces(0, noise=0.03)
X, TRUTH = np.array(DATA.X), np.array(DATA.labels)


RANK_ONE = [[1, 2, 3], [2, 4, 6], [3, 6, 999]]
GAPS = {
    "masked": np.ma.masked_equal(RANK_ONE, 999),
    "masked rows": list(np.ma.masked_equal(RANK_ONE, 999)),
    "pd.NA": pd.DataFrame(RANK_ONE, dtype="Int64").replace(999, pd.NA),
    "objects": np.where(np.equal(RANK_ONE, 999), pd.NA, np.array(RANK_ONE, object)),
    "None": [*RANK_ONE[:2], [3, 6, None]],
}


@pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)
def test_every_mark_of_a_gap_means_the_same_everywhere(gaps):
    assert float(aj.complete(gaps).matrix[2, 2]) == pytest.approx(9, abs=0.01)
    fitted = aj.estimator.ARMClustering(1).fit(np.eye(3))
    for call in (aj.cluster, fitted.predict, fitted.fit, lambda X: aj.baselines.ssc(X, 2)):
        with pytest.raises(ValueError, match="NaN"):
            call(gaps)


@pytest.mark.parametrize("options", [{}, {"lam": 0.1}], ids=str)
def test_a_result_keeps_its_data(options):
    mine = X.copy()
    fresh = aj.cluster(X, 3, **options)
    # A read-only view must be copied too, since its owner can still write to the memory.
    results = [aj.cluster(each, 3, **options) for each in (mine, np.broadcast_to(mine, X.shape))]
    mine[:] = 0
    for kept in results:
        np.testing.assert_array_equal(kept.outlier_scores, fresh.outlier_scores)
        np.testing.assert_array_equal(kept.predict(X), TRUTH)


@pytest.mark.parametrize("landmarks", [None, 60])
def test_a_search_whose_runs_all_fail_gives_no_labels(landmarks):
    with pytest.warns(RuntimeWarning) as caught:
        result = aj.cluster(X * 1e25, 3, preset="motion", lam="auto", landmarks=landmarks)
    assert any("NONFINITE" in str(each.message) for each in caught)
    np.testing.assert_array_equal(result.labels, -1)


def test_a_frame_whose_samples_seem_to_be_rows():
    frame = pd.DataFrame(X.T[:, :5], columns=["mass", "length", "width", "age", "dose"])
    for call in (lambda X: aj.cluster(X, 2), lambda X: aj.sweep(X, 1.0).objective):
        with pytest.warns(RuntimeWarning, match=r"'mass'.*pass X\.T"):
            call(frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "The labels")  # Five features show no subspaces.
        for meant in (frame.T, frame.set_axis([f"sample_{i}" for i in range(5)], axis=1)):
            assert len(aj.cluster(meant, 2).labels) == meant.shape[1]


@pytest.mark.parametrize("scale", [255, 1e-3])
def test_a_preset_on_data_in_other_units(scale):
    options = {"preset": "motion", "labels": TRUTH}
    for call in (
        lambda X: aj.cluster(X, 3, preset="faces"),
        lambda X: aj.cluster_many([X], 3, preset="motion"),
        lambda X: aj.sweep(X, rho=[1.05], **options),
    ):
        with pytest.warns(RuntimeWarning) as caught:
            call(scale * X)
        assert "made for values up to about 1" in str(caught[0].message)


def test_fewer_distinct_samples_than_clusters():
    copies = np.tile(X[:, :2], 10) * np.linspace(0.5, 1, 20)
    for call in (lambda X: aj.cluster(X, 3, lam=1.0), lambda X: aj.baselines.lrsc(X, 3)):
        with pytest.warns(RuntimeWarning, match="only 2 distinct samples"):
            call(copies)


@pytest.mark.parametrize(("rows", "named"), [([4], "4"), ([0, 7], "0 and 7")])
def test_features_that_swamp_the_others(rows, named):
    swamped = X.copy()
    swamped[rows] *= 1000
    with pytest.warns(RuntimeWarning, match=f"feature {named} of X"):
        aj.estimator.ARMClustering(3, lam=0.1).fit(swamped.T)
