"""Views that depend only on the shape of the array.

A view is a linear function that arranges an array as a matrix, or as a stack of matrices.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from arm_jax._core import as_axis, as_count, as_inexact

View = Callable[[Any], Inexact[Array, "..."]]


def unfolding(axis: int) -> View:
    """The view that unfolds a tensor into a matrix, with a row for each index along `axis`.

    The rank of that matrix is the tensor's Tucker rank along the axis.

    Args:
        axis: The axis that becomes the rows. All the other axes are flattened into the columns.

    Returns:
        A linear function from an array to a matrix.

    >>> unfolding(1)(jnp.zeros((2, 3, 4))).shape
    (3, 8)
    """

    def unfold(x: Inexact[Array, "..."]) -> Inexact[Array, "side rest"]:
        moved = jnp.moveaxis(x, as_axis(axis, x.shape), 0)
        return moved.reshape(len(moved), -1)

    return unfold


def differences(axis: int) -> View:
    """The view that takes the differences x[i + 1] - x[i] along `axis`, without wrapping round.

    Its l1 norm is the total variation. A spectral penalty on it favours arrays that are both smooth
    and of low rank.

    Args:
        axis: The axis along which to take differences.

    Returns:
        A linear function, whose result is shorter by one along that axis.

    >>> print(differences(0)(jnp.array([1.0, 4.0, 9.0])))
    [3. 5.]
    """
    return lambda x: jnp.diff(as_inexact(x, "x"), axis=as_axis(axis, x.shape))


def hankel(window: int) -> View:
    """The view that arranges a signal x as its Hankel matrix, H[i, j] = x[i + j].

    A sum of r damped complex exponentials has a Hankel matrix of rank at most r. A real sinusoid
    is a sum of two complex exponentials, so it adds 2 to the rank.

    Args:
        window: The number of rows of H. Half of the signal's length is a usual choice.

    Returns:
        A linear function from shape (..., n) to a stack of shape (..., window, n - window + 1).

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
    """The view behind the tensor SVD (t-SVD), which transforms one axis and stacks the slices.

    A tube is the vector of entries along `axis` at one position, such as the colours of a pixel.
    Each tube gets an orthonormal transform. The largest rank among the slices of the result is the
    tensor's tubal rank.

    Args:
        axis: The axis of the tubes. It becomes the first axis of the stack.
        transform: "dft" for the Fourier transform, which gives complex slices, or "dct" for the
            cosine transform, which keeps real data real and so is faster.

    Returns:
        A linear function from a tensor to a stack of matrices.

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
    """The view that cuts a video into square blocks, and makes a pixels x frames matrix of each.

    A small block of a video is nearer to low rank than the whole. Blocks that reach over the border
    are filled with zeros, which change no nonzero singular value.

    Args:
        side: The side of a block, in pixels.
        shift: How many pixels to move the grid of blocks, along both axes. Adding a second view
            that is shifted by half a side hides the seams between the blocks of the first.

    Returns:
        A linear function from shape (rows, columns, frames) to (blocks, side * side, frames).

    >>> blocks(4)(jnp.zeros((8, 10, 5))).shape
    (6, 16, 5)
    """
    side = as_count(side, "side")
    before = -as_count(shift, "shift", minimum=0) % side  # The padding at the top and the left.

    def arrange(x: Inexact[Array, "rows columns frames"]) -> Inexact[Array, "blocks pixels frames"]:
        if x.ndim < 3:
            raise ValueError(f"blocks needs rows x columns x frames, but got shape {x.shape}.")
        borders = [(before, -(before + length) % side) for length in x.shape[:2]]
        padded = jnp.pad(x.reshape(*x.shape[:2], -1), [*borders, (0, 0)])
        grid = padded.reshape(len(padded) // side, side, -1, side, padded.shape[-1])
        return grid.swapaxes(1, 2).reshape(-1, side * side, padded.shape[-1])

    return arrange
