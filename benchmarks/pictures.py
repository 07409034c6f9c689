"""`inpaint` beside scikit-image's biharmonic filling: python -m benchmarks.pictures

It needs `pip install ".[benchmarks]"`, and ARM_JAX_DATA set to the folder that holds `views/`.
"""

import functools
from typing import Any

import numpy as np

import arm_jax as aj
from benchmarks._process import in_new_process, in_turns, timed
from benchmarks._sets import stored
from benchmarks._table import Rows, run_parts

MASKS = "values_90", "values_60", "pixels_70", "scratches"


def psnr(found: Any, truth: np.ndarray) -> float:
    """The peak signal-to-noise ratio in decibels for a peak of 255, averaged over the colours."""
    squares = (np.clip(np.asarray(found, float), 0, 255) - truth) ** 2
    return float(np.mean(10 * np.log10(255**2 / np.maximum(squares.mean(axis=(0, 1)), 1e-10))))


def biharmonic(picture: np.ndarray, observed: np.ndarray) -> np.ndarray:
    from skimage.restoration import inpaint_biharmonic

    if (observed == observed[..., :1]).all():  # With one mask, one call fills all colours.
        return inpaint_biharmonic(1.0 * picture * observed, ~observed[..., 0], channel_axis=-1)
    colours = zip(1.0 * picture.T * observed.T, observed.T, strict=True)
    return np.array([inpaint_biharmonic(values, ~seen) for values, seen in colours]).T


def inpaint(picture: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return np.asarray(aj.inpaint(picture, observed, progress=False).x)


def quality() -> Rows:
    """The mean PSNR on four pictures of 128 x 128."""
    file = stored("views", "pictures")
    yield "Method", *MASKS
    for fill in inpaint, biharmonic:
        scores = [[psnr(fill(x, file[mask]), x) for x in file["pictures"]] for mask in MASKS]
        yield fill.__name__, *(f"{x:.2f}" for x in np.mean(scores, axis=1))


def speed() -> Rows:
    """Seconds after compiling, for a picture of 256 x 256, with each mask tiled to that size."""
    file = stored("views", "pictures")
    yield "Mask", "`inpaint`", "Biharmonic", "Ratio"
    for mask in MASKS:
        given = file["large"], np.tile(file[mask], (2, 2, 1))
        calls = {fill.__name__: functools.partial(fill, *given) for fill in (inpaint, biharmonic)}
        ours, theirs = in_turns(calls, rounds=1).values()
        yield mask, f"{ours:.1f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"


def _run_tiled(tiles: tuple[int, int]) -> dict[str, Any]:
    picture = np.tile(stored("views", "pictures")["large"], (*tiles, 1))
    observed = np.random.default_rng(0).random(picture.shape[:2]) < 0.3
    return {"seconds": timed(lambda: inpaint(picture, observed))[0], "pixels": observed.size}


def growth() -> Rows:
    """Time and memory in a new process, for a tiled picture with 70 % of its pixels missing."""
    yield "Megapixels", "Seconds", "Peak memory (GB)"
    for tiles in (2, 2), (4, 8):
        found = in_new_process(_run_tiled, tiles)
        yield f"{found['pixels'] / 1e6:.2f}", f"{found['seconds']:.0f}", f"{found['peak_gb']:.1f}"


if __name__ == "__main__":
    run_parts({"quality": quality, "speed": speed, "growth": growth}, __doc__)
