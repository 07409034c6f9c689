"""A sweep resumes only its own checkpoint, and reads class labels as the user meant them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import arm_jax as aj

DATA = aj.datasets.union_of_subspaces(0, noise=0.03)
X, TRUTH = np.array(DATA.X), np.array(DATA.labels)
SMALL = X[:6, ::8].copy()


def test_a_checkpoint_knows_a_function_at_every_swept_value(tmp_path):
    def run(f):
        surrogate = aj.surrogates.from_function(f, w=1.0)
        return aj.sweep(SMALL, 0.5, w=[1, 4], surrogate=surrogate, checkpoint=tmp_path / "run")

    first = run(lambda s, w: jnp.tanh(s / w))
    np.testing.assert_array_equal(run(lambda s, w: jnp.tanh(s / w)).objective, first.objective)
    with pytest.raises(ValueError, match="other data, labels or settings"):
        run(lambda s, w: jnp.tanh(s * w))


def test_a_checkpoint_knows_a_loss_by_its_values(tmp_path):
    def run(c):
        loss = aj.penalties.from_prox(jnp.sum, lambda A, tau: A / (1 + c * tau))
        return aj.sweep(SMALL, [0.5], loss=loss, max_iter=5, checkpoint=tmp_path / "run")

    np.testing.assert_array_equal(run(2.0).objective, run(2.0).objective)
    with pytest.raises(ValueError, match="other data, labels or settings"):
        run(3.0)
    with pytest.raises(ValueError, match="other data, labels or settings"):
        run(2.00001)


def test_outliers_are_neither_a_class_nor_scored():
    data = aj.datasets.union_of_subspaces(0, noise=0.03, outliers=0.1)
    y, found = np.asarray(data.labels), np.asarray(aj.cluster(data.X, 3, lam=0.1).labels)
    expected = float(aj.clustering_error(y[y >= 0], found[y >= 0]))
    assert expected < 0.05
    for labels in (y, y.astype(float), np.where(y < 0, -1, y + 1)):
        assert aj.sweep(data.X, [0.1], labels=labels).error[0] == expected


def test_minus_one_and_plus_one_are_two_classes():
    assert aj.sweep(X[:, :80], [0.1], labels=2 * TRUTH[:80] - 1).error[0] == 0
    assert aj.sweep(X[:, :80], [0.1], labels=np.tile([-1, 1], 40)).error[0] > 0.4


@pytest.mark.parametrize(
    "labels",
    [
        [0, 1, np.nan],
        [0, 1, None],
        ["a", "b", np.nan],
        pd.Series(["a", "b", None], dtype="category"),
        pd.array([0, 1, pd.NA]),
        np.ma.masked_equal([0, 1, 9], 9),
    ],
    ids=["NaN", "None", "NaN among words", "category", "NA", "masked"],
)
def test_missing_labels_are_named(labels):
    for call in (
        lambda: aj.clustering_error(labels, [0, 1, 1]),
        lambda: aj.sweep(np.eye(3), 1.0, labels=labels),
        lambda: aj.tune([np.eye(3)], [labels], lam=1.0),
    ):
        with pytest.raises(ValueError, match="NaN or None, first for sample 2"):
            call()
