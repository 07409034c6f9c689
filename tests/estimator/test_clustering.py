import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.decomposition import TruncatedSVD
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import arm_jax as aj
from arm_jax._core import _memory
from arm_jax.estimator import ARMClustering


@pytest.fixture(scope="module")
def data():
    drawn = aj.datasets.union_of_subspaces(0, noise=0.01, dtype=np.float32)
    return np.asarray(drawn.X).T, np.asarray(drawn.labels)


@parametrize_with_checks([ARMClustering(2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_is_cluster_with_samples_in_rows(data):
    rows, truth = data
    model, result = ARMClustering().fit(rows), aj.cluster(rows.T)
    np.testing.assert_array_equal(model.labels_, truth)
    np.testing.assert_array_equal(model.outlier_scores_, result.outlier_scores)
    assert (model.n_clusters_, model.lam_, model.alpha_) == (3, result.lam, result.alpha)
    assert [basis.shape for basis in model.bases_] == [(30, 4)] * 3


@pytest.mark.parametrize("container", [pd.DataFrame, scipy.sparse.csc_array, np.ndarray.tolist])
def test_predicts_unseen_rows_from_any_container(data, container):
    rows, truth = data
    model = ARMClustering(3, random_state=np.random.RandomState(0)).fit(container(rows[::2]))
    np.testing.assert_array_equal(model.predict(container(rows[1::2])), truth[1::2])


def test_works_in_a_pipeline(data):
    rows, truth = data
    pipeline = make_pipeline(TruncatedSVD(15, random_state=0), ARMClustering(3))
    np.testing.assert_array_equal(pipeline.fit_predict(rows), truth)
    np.testing.assert_array_equal(pipeline.predict(rows), truth)


def test_passes_options_on(data):
    assert ARMClustering(3, lam=0.125).fit(data[0]).lam_ == 0.125
    with pytest.raises(ValueError, match="loss is 'l3'"):
        ARMClustering(3, solver_options={"loss": "l3"}).fit(data[0])
    with pytest.raises(ValueError, match="samples are rows"):
        ARMClustering(121).fit(data[0])


def test_with_a_fixed_lam_refuses_sparse_data_too_large_to_densify(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 10**9)
    with pytest.raises(MemoryError, match="TruncatedSVD"):
        ARMClustering(2, lam=1.0).fit(scipy.sparse.eye_array(100_000))
