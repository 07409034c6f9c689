"""What users stored with a release from 0.2.0 on opens, whole."""

import pickle
import shutil
import zipfile

import numpy as np
import pytest
from release import record

import arm_jax as aj

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.parametrize("folder", sorted(record.HERE.glob("*.*.*/")), ids=lambda x: x.name),
]


def test_objects_give_what_they_gave(folder):
    stored = pickle.loads((folder / "objects.pkl").read_bytes())
    assert all(map(repr, stored.values()))
    found = record.outputs(stored)
    with np.load(folder / "outputs.npz") as expected:
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-4, err_msg=name)


def test_a_sweep_opens(folder):
    assert aj.Sweep.load(folder / "sweep.npz").best()["lam"] == 0.1


def test_a_sweep_opens_with_the_stray_array_that_numpy_2_0_added(folder, tmp_path):
    with np.load(folder / "sweep.npz") as stored, zipfile.ZipFile(tmp_path / "s.npz", "w") as copy:
        for name, array in {**stored, "allow_pickle": False}.items():
            with copy.open(f"{name}.npy", "w") as member:
                np.save(member, array)
    assert aj.Sweep.load(tmp_path / "s.npz").best()["lam"] == 0.1


def test_an_experiment_resumes_without_a_trial(folder, tmp_path):
    path = shutil.copy(folder / "table.npz", tmp_path)
    table = aj.experiment(lambda x, surrogate: {"value": -1.0}, record.AXES, checkpoint=path)
    np.testing.assert_allclose(table["value"], [[np.arctan(1), 1], [np.arctan(4), 4]], rtol=1e-6)
