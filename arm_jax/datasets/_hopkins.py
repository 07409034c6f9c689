"""The Hopkins 155 motion segmentation benchmark (Tron and Vidal, CVPR 2007)."""

import re
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from arm_jax.datasets._locate import PathLike, locate
from arm_jax.datasets.files import read_mat

FOLDER = "Hopkins155"


class MotionSequence(NamedTuple):
    """Points tracked through a video, labelled by the motion that they follow.

    Attributes:
        name: The sequence's name in the benchmark.
        X: One trajectory per column: x and y of each frame in turn, then a row of ones.
        labels: Each point's motion, from 0.
    """

    name: str
    X: Float[np.ndarray, "2*frames+1 points"]
    labels: Int[np.ndarray, " points"]

    @property
    def n_clusters(self) -> int:
        """The number of motions."""
        return len(np.unique(self.labels))

    @property
    def video(self) -> str:
        """The video that the sequence was cut from: `cars3` for `cars3` and for `cars3_g12`."""
        return video_of(self.name)

    @property
    def points(self) -> Float[np.ndarray, "frames points 2"]:
        """The (x, y) of each point in each frame, in [-1, 1]. As in images, y points down."""
        return self.X[:-1].reshape(-1, 2, self.X.shape[1]).swapaxes(1, 2)


def load_hopkins155(path: PathLike | None = None) -> list[MotionSequence]:
    """Load the benchmark's 155 sequences, ordered by name. Other sequences are left out.

    Args:
        path: The folder of `NAME/NAME_truth.mat` files, or a folder that holds it as
            `Hopkins155`. By default ARM_JAX_DATA, then the cache that `fetch` fills.

    Returns:
        A list of `MotionSequence`.

    Raises:
        FileNotFoundError: If any of the 155 is missing.
    """
    names = list(checksums())

    def find(place: Path) -> Iterator[Path]:
        for folder in (place / FOLDER, place):
            if any((folder / truth_file(name)).is_file() for name in names):
                yield folder

    folder = locate("Hopkins 155", "hopkins155", path, find)
    missing = [name for name in names if not (folder / truth_file(name)).is_file()]
    if missing:
        raise FileNotFoundError(
            f"{folder} lacks {len(missing)} of the 155 Hopkins sequences, the first being "
            f"{truth_file(missing[0])}. Download them with `arm-jax fetch hopkins155`."
        )
    return [_read_sequence(name, folder / truth_file(name)) for name in names]


def checksums() -> dict[str, str]:
    """The SHA-256 of each sequence's file, by the sequence's name."""
    lines = resources.files(__package__).joinpath("hopkins155.txt").read_text().splitlines()
    return dict(line.split() for line in lines if not line.startswith("#"))


def video_of(name: str) -> str:
    """Return the video that a sequence was cut from: `cars3` for `cars3_g12`."""
    return re.sub(r"_g\d\d$", "", name)


def truth_file(name: str) -> str:
    """Return the path of a sequence's tracks and labels, relative to the benchmark's folder."""
    return f"{name}/{name}_truth.mat"


def _read_sequence(name: str, file: Path) -> MotionSequence:
    variables = read_mat(file, names=("x", "s"))
    x, s = np.asarray(variables.get("x", ())), np.ravel(variables.get("s", ()))
    if x.ndim != 3 or x.shape[:2] != (3, s.size):
        raise ValueError(
            f"{file} is not a Hopkins sequence: it must hold x (3 x points x frames) and s "
            f"(one label per point). Replace it with `arm-jax fetch hopkins155`."
        )
    trajectories = x[:2].transpose(2, 0, 1).reshape(-1, s.size)
    X = np.vstack([trajectories, np.ones(s.size)])
    return MotionSequence(name, X, np.unique(s, return_inverse=True)[1])
