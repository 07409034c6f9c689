"""A view that groups the similar patches of a picture, by block matching.

A view is a linear function that arranges an array as a matrix, or as a stack of matrices.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from arm_jax._core import all_finite, as_count, as_real, is_traced, peak, power_of_two_near
from arm_jax.views._arrangements import View

Corners = Int[Array, "*groups patches 2"]  # The row and column of each patch's first pixel.


def similar_patches(
    guide: ArrayLike,
    *,
    side: int = 8,
    count: int = 24,
    stride: int = 6,
    reach: int = 8,
    shift: Int[ArrayLike, ""] = 0,
) -> View:
    """The view that gathers similar patches of a picture, as the rows of one matrix for each group.

    Edges and textures repeat, so such a matrix is far nearer to low rank than the picture is. Each
    group consists of a reference patch on a regular grid, and the nearby patches that differ least
    from it in `guide`. The groups are chosen once, by this call, so the view itself is linear. For
    a small picture, `side`, `count` and `stride` are lowered to fit.

    Args:
        guide: A first estimate of the picture, without gaps, of shape (rows, columns) or
            (rows, columns, channels).
        side: The side of a square patch, in pixels.
        count: The number of patches in a group, including the reference patch.
        stride: The spacing of the reference patches. It is lowered to `side` if it is larger, so
            that every pixel belongs to some group.
        reach: How many pixels to search in each direction from a reference patch.
        shift: How many pixels to move the grid, along both axes. It may be traced.

    Returns:
        A linear function from a picture to a stack of shape (groups, count, values in a patch).

    References:
        Gu, Zhang, Zuo and Feng, "Weighted Nuclear Norm Minimization with Application to Image
        Denoising", 2014.

    >>> picture = np.random.default_rng(0).random((20, 26, 3))
    >>> similar_patches(picture)(picture).shape
    (20, 24, 192)
    """
    picture = as_real(guide, "guide")
    if picture.ndim not in (2, 3) or not picture.size:
        raise ValueError(f"guide has shape {picture.shape}. Pass rows x columns, or x channels.")
    if not is_traced(picture) and not all_finite(picture):
        raise ValueError("guide holds NaN or inf. Fill its gaps first, as with arm_jax.inpaint.")
    size = picture.shape[:2]
    side = min(as_count(side, "side"), *size)
    stride = min(as_count(stride, "stride"), side)
    down, across = (min(as_count(reach, "reach", minimum=0), length - side) for length in size)
    # All groups have one size, which is limited by the patches within reach of a picture's corner.
    count = min(as_count(count, "count"), (down + 1) * (across + 1))
    shift = shift if is_traced(shift) else np.int32(as_count(shift, "shift", minimum=0))
    corners = _match(picture.reshape(*size, -1), shift, side, count, stride, (down, across))
    # The view is a pytree whose one leaf, `corners`, has a row for each group. So a caller can
    # slice that leaf to process the groups in batches, and new groups cause no recompilation.
    return jax.tree_util.Partial(functools.partial(_cut_out, size, side), corners)


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _match(
    guide: Float[Array, "rows columns channels"],
    shift: Int[Array, ""],
    side: int,
    count: int,
    stride: int,
    reach: tuple[int, int],
) -> Corners:
    """Find the `count` patches nearest to each reference patch, in squared distance.

    The reference patch comes first in its group. `reach` is the search range in rows and columns.
    """
    planes = jnp.moveaxis(jax.lax.stop_gradient(guide), -1, 0)
    planes /= power_of_two_near(peak(planes))  # So that squares neither overflow nor vanish.
    padded = jnp.pad(planes, [(0, 0), *((far, far) for far in reach)])
    last_row, last_column = (length - side for length in guide.shape[:2])
    # The grid runs past the borders and is then clipped, so that it covers them at every shift.
    rows, columns = (
        jnp.arange(0, last + 2 * stride - 1, stride, dtype=jnp.int32) - shift % stride
        for last in (last_row, last_column)
    )
    rows, columns = rows.clip(0, last_row), columns.clip(0, last_column)

    def distances(offset: Int[Array, " 2"]) -> Float[Array, " groups"]:
        """Return the squared distance from each reference patch to the patch at this offset.

        Shifting the whole picture does that for all patches at once. A patch outside the picture
        gets inf, and the reference patch itself gets -1, so that it always comes first.
        """
        start = np.int32(0), offset[0] + reach[0], offset[1] + reach[1]
        moved = jax.lax.dynamic_slice(padded, start, planes.shape)
        squares = sum((plane - other) ** 2 for plane, other in zip(planes, moved, strict=True))
        in_rows: Any = sum(squares[rows + k] for k in range(side))  # type: ignore[index]
        in_patches = sum(in_rows[:, columns + k] for k in range(side))
        row, column = rows[:, None] + offset[0], columns[None, :] + offset[1]
        inside = (row >= 0) & (row <= last_row) & (column >= 0) & (column <= last_column)
        return jnp.where((offset == 0).all(), -1, jnp.where(inside, in_patches, jnp.inf)).ravel()

    offsets = _pairs(*(jnp.arange(-far, far + 1, dtype=jnp.int32) for far in reach))
    _, nearest = jax.lax.top_k(-jax.lax.map(distances, offsets).T.astype(jnp.float32), count)
    return _pairs(rows, columns)[:, None] + offsets[nearest]


def _pairs(rows: Int[Array, " m"], columns: Int[Array, " n"]) -> Int[Array, "m*n 2"]:
    """List every combination of a row and a column."""
    return jnp.stack(jnp.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)


def _cut_out(
    size: tuple[int, ...], side: int, corners: Corners, x: Inexact[Array, "rows columns ..."]
) -> Inexact[Array, "groups patches values"]:
    """Gather the patches at `corners` from the picture x, and flatten each into a row."""
    if x.shape[:2] != size:
        raise ValueError(f"The patches were matched in {size} pixels, but x has shape {x.shape}.")
    # With columns and channels merged, each row of a patch is contiguous, and is copied at once.
    lines = jnp.reshape(x, (size[0], -1))
    channels = lines.shape[1] // size[1]

    def patch(corner: Int[Array, " 2"]) -> Inexact[Array, " values"]:
        start = corner[0], corner[1] * channels
        return jax.lax.dynamic_slice(lines, start, (side, side * channels)).ravel()

    return jax.vmap(jax.vmap(patch))(corners)
