"""The Extended Yale B faces (Georghiades et al., PAMI 2001; Lee et al., PAMI 2005)."""

import itertools
from collections.abc import Iterable, Iterator
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from arm_jax.datasets._locate import PathLike, locate
from arm_jax.datasets.files import read_mat

PAPER_FILE = "YaleBCrop025.mat"
_HEIGHT, _WIDTH, _LIGHTINGS = 48, 42, 64
# The paper draws the subjects of each trial from within one of these groups.
_GROUPS = (range(10), range(10, 20), range(20, 30), range(30, 38))


class FaceTrial(NamedTuple):
    """All images of some subjects, as one clustering problem.

    Attributes:
        name: The subjects' indices, as in `subjects-0-3-7`.
        X: One image per column, scaled to [0, 1] by the trial's own minimum and maximum.
            Pixels are column-major: `X[:, i].reshape(42, 48).T` is a picture.
        labels: The position of each image's subject in the trial, from 0.
    """

    name: str
    X: Float[np.ndarray, "2016 n"]
    labels: Int[np.ndarray, " n"]

    @property
    def n_clusters(self) -> int:
        """The number of subjects."""
        return len(np.unique(self.labels))


class YaleB(NamedTuple):
    """The face database.

    Attributes:
        images: Grey levels, indexed by subject, lighting, row and column.
    """

    images: Shaped[np.ndarray, "subjects 64 48 42"]

    def trial(self, subjects: Iterable[int]) -> FaceTrial:
        """Return the clustering problem for the given subjects, counted from 0."""
        chosen = list(subjects)
        available, lightings = self.images.shape[:2]
        valid = all(isinstance(s, Integral) and s in range(available) for s in chosen)
        if not chosen or not valid or len(set(chosen)) < len(chosen):
            raise ValueError(
                f"subjects must be distinct integers from 0 to {available - 1}, as this copy of "
                f"the database holds {available} subjects; got {chosen}."
            )
        pixels = self.images[chosen].swapaxes(2, 3).reshape(len(chosen) * lightings, -1)
        X = np.ascontiguousarray(pixels.T, dtype=np.float64)
        X = (X - X.min()) / (np.ptp(X) or 1)
        name = "-".join(["subjects", *map(str, chosen)])
        return FaceTrial(name, X, np.repeat(np.arange(len(chosen)), lightings))


def yaleb_trials(n_subjects: int) -> list[tuple[int, ...]]:
    """List the paper's trials: every choice of subjects within 0-9, 10-19, 20-29 or 30-37.

    Examples:
        >>> [len(yaleb_trials(n)) for n in (2, 3, 5, 8, 10)]
        [163, 416, 812, 136, 3]
    """
    if not isinstance(n_subjects, Integral) or n_subjects not in range(1, 11):
        raise ValueError(
            f"n_subjects must be an integer from 1 to 10, the size of the paper's groups; got "
            f"{n_subjects!r}. For more, pass the subjects to `trial` yourself."
        )
    return [trial for group in _GROUPS for trial in itertools.combinations(group, n_subjects)]


def load_yaleb(path: PathLike | None = None) -> YaleB:
    """Load Extended Yale B at the paper's size, 48 x 42.

    Args:
        path: A MAT file with `Y` (2016 pixels x 64 lightings x subjects), a folder of `yaleBNN`
            folders of PGM images, or a folder that holds `YaleBCrop025.mat`, `YaleB_48x42.mat`
            or `CroppedYale`, preferred in that order. By default ARM_JAX_DATA, then the cache
            that `fetch` fills. PGM images are resized bicubically.

    Returns:
        A `YaleB`, whose `trial(subjects)` is a `FaceTrial`.

    Raises:
        FileNotFoundError: If the database is not there.
    """
    source = locate("Extended Yale B", "yaleb", path, _find)
    if source.is_file():
        return YaleB(_read_matrix(source))
    return YaleB(np.stack([_read_subject(folder) for folder in _subject_folders(source)]))


def _find(place: Path) -> Iterator[Path]:
    """Yield the copies of the database at `place`: MAT files first, then folders of images."""
    yield from filter(Path.is_file, (place, place / PAPER_FILE, place / "YaleB_48x42.mat"))
    yield from filter(_subject_folders, (place / "CroppedYale", place))


def _subject_folders(folder: Path) -> list[Path]:
    return sorted(filter(Path.is_dir, folder.glob("yaleB[0-9][0-9]")))


def _read_matrix(file: Path) -> np.ndarray:
    Y = np.asarray(read_mat(file, names=("Y",)).get("Y", ()))
    if Y.ndim != 3 or Y.shape[:2] != (_HEIGHT * _WIDTH, _LIGHTINGS):
        raise ValueError(
            f"{file} is not Extended Yale B: it must hold Y, 2016 pixels x 64 lightings x "
            f"subjects. Download the database with `arm-jax fetch yaleb`."
        )
    return Y.T.reshape(-1, _LIGHTINGS, _WIDTH, _HEIGHT).swapaxes(2, 3)


def _read_subject(folder: Path) -> np.ndarray:
    from PIL import Image  # Slow to import, and only this layout needs it.

    # A few almost black images are named *.pgm.bad, and still count among the 64. The image taken
    # in ambient light does not, and these patterns leave it out.
    files = sorted([*folder.glob("*E[+-][0-9][0-9].pgm"), *folder.glob("*E[+-][0-9][0-9].pgm.bad")])
    if len(files) != _LIGHTINGS:
        raise FileNotFoundError(
            f"{folder} holds {len(files)} images, where each subject has {_LIGHTINGS} (those named "
            f"*.pgm.bad included). Restore them, or use `arm-jax fetch yaleb`."
        )
    images = []
    for file in files:
        with Image.open(file) as image:
            images.append(np.asarray(image.resize((_WIDTH, _HEIGHT), Image.Resampling.BICUBIC)))
    return np.stack(images)
