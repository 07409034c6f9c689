"""Inputs that could give a wrong answer without a word: each gives the right one, or a message."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import arm_jax as aj

DATA = aj.datasets.union_of_subspaces(0, noise=0.03)
X, TRUTH = np.array(DATA.X), np.array(DATA.labels)
SMALL = X[:6, ::8].copy()


class TestStaleState:
    @pytest.mark.parametrize("options", [{}, {"lam": 0.1}], ids=str)
    @pytest.mark.parametrize("lend", [np.asarray, lambda X: np.broadcast_to(X, X.shape)])
    def test_a_result_keeps_its_data(self, options, lend):
        mine = X.copy()
        kept, fresh = aj.cluster(lend(mine), 3, **options), aj.cluster(X, 3, **options)
        mine[:] = 0
        np.testing.assert_array_equal(kept.outlier_scores, fresh.outlier_scores)
        np.testing.assert_array_equal(kept.predict(X), TRUTH)

    def test_steps_and_penalties_are_read_anew_and_share_their_programs(self, programs):
        class Record(NamedTuple):
            change: Any

        def step(_, x):
            return x + c, Record(x * 0 + 1)

        scaled = aj.penalties.from_prox(jnp.sum, lambda A, tau: A - c * tau)
        for c in (2.0, 3.0):
            programs.clear()
            assert aj.iterate(step, None, 0.0, max_iter=4).state.item() == 4 * c
            assert scaled.prox([[10.0]], 1.0).item() == 10 - c
        assert programs == []

    def test_a_checkpoint_knows_a_function_at_every_swept_value(self, tmp_path):
        def run(f):
            surrogate = aj.surrogates.from_function(f, w=1.0)
            return aj.sweep(SMALL, 0.5, w=[1, 4], surrogate=surrogate, checkpoint=tmp_path / "run")

        first = run(lambda s, w: jnp.tanh(s / w))
        np.testing.assert_array_equal(run(lambda s, w: jnp.tanh(s / w)).objective, first.objective)
        with pytest.raises(ValueError, match="other data, labels or settings"):
            run(lambda s, w: jnp.tanh(s * w))

    def test_a_checkpoint_knows_a_loss_by_its_values(self, tmp_path):
        def run(c):
            loss = aj.penalties.from_prox(jnp.sum, lambda A, tau: A / (1 + c * tau))
            return aj.sweep(SMALL, [0.5], loss=loss, max_iter=5, checkpoint=tmp_path / "run")

        np.testing.assert_array_equal(run(2.0).objective, run(2.0).objective)
        with pytest.raises(ValueError, match="other data, labels or settings"):
            run(3.0)
        with pytest.raises(ValueError, match="other data, labels or settings"):
            run(2.00001)


class TestNumbers:
    def test_padding_adds_nothing_to_the_objective(self):
        options = {"surrogate": aj.surrogates.from_function(lambda s: jnp.log(s + 0.01))}
        Xs = [SMALL, X[:9, :20]]
        unpadded = float(jax.jit(lambda X: aj.solve(X, 0.5, **options).objective)(SMALL))
        found = [
            aj.solve(SMALL, 0.5, **options).objective,
            aj.solve_many(Xs, 0.5, n_shapes=1, **options)[0].objective,
            aj.sweep(Xs, 0.5, **options).objective[0],
        ]
        np.testing.assert_allclose(found, unpadded, rtol=1e-3)

    @pytest.mark.parametrize("landmarks", [None, 60])
    def test_a_search_whose_runs_all_fail_gives_no_labels(self, landmarks):
        with pytest.warns(RuntimeWarning) as caught:
            result = aj.cluster(X * 1e25, 3, preset="motion", lam="auto", landmarks=landmarks)
        assert any("NONFINITE" in str(each.message) for each in caught)
        np.testing.assert_array_equal(result.labels, -1)

    def test_outliers_are_neither_a_class_nor_scored(self):
        data = aj.datasets.union_of_subspaces(0, noise=0.03, outliers=0.1)
        y, found = np.asarray(data.labels), np.asarray(aj.cluster(data.X, 3, lam=0.1).labels)
        expected = float(aj.clustering_error(y[y >= 0], found[y >= 0]))
        assert expected < 0.05
        for labels in (y, y.astype(float), np.where(y < 0, -1, y + 1)):
            assert aj.sweep(data.X, [0.1], labels=labels).error[0] == expected

    def test_minus_one_and_plus_one_are_two_classes(self):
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
    def test_missing_labels_are_named(self, labels):
        for call in (
            lambda: aj.clustering_error(labels, [0, 1, 1]),
            lambda: aj.sweep(np.eye(3), 1.0, labels=labels),
            lambda: aj.tune([np.eye(3)], [labels], lam=1.0),
        ):
            with pytest.raises(ValueError, match="NaN or None, first for sample 2"):
                call()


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


class TestWarnings:
    def test_a_frame_whose_samples_seem_to_be_rows(self):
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
    def test_a_preset_on_data_in_other_units(self, scale):
        options = {"preset": "motion", "labels": TRUTH}
        for call in (
            lambda X: aj.cluster(X, 3, preset="faces"),
            lambda X: aj.cluster_many([X], 3, preset="motion"),
            lambda X: aj.sweep(X, rho=[1.05], **options),
        ):
            with pytest.warns(RuntimeWarning) as caught:
                call(scale * X)
            assert "made for values up to about 1" in str(caught[0].message)

    def test_fewer_distinct_samples_than_clusters(self):
        copies = np.tile(X[:, :2], 10) * np.linspace(0.5, 1, 20)
        for call in (lambda X: aj.cluster(X, 3, lam=1.0), lambda X: aj.baselines.lrsc(X, 3)):
            with pytest.warns(RuntimeWarning, match="only 2 distinct samples"):
                call(copies)

    @pytest.mark.parametrize(("rows", "named"), [([4], "4"), ([0, 7], "0 and 7")])
    def test_features_that_swamp_the_others(self, rows, named):
        swamped = X.copy()
        swamped[rows] *= 1000
        with pytest.warns(RuntimeWarning, match=f"feature {named} of X"):
            aj.estimator.ARMClustering(3).fit(swamped.T)


class TestDebugNans:
    def test_sound_runs_pass_and_ordinary_ones_keep_their_tail(self):
        with jax.debug_nans(True):
            checked = aj.solve(SMALL, 0.5, tol=1e-2)
            assert aj.cluster(X, 3).n_clusters == 3
            assert float(aj.complete(GAPS["None"]).matrix[2, 2]) == pytest.approx(9, abs=0.01)
        ordinary = aj.solve(SMALL, 0.5, tol=1e-2)
        np.testing.assert_array_equal(checked.Z, ordinary.Z)
        assert np.isnan(ordinary.history.change[-1])

    def test_the_operation_in_the_users_surrogate_is_named(self):
        def shifted_root(s, shift):
            """It is undefined only between two of the points that `from_function` checks."""
            return s + jnp.sqrt(abs(s - shift[0]) - 0.11) / 1000

        surrogate = aj.surrogates.from_function(shifted_root, shift=np.array([0.87]))
        with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as caught:
            aj.solve(SMALL, 1.0, surrogate=surrogate, dc_steps=1, max_iter=10)
        assert "shifted_root" in "".join(caught.value.__notes__)
