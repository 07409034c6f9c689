"""Views that depend only on the shape of the array."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from arm_jax._core import as_axis, as_count, as_inexact

View = Callable[[Any], Inexact[Array, "..."]]


def unfolding(axis: int) -> View:
    """A matrix with a row for each index along `axis`. Its rank is the Tucker rank of that axis.

    >>> unfolding(1)(jnp.zeros((2, 3, 4))).shape
    (3, 8)
    """

    def unfold(x: Inexact[Array, "..."]) -> Inexact[Array, "side rest"]:
        moved = jnp.moveaxis(x, as_axis(axis, x.shape), 0)
        return moved.reshape(len(moved), -1)

    return unfold


def differences(axis: int) -> View:
    """Each entry minus the one before it along `axis`. The ends do not wrap round.

    With `penalties.l1()` this gives total variation. With a spectral penalty, it asks for an array
    that is both smooth and of low rank.

    >>> print(differences(0)(jnp.array([1.0, 4.0, 9.0])))
    [3. 5.]
    """
    return lambda x: jnp.diff(as_inexact(x, "x"), axis=as_axis(axis, x.shape))


def hankel(window: int) -> View:
    """The matrix H[i, j] = x[i + j] with `window` rows. Leading axes of x give a stack of them.

    A sum of r damped complex exponentials has a Hankel matrix of rank r. A real tone counts twice.

    >>> print(hankel(2)(jnp.arange(4.0)))
    [[0. 1. 2.]
     [1. 2. 3.]]
    """
    rows = as_count(window, "window")

    def arrange(x: Inexact[Array, "*batch n"]) -> Inexact[Array, "*batch window rest"]:
        if not x.ndim or rows > x.shape[-1]:
            raise ValueError(
                f"window is {rows}, more than the last axis of shape {x.shape} holds. Pass a "
                "shorter one: half of the signal's length is usual."
            )
        i, j = jnp.indices((rows, x.shape[-1] - rows + 1))
        return jnp.asarray(x)[..., i + j]

    return arrange


def tubal(axis: int = -1, transform: Literal["dft", "dct"] = "dft") -> View:
    """The stack of slices after an orthonormal transform along `axis`, as in the t-SVD.

    Args:
        axis: The axis of the tubes. It becomes the first axis of the stack.
        transform: "dft" gives complex slices. "dct" keeps real data real, which is faster.

    References:
        Kilmer and Martin, "Factorization Strategies for Third-Order Tensors", 2011.

    >>> tubal()(jnp.zeros((4, 5, 3))).shape
    (3, 4, 5)
    """
    if transform not in ("dft", "dct"):
        raise ValueError(f"transform is {transform!r}. Pass 'dft' or 'dct'.")
    apply: Any = jnp.fft.fft if transform == "dft" else jax.scipy.fft.dct
    return lambda x: apply(jnp.moveaxis(x, as_axis(axis, x.shape), 0), axis=0, norm="ortho")


def blocks(side: int, shift: int = 0) -> View:
    """From rows x columns x frames, a pixels x frames matrix for each square block of pixels.

    A film is nearer to low rank in small blocks than as a whole. Blocks that reach over the border
    are filled with zeros, which change no singular value.

    Args:
        side: The side of a block, in pixels.
        shift: How far to move the grid of blocks along both axes. A second view that is shifted by
            half a side hides the seams of the first.

    >>> blocks(4)(jnp.zeros((8, 10, 5))).shape
    (6, 16, 5)
    """
    side = as_count(side, "side")
    before = -as_count(shift, "shift", minimum=0) % side

    def arrange(x: Inexact[Array, "rows columns frames"]) -> Inexact[Array, "blocks pixels frames"]:
        if x.ndim < 3:
            raise ValueError(f"blocks needs rows x columns x frames, but got shape {x.shape}.")
        borders = [(before, -(before + length) % side) for length in x.shape[:2]]
        padded = jnp.pad(x.reshape(*x.shape[:2], -1), [*borders, (0, 0)])
        grid = padded.reshape(len(padded) // side, side, -1, side, padded.shape[-1])
        return grid.swapaxes(1, 2).reshape(-1, side * side, padded.shape[-1])

    return arrange
