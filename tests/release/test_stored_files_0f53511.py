"""What users stored with release 0f53511 opens, whole. Its files were made from 50eb84d's data."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import arm_jax as aj

RELEASE = Path(__file__).with_name("0f53511")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_objects_give_what_they_gave():
    stored = pickle.loads((RELEASE / "objects.pkl").read_bytes())
    assert all(map(repr, stored.values()))
    with np.load(RELEASE / "outputs.npz") as outputs:
        found = {
            "imputed": stored["imputer"].transform(outputs["gaps"]),
            "transformed": stored["robust_pca"].transform(outputs["spikes"]),
            "completed": stored["completion"].matrix,
            "low_rank": stored["separation"].low_rank,
            "filled": stored["tensor"].low_rank,
            "predicted": stored["factorization"].predict(*np.nonzero(np.isnan(outputs["gaps"]))),
        }
        for name, values in found.items():
            np.testing.assert_allclose(values, outputs[name], atol=1e-5, err_msg=name)


def test_an_experiment_runs_only_its_missing_cells(tmp_path):
    with np.load(RELEASE.with_name("50eb84d") / "data.npz") as data:
        X = data["X"]
    surrogates = {"arctan": aj.surrogates.arctan(), "nuclear": aj.surrogates.nuclear()}
    axes = {"a": [1, 2, 3], "f": surrogates, "data": {"X": X}}
    path = shutil.copy(RELEASE / "experiment.npz", tmp_path)
    table = aj.experiment(lambda a, f, data: {"value": np.inf}, axes, checkpoint=path)
    values = table["value"].values[..., 0]
    kept, expected = np.isfinite(values), np.c_[np.arctan([1, 2, 3]), [1, 2, 3]] + X.sum()
    assert kept.sum() == 4
    np.testing.assert_allclose(values[kept], expected[kept], rtol=1e-5)
