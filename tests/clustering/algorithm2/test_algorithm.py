import jax
import numpy as np
import pytest

import arm_jax as aj

LAM = 0.1


def test_is_solve_then_affinity_then_spectral_clustering(draw, dtype):
    X, truth = draw()
    result = aj.cluster(X.astype(dtype), 3, lam=LAM, alpha=3)
    solution = aj.solve(X.astype(dtype), LAM)
    np.testing.assert_array_equal(result.solution.J_reduced, solution.J_reduced)
    np.testing.assert_allclose(result.affinity, aj.affinity(solution.J, 3), atol=1e-4)
    np.testing.assert_array_equal(result.labels, aj.spectral_clustering(result.affinity, 3))
    np.testing.assert_array_equal(result.labels, truth)
    assert result.affinity.dtype == result.outlier_scores.dtype == result.lam.dtype == dtype
    assert result.candidates is None and result.landmarks is None
    assert "sizes [40, 40, 40]" in str(result)


def test_presets_are_the_papers():
    assert aj.PRESETS == {
        "motion": {"lam": 2, "loss": "l21", "mu0": 10, "rho": 1.05, "alpha": 2},
        "faces": {"lam": 1e-5, "loss": "l1", "mu0": 1.7, "rho": 1.03, "alpha": 2},
    }


def test_arguments_override_a_preset(draw):
    X, _ = draw()
    result = aj.cluster(X, 3, preset="motion", rho=1.1)
    np.testing.assert_array_equal(result.solution.E, aj.solve(X, 2, mu0=10, rho=1.1).E)
    assert aj.cluster(X, 3, preset="motion", lam=LAM).lam == np.float32(LAM)


def test_jit_and_vmap_give_each_data_set_its_own_result(draw):
    (first, truth), (second, _) = draw(0), draw(1)
    Xs = np.stack([first, second[:, ::-1], np.full_like(first, np.nan)])
    lams = np.array([LAM, 2 * LAM, LAM], np.float32)

    def pipeline(X, lam):
        result = aj.cluster(X, 3, lam=lam)
        return result, aj.clustering_error(truth, result.labels, n_clusters=3)

    batch, errors = jax.jit(jax.vmap(pipeline))(Xs, lams)
    np.testing.assert_array_equal(errors[:2], 0)
    for i in range(2):
        picked = jax.tree.map(lambda leaf, i=i: leaf[i], batch)
        alone = aj.cluster(Xs[i], 3, lam=lams[i])
        np.testing.assert_array_equal(picked.labels, alone.labels)
        np.testing.assert_allclose(picked.solution.Z, alone.solution.Z, atol=1e-3)
        np.testing.assert_allclose(picked.outlier_scores, alone.outlier_scores, atol=1e-6)
    assert batch.solution.status[2] == aj.Status.NONFINITE
    np.testing.assert_array_equal(batch.labels[2], -1)
    with pytest.raises(TypeError, match="pick one of a batch"):
        _ = batch.bases
    with pytest.raises(ValueError, match="The run failed"):
        _ = jax.tree.map(lambda leaf: leaf[2], batch).bases


@pytest.mark.parametrize("options", [{"lam": LAM}, {}], ids=["fixed", "automatic"])
class TestOrdinaryInput:
    def test_zero_samples_take_no_cluster(self, draw, options):
        X, truth = draw()
        X[:, [0, 70]], truth[70] = 0, 0
        result = aj.cluster(X, 3, **options)
        np.testing.assert_array_equal(result.labels, truth)
        np.testing.assert_array_equal(result.outlier_scores[[0, 70]], 1)

    def test_duplicates(self, draw, options):
        X, truth = draw()
        result = aj.cluster(np.repeat(X[:, ::4], 4, axis=1), 3, **options)
        np.testing.assert_array_equal(result.labels, truth)

    def test_uint8_and_lists_equal_floats(self, options):
        rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], 40)
        X = np.hstack([rng.random((30, 3)) ** 3 @ rng.random((3, 40)) for _ in range(3)])
        pixels = np.round(255 * X / X.max()).astype(np.uint8)
        options = {name: value / 100 for name, value in options.items()}
        expected = aj.cluster(pixels.astype(np.float32), 3, **options)
        np.testing.assert_array_equal(expected.labels, truth)
        for same in (pixels, pixels.tolist()):
            result = aj.cluster(same, 3, **options)
            np.testing.assert_array_equal(result.solution.E, expected.solution.E)


def test_estimates_the_number_of_clusters_at_a_fixed_lam(draw):
    X, truth = draw()
    np.testing.assert_array_equal(aj.cluster(X, lam=LAM).labels, truth)


def test_warns_when_lam_leaves_nothing(draw):
    with pytest.warns(RuntimeWarning, match="J is zero"):
        aj.cluster(1e-3 * draw()[0], 3, lam=1e-6)


@pytest.mark.parametrize("mode", [{"lam": 1.0}, {}], ids=["fixed", "automatic"])
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"X": [[1, np.nan], [0, 1]]}, ValueError, "X must be finite"),
        ({"X": [[1, np.inf], [0, 1]]}, ValueError, "X must be finite"),
        ({"X": np.ones((3, 0))}, ValueError, "X is empty"),
        ({"X": np.ones(3)}, ValueError, "X must be 2-D"),
        ({"X": 1j * np.eye(3)}, TypeError, "X is complex"),
        ({"n_clusters": 4}, ValueError, "only 3 samples"),
        ({"n_clusters": 0}, ValueError, "n_clusters must be at least 1"),
        ({"n_clusters": 2.5}, TypeError, "n_clusters must be an integer"),
        ({"lam": 0}, ValueError, "lam must be positive"),
        ({"lam": "best"}, ValueError, "lam is 'best'"),
        ({"mu0": -1}, ValueError, "mu0 must be positive"),
        ({"rho": 0.9}, ValueError, "rho must be at least 1"),
        ({"alpha": 0}, ValueError, "alpha must be positive"),
        ({"loss": "l2"}, ValueError, "loss is 'l2'"),
        ({"preset": "cars"}, ValueError, "preset is 'cars'"),
        ({"landmarks": 1}, ValueError, "landmarks must be at least 2"),
        ({"restarts": 0}, ValueError, "restarts must be at least 1"),
        ({"key": "seed"}, TypeError, "key is 'seed'"),
        ({"lamda": 1}, TypeError, "lamda"),
    ],
)
def test_bad_input(mode, change, error, message):
    with pytest.raises(error, match=message):
        aj.cluster(**{"X": np.eye(3), "n_clusters": 2, **mode, **change})
