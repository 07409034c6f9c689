import shutil
from collections import Counter

import numpy as np
import pytest
import scipy.io
from PIL import Image

from arm_jax.datasets import _hopkins, _locate, load_hopkins155, load_yaleb, yaleb_trials

TRACKS = np.random.default_rng(0).uniform(-1, 1, (3, 5, 4))
FACES = np.random.default_rng(0).integers(10, 200, (3, 64, 48, 42), dtype=np.uint8)


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    """Generated files in the layout of both benchmarks."""
    root = tmp_path_factory.mktemp("data")
    for name in [*_hopkins.checksums(), "dancing"]:
        file = root / "Hopkins155" / name / f"{name}_truth.mat"
        file.parent.mkdir(parents=True)
        scipy.io.savemat(file, {"x": TRACKS, "s": [[2], [1], [1], [2], [2]]})
    Y = np.array([[image.ravel("F") for image in subject] for subject in FACES]).T
    trial_lists = np.array([[[1, 2]], [1, 2, 3]], dtype=object)
    scipy.io.savemat(root / "YaleBCrop025.mat", {"Y": Y, "Ind": trial_lists})
    return root


def test_hopkins_stacks_frames_and_appends_ones(stand_ins):
    sequences = {sequence.name: sequence for sequence in load_hopkins155(stand_ins)}
    assert len(sequences) == 155
    assert "dancing" not in sequences
    sequence = sequences["cars2_06_g13"]
    rows = [TRACKS[axis, :, frame] for frame in range(4) for axis in range(2)]
    np.testing.assert_array_equal(sequence.X, [*rows, np.ones(5)])
    np.testing.assert_array_equal(sequence.points, TRACKS[:2].T)
    assert sequence.labels.tolist() == [1, 0, 0, 1, 1]
    assert (sequence.n_clusters, sequence.video) == (2, "cars2_06")


def test_incomplete_or_damaged_hopkins_is_refused(stand_ins, tmp_path):
    folder = shutil.copytree(stand_ins / "Hopkins155", tmp_path / "mine")
    scipy.io.savemat(folder / "1R2RC/1R2RC_truth.mat", {"x": TRACKS})
    with pytest.raises(ValueError, match="1R2RC_truth.mat is not a Hopkins sequence"):
        load_hopkins155(folder)
    shutil.rmtree(folder / "cars1")
    with pytest.raises(FileNotFoundError, match="lacks 1 of the 155.*cars1_truth.mat"):
        load_hopkins155(folder)


@pytest.mark.parametrize("load", [load_hopkins155, load_yaleb])
def test_the_variable_and_the_cache_are_searched(load, stand_ins, tmp_path, monkeypatch):
    monkeypatch.setenv("ARM_JAX_DATA", str(tmp_path))
    monkeypatch.setattr(_locate, "cache_folder", lambda: tmp_path / "cache")
    with pytest.raises(FileNotFoundError, match="cache.*arm-jax fetch.*ARM_JAX_DATA"):
        load()
    monkeypatch.setenv("ARM_JAX_DATA", str(stand_ins))
    assert len(load())
    monkeypatch.delenv("ARM_JAX_DATA")
    monkeypatch.setattr(_locate, "cache_folder", lambda: stand_ins)
    assert len(load())
    with pytest.raises(FileNotFoundError):
        load(tmp_path)


def test_a_face_trial_is_scaled_by_its_own_range(stand_ins):
    faces = load_yaleb(stand_ins)
    np.testing.assert_array_equal(faces.images, FACES)
    trial = faces.trial((2, 0))
    assert (trial.name, trial.n_clusters, trial.X.shape) == ("subjects-2-0", 2, (2016, 128))
    assert trial.labels.tolist() == [0] * 64 + [1] * 64
    np.testing.assert_allclose(trial.X[:, 65].reshape(42, 48).T, (FACES[0, 1] - 10) / 189)
    for subjects in [(), (0, 0), (0, 3), (-1, 0), (0.0, 1)]:
        with pytest.raises(ValueError, match="distinct integers from 0 to 2"):
            faces.trial(subjects)


def test_pgm_folders_count_bad_images_but_not_the_ambient_one(tmp_path):
    folder = tmp_path / "CroppedYale" / "yaleB01"
    folder.mkdir(parents=True)
    names = [f"yaleB01_P00A+{i:03}E+00.pgm{'.bad' * (i == 7)}" for i in range(64)]
    for level, name in enumerate([*names, "yaleB01_P00_Ambient.pgm"]):
        Image.new("L", (168, 192), level).save(folder / name, "PPM")
    images = load_yaleb(tmp_path).images
    assert images.shape == (1, 64, 48, 42)
    assert images[0, :, 0, 0].tolist() == list(range(64))
    (folder / names[7]).unlink()
    with pytest.raises(FileNotFoundError, match="holds 63 images"):
        load_yaleb(tmp_path)


def test_trials_stay_within_the_papers_groups():
    assert yaleb_trials(10) == [tuple(range(start, start + 10)) for start in (0, 10, 20)]
    assert yaleb_trials(8)[-1] == tuple(range(30, 38))
    with pytest.raises(ValueError, match="n_subjects"):
        yaleb_trials(38)


def test_real_hopkins(data_dir):
    sequences = load_hopkins155(data_dir)
    assert Counter(sequence.n_clusters for sequence in sequences) == {2: 120, 3: 35}
    assert len({sequence.video for sequence in sequences}) == 50


def test_real_faces_agree_between_the_two_layouts(data_dir):
    resized, originals = data_dir / "YaleB_48x42.mat", data_dir / "CroppedYale"
    if not (resized.exists() and originals.exists()):
        pytest.skip("needs both YaleB_48x42.mat and CroppedYale")
    np.testing.assert_array_equal(load_yaleb(resized).images[0], load_yaleb(originals).images[0])
