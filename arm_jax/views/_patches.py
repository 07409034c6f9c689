"""A view that groups the patches of a picture by their likeness (block matching)."""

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
    """A patches x values matrix for each group of square patches that are alike in `guide`.

    Edges and textures repeat, so such a matrix is far nearer to low rank than the picture is. The
    groups are fixed here, and the view is linear in the picture to which it is then applied. For
    a small picture, `side`, `count` and `stride` are lowered to fit.

    Args:
        guide: A first estimate of the picture, without gaps: rows x columns, or x channels.
        side: The side of a patch, in pixels.
        count: The patches in a group: one on a regular grid, then those nearest to it in value.
        stride: The spacing of that grid. It is at most `side`, so every pixel is in some group.
        reach: How many pixels to search in each direction.
        shift: How far to move the grid along both axes. It may be traced.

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
    # A patch in a corner of the picture has the fewest others within reach.
    count = min(as_count(count, "count"), (down + 1) * (across + 1))
    shift = shift if is_traced(shift) else np.int32(as_count(shift, "shift", minimum=0))
    corners = _match(picture.reshape(*size, -1), shift, side, count, stride, (down, across))
    # As a pytree whose one leaf has a row for each group, the view can be split into batches.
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
    """For each patch on the grid, the patches at the least squared distance, itself first."""
    planes = jnp.moveaxis(jax.lax.stop_gradient(guide), -1, 0)
    planes /= power_of_two_near(peak(planes))  # So that squares neither overflow nor vanish.
    padded = jnp.pad(planes, [(0, 0), *((far, far) for far in reach)])
    last_row, last_column = (length - side for length in guide.shape[:2])
    rows, columns = (
        jnp.arange(0, last + 2 * stride - 1, stride, dtype=jnp.int32) - shift % stride
        for last in (last_row, last_column)
    )
    rows, columns = rows.clip(0, last_row), columns.clip(0, last_column)

    def distances(offset: Int[Array, " 2"]) -> Float[Array, " groups"]:
        """Moving the whole picture by one offset serves all patches at once."""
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
    return jnp.stack(jnp.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)


def _cut_out(
    size: tuple[int, ...], side: int, corners: Corners, x: Inexact[Array, "rows columns ..."]
) -> Inexact[Array, "groups patches values"]:
    if x.shape[:2] != size:
        raise ValueError(f"The patches were matched in {size} pixels, but x has shape {x.shape}.")
    lines = jnp.reshape(x, (size[0], -1))  # A patch's row, with all channels, is then one run.
    channels = lines.shape[1] // size[1]

    def patch(corner: Int[Array, " 2"]) -> Inexact[Array, " values"]:
        start = corner[0], corner[1] * channels
        return jax.lax.dynamic_slice(lines, start, (side, side * channels)).ravel()

    return jax.vmap(jax.vmap(patch))(corners)
