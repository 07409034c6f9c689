"""What users stored with a release opens, whole."""

import pickle
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.base import clone

import arm_jax as aj

RELEASE = Path(__file__).with_name("50eb84d")
with np.load(RELEASE / "data.npz") as data:
    X, LABELS = data["X"], data["labels"]
GRID = {"lam": [0.1, 0.5, 2.0], "rho": [1.05, 1.2]}


def test_pickled_results_give_what_they_gave():
    stored = pickle.loads((RELEASE / "results.pkl").read_bytes())
    assert all(map(repr, stored.values()))
    with np.load(RELEASE / "results.npz") as expected:
        np.testing.assert_allclose(stored["solution"].Z, expected["Z"], atol=1e-6)
        np.testing.assert_allclose(stored["sweep"].solutions[0].Z, expected["Z"], atol=1e-4)
        np.testing.assert_array_equal(stored["completion"].matrix, expected["completed"])
        for name in ("given", "chosen", "noisy"):
            result = stored[name]
            np.testing.assert_array_equal(result.labels, expected[f"{name}_labels"])
            np.testing.assert_allclose(result.affinity, expected[f"{name}_affinity"], atol=1e-4)
    np.testing.assert_array_equal(stored["chosen"].predict(X), stored["chosen"].labels)


def test_a_saved_sweep_opens_whole():
    stored = aj.Sweep.load(RELEASE / "sweep.npz")
    np.testing.assert_equal(stored.axes, GRID)
    assert stored.nmi is stored.ari is None and "lowest error" in repr(stored)
    with np.load(RELEASE / "sweep.npz") as raw:
        for name in ("objective", "n_iter", "rank", "kkt_residual", "status", "error"):
            np.testing.assert_array_equal(getattr(stored, name), raw[name], strict=True)
        for index, solution in enumerate(stored.solutions.flat):
            for name in ("basis", "Z_reduced", "J_reduced", "E"):
                expected = raw[f"solutions/{index}/{name}"]
                np.testing.assert_array_equal(getattr(solution, name), expected)
            for name, values in solution.history._asdict().items():
                np.testing.assert_array_equal(values, raw[f"solutions/{index}/history/{name}"])


def test_a_half_finished_checkpoint_resumes_to_the_released_results(tmp_path):
    path = shutil.copy(RELEASE / "checkpoint.npz", tmp_path)
    half, whole = aj.Sweep.load(path), aj.Sweep.load(RELEASE / "sweep.npz")
    done = half.status >= 0
    assert done.sum() == 3
    half.kkt_residual[done] = 100  # A mark, to tell resuming from starting again.
    half.save(path)
    resumed = aj.sweep(X, **GRID, labels=LABELS, checkpoint=path)
    np.testing.assert_allclose(resumed.objective, whole.objective, rtol=1e-4)
    np.testing.assert_array_equal(resumed.kkt_residual == 100, done)
    np.testing.assert_array_equal(resumed.rank, whole.rank)
    np.testing.assert_allclose(resumed.error, whole.error, atol=1e-6)
    for result in (resumed, aj.sweep(X, **GRID, labels=LABELS, checkpoint=path)):
        np.testing.assert_array_equal(np.isnan([result.nmi, result.ari]), [done, done])
        assert result.best() == whole.best() and "nan" not in repr(result)
        with pytest.raises(ValueError, match="holds only their error"):
            result.best(measure="nmi")


def test_a_checkpoint_with_the_users_own_surrogate_resumes(tmp_path):
    path = shutil.copy(RELEASE / "checkpoint_from_function.npz", tmp_path)
    stored = aj.Sweep.load(path)
    tanh = aj.surrogates.from_function(lambda s, w: jnp.tanh(s / w), w=1.0)
    resumed = aj.sweep(X, lam=0.5, w=[1.0, 4.0], surrogate=tanh, checkpoint=path)
    np.testing.assert_array_equal(resumed.objective, stored.objective)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "searched"), [("estimator.pkl", True), ("estimator_with_surrogate.pkl", False)]
)
def test_a_pickled_estimator_predicts_and_fits_again(name, searched):
    model = pickle.loads((RELEASE / name).read_bytes())
    np.testing.assert_array_equal(model.predict(X.T), model.labels_)
    assert aj.clustering_error(LABELS, model.labels_) == 0
    assert len(model.bases_) == model.n_clusters_ == 3
    if searched:
        assert "score" in model.candidates_.table()
    else:
        assert model.candidates_ is None
    np.testing.assert_array_equal(clone(model).fit(X.T).labels_, model.labels_)


def test_a_released_checkpoint_is_refused_for_another_sweep(tmp_path):
    path = shutil.copy(RELEASE / "checkpoint_from_function.npz", tmp_path)
    other = aj.surrogates.from_function(lambda s, w: jnp.tanh(s * w), w=1.0)
    with pytest.raises(ValueError, match="other data, labels or settings"):
        aj.sweep(X, lam=0.5, w=[1.0, 4.0], surrogate=other, checkpoint=path)
    path = shutil.copy(RELEASE / "checkpoint.npz", tmp_path)
    for change in ({"X": 1.01 * X}, {"labels": np.sort(LABELS)}, {"lam": [0.1, 0.5, 3.0]}):
        with pytest.raises(ValueError, match="other data, labels or settings"):
            aj.sweep(**{"X": X, "labels": LABELS, **GRID, **change}, checkpoint=path)
