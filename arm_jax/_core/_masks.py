"""Checking a user's mask of observed entries, and lining labelled arrays up with their data."""

from typing import Any

import numpy as np

from arm_jax._core._host import is_traced, namespace, on_host
from arm_jax._core._inputs import as_array, as_frame
from arm_jax._core._warn import warn


def as_mask(observed: Any, given: Any, values: Any, name: str, *, per_pixel: bool = False) -> Any:
    """Return a Boolean array of the data's shape that is True at the observed entries.

    The mask is a NumPy array unless it is traced. A concrete mask must hold only True and False
    (or 1 and 0), must mark some entry, and must not mark one that is NaN or infinite.

    Args:
        observed: The user's mask. None stands for every entry that is not NaN.
        given: The data as the user passed it. If it and the mask both have pandas or xarray
            labels, the mask is reordered to match the data's labels.
        values: The same data, already converted to an array.
        name: The name of the data's argument, for error messages.
        per_pixel: Also accept a mask of rows x columns, and repeat it for each colour channel.
    """
    values = on_host(values)
    if per_pixel and values.ndim == 3 and hasattr(observed, "iloc") and hasattr(given, "dims"):
        # The mask is a data frame, and the picture an xarray. `in_order_of` would match the frame's
        # labels with the picture's last two axes, so leave out the colour axis.
        given = given[..., 0]
    marks = values == values if observed is None else in_order_of(observed, "observed", given, name)
    marks = on_host(as_array(marks, "observed"))
    if per_pixel and marks.shape in (values.shape[:2], (*values.shape[:2], 1)):
        one_channel = marks.reshape(values.shape[:2] + (1,) * (values.ndim - 2))
        marks = namespace(marks).broadcast_to(one_channel, values.shape)
    if marks.shape != values.shape:
        raise ValueError(
            f"observed has shape {marks.shape}, and {name} has {values.shape}. Pass one "
            "Boolean an entry."
        )
    if is_traced(marks):
        return marks.astype(bool)
    mask = np.asarray(marks) != 0
    if (mask != np.asarray(marks)).any():
        raise ValueError("observed holds values other than True and False. Pass a Boolean mask.")
    if not mask.any():
        raise ValueError(
            f"No entry of {name} is observed. Mark the known ones with True in observed."
        )
    if not is_traced(values) and (bad := np.argwhere(mask & ~np.isfinite(values))).size:
        raise ValueError(
            f"{name} holds NaN or inf as {values.dtype} at {place_of(bad[0])}, which counts as "
            "observed. Mark that entry with False in observed."
        )
    return mask


def place_of(index: Any) -> str:
    """Describe an entry's index for a message: "row 1, column 2", or "[1, 2, 3]" in a tensor."""
    return "row {}, column {}".format(*index) if len(index) == 2 else str(list(map(int, index)))


def in_order_of(value: Any, name: str, like: Any, like_name: str) -> Any:
    """Reorder `value` to match the labels of `like`, if both are pandas or xarray objects.

    Anything without labels is returned unchanged. Along each axis, entries are paired by label if
    both have the same set of unique labels. Otherwise they are paired by position, provided that
    one of the two has only the default labels 0, 1, 2, ... Any other mismatch is an error.

    `value` may have fewer axes, to be broadcast. xarray's axes are then paired by name, and others
    from the last one, so that a Series holds one entry for each column of a data frame.
    """
    value, like = as_frame(value), as_frame(like)
    cure = f"Give both the same labels, or pass {name} as a NumPy array to go by position."
    if hasattr(value, "get_index") and hasattr(like, "get_index"):  # xarray also names its axes.
        if set(value.dims) <= set(like.dims):
            lacking = [dim for dim in like.dims if dim not in value.dims]
            value = value.expand_dims(lacking).transpose(*like.dims)
        elif "dim_0" not in (*value.dims, *like.dims):  # "dim_0" is xarray's default name.
            raise ValueError(f"{name} has axes {value.dims}, {like_name} has {like.dims}. {cure}")
    found = _labels_of(value)
    wanted = _labels_of(like)[-len(found) :]
    if not found or len(found) != len(wanted):
        return value
    array = as_array(value, name, real=False)
    for axis, (own, other) in enumerate(zip(found, wanted, strict=True)):
        default_labels = list(range(len(own)))
        # An unlabelled axis of another length is broadcast, or else the caller reports its shape.
        if own.equals(other) or len(own) != len(other) and own.tolist() == default_labels:
            continue
        if own.is_unique and other.is_unique and (order := own.get_indexer(other)).min() >= 0:
            array = array.take(order, axis)
            # A mask built with DataFrame(array) for shuffled data was probably meant by position.
            if own.tolist() == default_labels:
                warn(
                    f"{name} is numbered from 0 along axis {axis}, and {like_name} has those "
                    f"numbers in another order. They are paired by number. {cure}"
                )
        elif default_labels not in (own.tolist(), other.tolist()):
            raise ValueError(
                f"The labels of {name} and {like_name} do not pair up along axis {axis}: they are "
                f"{own.tolist()!r:.60} and {other.tolist()!r:.60}. {cure}"
            )
    return array


def _labels_of(value: Any) -> list[Any]:
    """Return a pandas Index for each axis of an xarray or pandas object, and [] for other types."""
    if hasattr(value, "get_index"):
        return [value.get_index(dim) for dim in value.dims]
    return value.axes if hasattr(value, "iloc") else []
