"""Running our code, which knows nothing of devices, on arrays whose types describe a mesh.

JAX puts two facts into an array's type: its sharding over a mesh's explicit axes, and, inside
`shard_map`, the axes along which it varies. It then wants each product, loop and branch to be
annotated to match. So both facts are removed where a program begins, and restored where it ends.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import (
    AbstractMesh,
    AxisType,
    ManualAxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    use_abstract_mesh,
)

from arm_jax._core._inputs import is_traced
from arm_jax._core._pytree import instances_in

P = ParamSpec("P")
T = TypeVar("T")

Axes = frozenset[Any]


def with_plain_types(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, but where it is traced, XLA chooses the shardings inside it.

    Its results vary along every axis that an argument does, and are sharded as `placed_like` says.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        given = args, kwargs
        mesh, axes = typed_mesh(given), varying_axes(given)
        if mesh.empty or not is_traced(given):
            return function(*args, **kwargs)
        # A shared argument is made to vary first, so that JAX sums its gradient over the devices
        # out here. Inside a loop, that sum would wait for devices that have already stopped.
        shared = _map_traced(functools.partial(_shared, axes), given)
        # A function that is given a mesh of its own cannot use it while another is in force.
        has_own_mesh = instances_in(given, Mesh)
        with without_mesh() if has_own_mesh else use_abstract_mesh(_automatic(mesh)):
            args, kwargs = as_plain(shared)
            results = function(*args, **kwargs)
        results = jax.tree.map(lambda x: _varying(x, axes), results)
        if not mesh.explicit_axes:
            return results
        return jax.reshard(results, placed_like(given, results, mesh))

    return call


def typed_mesh(tree: Any) -> AbstractMesh:
    """The mesh that is set, or else one in whose explicit axes a leaf is typed. It may be empty."""
    meshes = (jax.typeof(x).sharding.mesh for x in _arrays(tree))
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in meshes if context.empty and mesh.explicit_axes), context)


def varying_axes(tree: Any) -> Axes:
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in _arrays(tree)))


def placed_like(arguments: Any, results: Any, mesh: Any) -> Any:
    """For each result, the sharding of an argument of its shape, or else a copy on each device."""
    types = map(jax.typeof, _arrays(arguments))
    specs = {each.shape: each.sharding.spec for each in types if any(each.sharding.spec)}
    return jax.tree.map(
        lambda x: NamedSharding(mesh, specs.get(jax.typeof(x).shape, PartitionSpec())), results
    )


def without_mesh() -> Any:
    """A context in which no mesh is set, except for the axes of an enclosing `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    plain = _automatic(mesh) if mesh.manual_axes else AbstractMesh((), ())
    return use_abstract_mesh(plain)


def as_plain(tree: T) -> T:
    """The same values, with types that say nothing about the mesh."""

    def plain(x: Any) -> Any:
        if (mesh := jax.typeof(x).sharding.mesh).explicit_axes:
            x = jax.reshard(x, NamedSharding(_automatic(mesh), PartitionSpec()))
        return _varying(x, frozenset())

    return _map_traced(plain, tree)


def as_typed(x: Any, like: Any, mesh: AbstractMesh) -> Any:
    """The same value, with what the type `like` says about the mesh."""
    x = jax.reshard(x, NamedSharding(mesh, like.sharding.spec)) if mesh.explicit_axes else x
    return _varying(x, like.manual_axis_type.varying)


def typed_like(tree: Any, axes: Axes) -> Any:
    """The types of these arrays, as an example to trace with, if they varied along these axes."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(lambda x: _varying_type(jax.typeof(x), axes), tree)


def _varying_type(like: Any, axes: Axes) -> Any:
    sharding = NamedSharding(jax.sharding.get_abstract_mesh(), like.sharding.spec)
    return like.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


def _automatic(mesh: AbstractMesh) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _arrays(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _map_traced(function: Callable[[Any], Any], tree: T) -> T:
    return jax.tree.map(lambda x: function(x) if isinstance(x, jax.core.Tracer) else x, tree)


def _shared(axes: Axes, x: Any) -> Any:
    return jax.lax.pcast(x, tuple(axes - varying_axes(x)), to="varying")


def _varying(x: Any, axes: Axes) -> Any:
    """x, declared to vary along just these axes. Unlike `pcast`, its transpose sums nothing."""
    return x if varying_axes(x) == axes else _declare.bind(x, axes=axes)


# JAX has no operation that drops a varying axis without exchanging data. This one is the identity.
_declare = Primitive("declare_varying")
_declare.def_abstract_eval(_varying_type)
mlir.register_lowering(_declare, lambda _, x, axes: [x])
ad.deflinear2(_declare, lambda y, x, axes: [_varying(y, x.aval.manual_axis_type.varying)])
batching.defvectorized(_declare)
