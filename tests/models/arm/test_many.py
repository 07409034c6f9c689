"""Data sets of different shapes share programs, and padding changes no result."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import arm_jax as aj
from arm_jax.solver._padding import padded_shapes


def subspaces(seed, m, k, size):
    return aj.datasets.union_of_subspaces(
        seed, n_subspaces=k, dim=2, n_features=m, n_per_subspace=size, noise=0.15
    )


@pytest.fixture
def sets(x64):
    """A wide set, a tall one and a larger one, so noisy that any difference changes the labels."""
    return [subspaces(0, 9, 3, 8), subspaces(1, 21, 2, 7), subspaces(2, 12, 4, 8)]


@pytest.mark.parametrize(("loss", "reduce"), [("l1", True), ("fro", False)])
def test_padding_keeps_solutions(loss, reduce, sets):
    Xs, lams = [each.X for each in sets], [0.3, 0.4, 0.5]
    solutions = aj.solve_many(Xs, lams, loss, reduce=reduce, n_shapes=1)
    for X, lam, padded in list(zip(Xs, lams, solutions, strict=True))[:2]:
        single = aj.solve(X, lam, loss, reduce=reduce)
        assert (padded.n_iter, padded.rank) == (single.n_iter, single.rank)
        assert padded.Z_reduced.shape == single.Z_reduced.shape
        for name in ("Z", "J", "E", "kkt_residual"):
            np.testing.assert_allclose(getattr(padded, name), getattr(single, name), atol=1e-9)
        np.testing.assert_allclose(padded.history, single.history, atol=1e-9)


def test_padding_keeps_affinities_and_labels(sets, traces):
    counts = [5, 3, 4]  # Too many clusters and one restart, so that each random draw matters.
    options = {"lam": 0.5, "restarts": 1, "key": 7}
    clusterings = aj.cluster_many([each.X for each in sets], counts, **options)
    assert len(traces) == 1
    for each, k, padded in list(zip(sets, counts, clusterings, strict=True))[:2]:
        single = aj.cluster(each.X, k, **options)
        np.testing.assert_allclose(padded.affinity, single.affinity, atol=1e-8)
        np.testing.assert_array_equal(padded.labels, single.labels)


def test_one_failing_set_leaves_the_others(sets):
    Xs = [sets[0].X, 1e200 * sets[1].X, sets[2].X]
    with pytest.warns(RuntimeWarning, match=r"Xs\[1\] ended with NONFINITE"):
        solutions = aj.solve_many(Xs, 0.3, "l1", n_shapes=1)
    assert [np.isfinite(solution.Z).all() for solution in solutions] == [True, False, True]


def test_many_shapes_become_a_few_that_hold_them():
    sizes = np.random.default_rng(0).integers(20, 400, size=(600, 2)).tolist()
    shapes = [(m, min(m, n), n) for m, n in sizes]
    padded = padded_shapes(shapes, lambda sizes: 1e-7 * sizes.prod(axis=-1), most=6)
    assert 1 < len(set(padded)) <= 6
    assert (np.array(padded) >= np.array(shapes)).all()


def test_no_data_sets():
    assert aj.solve_many([], 1.0) == aj.cluster_many([], 2, lam=1.0) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: aj.solve_many(X, 1.0), "Xs must hold several matrices"),
        (lambda X: aj.solve_many([X, X * np.nan], 1.0), r"Xs\[1\] must be finite"),
        (lambda X: aj.solve_many([X, X], [1.0] * 3), "lam has 3 values for 2 data sets"),
        (lambda X: aj.solve_many([X], 1.0, rh=1.1), "rh is not an option"),
        (lambda X: aj.solve_many([X], 1.0, n_shapes=0), "n_shapes must be at least 1"),
        (lambda X: aj.cluster_many([X], 5, lam=1.0), "n_clusters is 5"),
        (jax.jit(lambda X: aj.solve_many([X], 1.0)), "use jax.vmap"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(np.ones((3, 4)))


def test_hopkins_155_has_the_papers_error(data_dir, monkeypatch):
    code = """
import numpy as np, arm_jax as aj
sequences = aj.datasets.load_hopkins155()
counts = np.array([each.n_clusters for each in sequences])
found = aj.cluster_many([each.X for each in sequences], counts, preset="motion")
errors = np.array([aj.clustering_error(a.labels, b.labels) for a, b in zip(sequences, found)])
print(errors[counts == 2].mean(), errors[counts == 3].mean())
"""
    monkeypatch.delenv("XLA_FLAGS", raising=False)  # The suite's flags turn optimisation off.
    means = subprocess.check_output([sys.executable, "-c", code], timeout=500).split()
    assert [float(mean) <= 0.0155 for mean in means] == [True, True]
