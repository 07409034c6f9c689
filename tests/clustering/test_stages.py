"""The stages, called one by one and replaced one at a time."""

import jax
import numpy as np
import pytest
from sklearn.cluster import spectral_clustering

import arm_jax as aj
from arm_jax import stages


def ridge(X):
    return np.linalg.solve(X.T @ X + 0.1 * np.eye(X.shape[1]), X.T @ X)


def magnitudes(solution):
    return abs(solution.J) + abs(solution.J).T


def test_in_a_row_they_are_algorithm_2(draw):
    X, _ = draw(noise=0.3)
    W = stages.graph(stages.representation(X, preset="motion"))
    np.testing.assert_array_equal(stages.cut(W, 3), aj.cluster(X, 3, preset="motion").labels)


def test_the_host_and_the_traced_graph_agree(draw):
    solution = aj.solve(draw()[0], 0.1)
    np.testing.assert_allclose(stages.graph(solution), jax.jit(stages.graph)(solution), atol=1e-4)


def test_the_public_graph_and_score_are_those_of_the_search(draw):
    X, _ = draw(noise=0.25)
    result = aj.cluster(X, 3, score=stages.score)
    table = result.candidates
    expected = (table.gap * table.fit**8 * table.balance) ** (1 / 8)
    np.testing.assert_allclose(table.score / table.score[0], expected / expected[0], rtol=2e-3)
    W = stages.neighbour_graph(result.solution, table.alpha[0], table.links[0])
    np.testing.assert_allclose(W, result.affinity, atol=1e-6)


@pytest.mark.parametrize("mode", [{}, {"preset": "motion"}, {"landmarks": 60}], ids=str)
@pytest.mark.parametrize("stage", ["representation", "graph", "cut"])
def test_each_can_be_replaced(draw, stage, mode):
    (X, truth), calls = draw(), []
    own = {
        "representation": ridge,
        "graph": magnitudes,
        "cut": lambda W, k: spectral_clustering(W + 1e-6, n_clusters=k, random_state=0),
    }[stage]
    X = X / 10
    result = aj.cluster(X, 3, **mode, **{stage: lambda *args: calls.append(1) or own(*args)})
    assert calls and aj.clustering_error(truth, result.labels) == 0
    assert result.affinity.shape[0] in (60, 120) and "3 clusters" in str(result)


def test_the_users_cut_and_score_have_the_last_word(draw):
    X, _ = draw()
    stripes = aj.cluster(X, 3, cut=lambda W, k: np.arange(len(W)) % k)
    np.testing.assert_array_equal(stripes.labels, np.arange(120) % 3)
    sparsest = aj.cluster(X, 3, score=lambda X, W, labels: -np.count_nonzero(W))
    assert sparsest.candidates.links[0] == 7


def test_a_lone_candidate_claims_no_agreement_and_no_settings_of_ours(draw):
    result = aj.cluster(draw()[0], 3, representation=ridge, graph=abs)
    lam, _, alpha, links, *_ = str(result).splitlines()[-1].split()
    assert result.agreement is None and lam == alpha == links == "-"


def test_a_replaced_graph_works_under_jit_and_in_batches(draw):
    X, truth = draw()
    traced = jax.jit(lambda X: aj.cluster(X, 3, lam=0.1, graph=magnitudes).labels)(X)
    [batched] = aj.cluster_many([X], 3, lam=0.1, graph=magnitudes)
    np.testing.assert_array_equal([traced, batched.labels], [truth, truth])
    np.testing.assert_allclose(batched.affinity, magnitudes(batched.solution), atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"loss": aj.penalties.huber(0.1)}, {"penalty": "l21"}], ids=str
)
def test_lam_is_chosen_for_other_penalties(draw, options):
    X, truth = draw(noise=0.05)
    assert aj.clustering_error(truth, aj.cluster(X, 3, **options).labels) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": "knn"}, "graph is 'knn'"),
        ({"graph": lambda solution: solution.E}, "each of the 120 samples"),
        ({"graph": lambda solution: solution.J}, "negative entries"),
        ({"representation": lambda X: X}, "result of representation must be square"),
        ({"representation": ridge, "loss": "l1"}, "loss would have no effect"),
        ({"representation": lambda X: aj.Run(ridge(X), 1, 0, None)}, r"in its \.state"),
        ({"cut": lambda W, k: [0, 1]}, "Return one label for each"),
        ({"score": stages.score, "lam": 1.0}, "lam is fixed"),
    ],
)
def test_mistakes_are_named(draw, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aj.cluster(draw()[0], 3, **options)
