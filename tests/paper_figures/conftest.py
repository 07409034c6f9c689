import numpy as np
import pytest

from arm_jax import datasets
from paper_figures import faces, protocol


def _forget():
    protocol.load.cache_clear()
    faces.first_subjects.cache_clear()


@pytest.fixture
def no_data(monkeypatch, tmp_path):
    monkeypatch.setattr("arm_jax.datasets._locate.data_folders", lambda: [tmp_path / "nothing"])
    _forget()
    yield
    _forget()


@pytest.fixture
def small_data(monkeypatch, no_data):
    """Both benchmarks in miniature: four sequences, and 38 subjects in four lightings."""
    random = np.random.default_rng(0)

    def sequence(name, k):
        shapes = np.concatenate([random.normal(size=(k, 2, 36 // k)), np.ones((k, 1, 36 // k))], 1)
        X = np.vstack([np.hstack(random.normal(size=(k, 14, 3)) @ shapes), np.ones(36)])
        return datasets.MotionSequence(name, X, np.repeat(np.arange(k), 36 // k))

    sequences = [sequence(*each) for each in [("1R2RC", 3), ("a", 2), ("b", 2), ("cars10", 3)]]
    sequences[1].labels[:9] = 1  # So that a perfect clustering scores 25 %.
    images = random.random((38, 1, 48, 42)) ** 4 * random.uniform(100, 255, (38, 4, 1, 1))
    monkeypatch.setattr(datasets, "load_hopkins155", lambda: sequences)
    monkeypatch.setattr(datasets, "load_yaleb", lambda: datasets.YaleB(images.astype(np.uint8)))
    return sequences
