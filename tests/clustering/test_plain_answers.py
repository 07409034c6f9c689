"""What `cluster` says about offsets, lines, its keywords and a user's graph."""

import pickle

import numpy as np
import pytest

import arm_jax as aj
from arm_jax.clustering._config import make_config

DATA = aj.datasets.union_of_subspaces(0, noise=0.01)
X = np.asarray(DATA.X, float)


@pytest.mark.filterwarnings("error")
def test_a_huge_offset_is_taken_away_before_anything_is_rounded():
    far, seen = X + 1.7e9, np.random.default_rng(0).random(X.shape) < 0.8
    [result] = aj.cluster_many([far], 3, observed=[seen])
    assert aj.clustering_error(DATA.labels, result.labels) == 0
    np.testing.assert_array_equal(result.predict(far), result.labels)
    assert np.std(result.filled - far) < 0.03 * X.std() and result.outlier_scores.max() < 0.1


def lines(count, features):
    rng = np.random.default_rng(0)
    return np.repeat(rng.normal(size=(features, count)), 3, 1) * rng.uniform(1, 2, 3 * count)


def test_any_number_of_independent_lines_is_counted():
    assert aj.cluster(lines(52, 60), landmarks=False).labels.tolist() == [
        i // 3 for i in range(156)
    ]


def test_lines_that_may_share_subspaces_are_mentioned():
    with pytest.warns(RuntimeWarning, match="pass n_clusters=40"):
        aj.cluster(np.repeat(X[:, ::3], 3, 1))


def test_a_users_graph_has_no_alpha():
    stages = {"representation": lambda X: X.T @ X, "graph": lambda Z: abs(np.asarray(Z))}
    assert np.isnan(aj.cluster(X, 3, **stages).alpha)
    assert np.isnan(aj.cluster(X, 3, preset="motion", **stages).alpha)


def test_a_misspelt_keyword_gets_the_nearest_one():
    with pytest.raises(TypeError, match="n_cluster is not an option of cluster.*mean n_clusters"):
        aj.cluster(X, n_cluster=3)


def test_the_search_schedule_is_known_by_its_values():
    def config(**options):
        return make_config(preset=None, lam=None, key=0, restarts=1, **options)

    assert config(mu0=pickle.loads(pickle.dumps(0.3))).has_search_schedule
    assert not config(mu0=0.4).has_search_schedule and not config(rho=1.2).has_search_schedule
