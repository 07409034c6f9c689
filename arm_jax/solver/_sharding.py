"""One axis of a model's arrays, spread over a mesh. XLA derives the communication from this."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from arm_jax._core import is_traced
from arm_jax.solver._execution import Data
from arm_jax.solver._model import Model
from arm_jax.solver._padding import map_named_arrays, resized

T = TypeVar("T")

AXIS = "devices"


def as_flat_mesh(mesh: Any, data: Any = None) -> Mesh | None:
    """The devices of the user's mesh along one axis; by default those over which `data` lies."""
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
    """Place the data on the model's mesh; with `pad`, after appending zeros until it divides."""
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
        # An array that the user has spread must leave its own mesh before JAX can pad it.
        data = map_named_arrays(model, lambda x, axes: place(x, axes) if _mesh_of(x) else x, data)
        data = resized(model, data, {axis: sizes[axis] + extra})
    return map_named_arrays(model, place, data)


def keep_spread(model: Model[Any], fields: T) -> T:
    """Inside a program, ask for these arrays to be spread as the data is."""
    if model.mesh is None:
        return fields
    sizes: dict[str, int] = {}
    map_named_arrays(
        model, lambda x, axes: sizes.update(zip(axes, x.shape, strict=True)) or x, fields
    )

    def constrain(array: Any, axes: str) -> Any:
        sharding = _sharding(model, array, axes, model.execution.sharded_axis(sizes))
        return jax.lax.with_sharding_constraint(array, sharding)

    return map_named_arrays(model, constrain, fields)


def _mesh_of(array: Any) -> Mesh | None:
    """The mesh over which a concrete array is already spread, if it is."""
    sharding = None if is_traced(array) else getattr(array, "sharding", None)
    if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh):
        return sharding.mesh if sharding.mesh.size > 1 else None
    return None


def _sharding(model: Model[Any], array: Any, axes: str, axis: str) -> NamedSharding:
    """Equal shares along the axis, or a copy on each device if it does not divide."""
    assert model.mesh is not None
    position = axes.rfind(axis)
    divides = position >= 0 and array.shape[position] % model.mesh.size == 0
    return NamedSharding(model.mesh, PartitionSpec(*[None] * position, AXIS if divides else None))
