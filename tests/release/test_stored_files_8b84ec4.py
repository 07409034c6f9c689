"""What users stored with release 8b84ec4 opens, whole. Its files were made from 50eb84d's data."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import arm_jax as aj

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

RELEASE = Path(__file__).with_name("8b84ec4")
with np.load(RELEASE.with_name("50eb84d") / "data.npz") as data:
    X, LABELS = data["X"], data["labels"]
with np.load(RELEASE / "outputs.npz") as data:
    OUTPUTS = dict(data)


@pytest.fixture(scope="module")
def stored():
    first, second = (
        pickle.loads((RELEASE / name).read_bytes()) for name in ("objects.pkl", "more_objects.pkl")
    )
    return first | second


def test_a_checkpoint_resumes_to_the_saved_sweep(tmp_path):
    path = shutil.copy(RELEASE / "checkpoint.npz", tmp_path)
    half, whole = aj.Sweep.load(path), aj.Sweep.load(RELEASE / "sweep.npz")
    assert [each.Z.shape for each in whole.solutions.flat] == [(60, 60)] * 8
    done = half.status >= 0
    half.kkt_residual[done] = 100  # A mark, to tell resuming from starting again.
    half.save(path)
    choices = {
        "surrogate": [aj.surrogates.arctan(), aj.surrogates.nuclear()],
        "loss": ["l21", "l1"],
    }
    resumed = aj.sweep(X, lam=[0.1, 2.0], labels=LABELS, checkpoint=path, **choices)
    assert done.sum() == 3 and np.array_equal(resumed.kkt_residual == 100, done)
    for name in ("objective", "rank", "error", "nmi", "ari"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), rtol=1e-3)


def test_estimators_give_what_they_gave(stored):
    np.testing.assert_array_equal(stored["clustering"].predict(X.T), stored["clustering"].labels_)
    for name, given, expected in [
        ("imputer", "gaps", "imputed"),
        ("robust_pca", "spikes", "transformed"),
    ]:
        found = stored[name].transform(OUTPUTS[given])
        np.testing.assert_allclose(found, OUTPUTS[expected], atol=1e-5)


def test_results_are_whole(stored):
    np.testing.assert_array_equal(stored["completion"].matrix, OUTPUTS["completed"])
    np.testing.assert_array_equal(stored["separation"].low_rank, OUTPUTS["low_rank"])
    for name in ("completion", "separation", "solution"):
        assert f"CONVERGED after {stored[name].n_iter} steps" in repr(stored[name])
        assert np.isfinite(stored[name].history.objective).sum() == stored[name].n_iter
    assert stored["solution"].Z.shape == (60, 60)
    assert aj.clustering_error(LABELS, stored["result"].predict(X)) == 0
    for name, n in {"result": 60, "voted": 45}.items():
        assert stored[name].affinity.shape == (n, n) and len(stored[name].bases) == 3
        assert "agreement" in repr(stored[name])
    assert "SVD, power 1" in stored["voted"].vote.table()
    assert stored["sweep"].best()["surrogate"] == aj.surrogates.arctan()
    assert "held-out error" in repr(stored["tuning"]) and len(stored["baseline"].labels) == 60


def test_calls_give_what_they_gave():
    completed = aj.complete(OUTPUTS["gaps"]).matrix
    np.testing.assert_allclose(completed, OUTPUTS["completed"], atol=2e-3)
    low_rank = aj.robust_pca(OUTPUTS["spikes"]).low_rank
    np.testing.assert_allclose(low_rank, OUTPUTS["low_rank"], atol=2e-3)


def test_a_stored_run_goes_on(stored):
    run = aj.iterate(aj.alm_step, stored["problem"], stored["run"].state)
    np.testing.assert_allclose(stored["problem"].expand(run.state.Z), aj.solve(X, 0.5).Z, atol=1e-4)


def test_stored_penalties_and_surrogates_are_todays(stored):
    names = [name for name in aj.surrogates.__all__ if f"{name}(" in repr(stored["surrogates"])]
    assert len(names) == 12
    assert repr(stored["surrogates"]) == repr([getattr(aj.surrogates, name)() for name in names])
    values = [float(penalty([[3.0, -4.0]])) for penalty in stored["penalties"]]
    assert values == pytest.approx([7, 7, 25, 3.25, 5 / 7])
