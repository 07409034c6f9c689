"""Split one axis of a model's arrays among the devices of a mesh.

A model is an iterative method with its settings. Its `execution` names its arrays and their axes,
and chooses the axis to split. The models contain no collective operations: XLA derives them from
how the arrays are sharded.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from arm_jax._core import is_traced
from arm_jax.solver._execution import Data
from arm_jax.solver._model import Model
from arm_jax.solver._padding import map_named_arrays, named_fields, resized

T = TypeVar("T")

AXIS = "devices"  # The name of the single axis of a model's mesh.


def as_flat_mesh(mesh: Any, data: Any = None) -> Mesh | None:
    """Rearrange the user's mesh to have a single axis.

    Without a mesh, use the one over which `data` is already sharded, or return None.
    """
    mesh = _mesh_of(data) if mesh is None else mesh
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh is {mesh!r}, which is not a jax.sharding.Mesh. Make one with "
            "jax.make_mesh((jax.device_count(),), ('devices',))."
        )
    return Mesh(mesh.devices.ravel(), (AXIS,))


def spread(model: Model[Any], data: Data, *, pad: bool = True) -> Data:
    """Shard the data over the model's mesh, if it has one.

    With `pad`, and if zeros do not change the model's result, they are appended until the number of
    devices divides the sharded axis.
    """
    if model.mesh is None:
        return data
    sizes = model.execution.sizes(data)
    axis = model.execution.sharded_axis(sizes)

    def place(array: Any, axes: str) -> Any:
        sharding = _sharding(model, array, axes, axis)
        if isinstance(array, jax.Array) and (is_traced(array) or _mesh_of(array)):
            return jax.device_put(array, sharding)
        return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)

    if pad and model.execution.may_pad(sizes) and (extra := -sizes[axis] % model.mesh.size):
        # JAX cannot pad an axis that is sharded over the user's mesh, so move to the flat one.
        data = map_named_arrays(model, lambda x, axes: place(x, axes) if _mesh_of(x) else x, data)
        data = resized(model, data, {axis: sizes[axis] + extra})
    return map_named_arrays(model, place, data)


def keep_spread(model: Model[Any], fields: T) -> T:
    """Inside `jit`, constrain a model's arrays to be sharded along the same axis as its data.

    XLA might otherwise keep a whole copy of an array, such as a zero start, on every device.
    """
    if model.mesh is None:
        return fields
    named, axes = named_fields(fields), model.execution.axes
    sizes = {a: n for k in axes if k in named for a, n in zip(axes[k], named[k].shape, strict=True)}

    def constrain(array: Any, axes: str) -> Any:
        sharding = _sharding(model, array, axes, model.execution.sharded_axis(sizes))
        return jax.lax.with_sharding_constraint(array, sharding)

    return map_named_arrays(model, constrain, fields)


def _mesh_of(array: Any) -> Mesh | None:
    """The mesh over which a concrete array is sharded, or None if it lies on one device."""
    sharding = None if is_traced(array) else getattr(array, "sharding", None)
    if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh):
        return sharding.mesh if sharding.mesh.size > 1 else None
    return None


def _sharding(model: Model[Any], array: Any, axes: str, axis: str) -> NamedSharding:
    """Split `axis` among the devices. Replicate an array that lacks it or cannot split evenly."""
    assert model.mesh is not None
    position = axes.rfind(axis)
    divides = position >= 0 and array.shape[position] % model.mesh.size == 0
    return NamedSharding(model.mesh, PartitionSpec(*[None] * position, AXIS if divides else None))
