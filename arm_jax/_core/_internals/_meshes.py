"""Letting code that is written for one device run on arrays that are spread over a device mesh.

JAX may put two facts about devices into an array's type:

- how the array is sharded over the *explicit* axes of a mesh, as `jax.make_mesh` makes them;
- inside `shard_map`, the mesh axes along which the array *varies* from device to device.

JAX then requires each product, loop and branch to be annotated to match. So that neither our
solvers nor users' functions need such annotations, both facts are removed from the arguments where
a compiled function begins, and restored on its results. We call a type without them *plain*.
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

from arm_jax._core._host import is_traced
from arm_jax._core._pytree import instances_in

P = ParamSpec("P")
T = TypeVar("T")

Axes = frozenset[Any]  # Names of mesh axes.


def with_plain_types(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap `function` so that, when traced, it sees plain types and XLA chooses its shardings.

    Each result varies along every mesh axis along which some argument varies. On a mesh with
    explicit axes, the results are sharded as `placed_like` says.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        given = args, kwargs
        mesh, axes = typed_mesh(given), varying_axes(given)
        if mesh.empty or not is_traced(given):
            return function(*args, **kwargs)
        # JAX sums the gradient of an argument that all devices share at the point where it is cast
        # to a varying one. So cast it here: inside the solver's loop, that sum would wait for ever
        # for devices whose loop has already ended.
        varying = _map_traced(functools.partial(_cast_to_varying, axes), given)
        # A model with its own `mesh=` cannot use that mesh while the user's mesh is set.
        has_own_mesh = instances_in(given, Mesh)
        with without_mesh() if has_own_mesh else use_abstract_mesh(_automatic(mesh)):
            args, kwargs = as_plain(varying)
            results = function(*args, **kwargs)
        results = jax.tree.map(lambda x: _varying(x, axes), results)
        if not mesh.explicit_axes:
            return results
        return jax.reshard(results, placed_like(given, results, mesh))

    return call


def typed_mesh(tree: Any) -> AbstractMesh:
    """Return the mesh that the caller has set, or else a mesh with explicit axes in a leaf's type.

    If there is neither, the result is JAX's empty mesh.
    """
    meshes = (jax.typeof(x).sharding.mesh for x in _arrays(tree))
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in meshes if context.empty and mesh.explicit_axes), context)


def varying_axes(tree: Any) -> Axes:
    """Return the axes of an enclosing `shard_map` along which some leaf varies."""
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in _arrays(tree)))


def placed_like(arguments: Any, results: Any, mesh: Any) -> Any:
    """Choose a sharding for each result: that of an argument of the same shape, else replicated."""
    types = map(jax.typeof, _arrays(arguments))
    specs = {each.shape: each.sharding.spec for each in types if any(each.sharding.spec)}
    return jax.tree.map(
        lambda x: NamedSharding(mesh, specs.get(jax.typeof(x).shape, PartitionSpec())), results
    )


def without_mesh() -> Any:
    """Return a context manager that unsets the mesh.

    Inside `shard_map` the mesh has to stay, so there its explicit axes are only made automatic.
    """
    mesh = jax.sharding.get_abstract_mesh()
    plain = _automatic(mesh) if mesh.manual_axes else AbstractMesh((), ())
    return use_abstract_mesh(plain)


def as_plain(tree: T) -> T:
    """Return the same values, with no explicit sharding and no varying axes in their types."""

    def plain(x: Any) -> Any:
        if (mesh := jax.typeof(x).sharding.mesh).explicit_axes:
            x = jax.reshard(x, NamedSharding(_automatic(mesh), PartitionSpec()))
        return _varying(x, frozenset())

    return _map_traced(plain, tree)


def as_typed(x: Any, like: Any, mesh: AbstractMesh) -> Any:
    """Undo `as_plain`: give x the explicit sharding and the varying axes of the type `like`."""
    x = jax.reshard(x, NamedSharding(mesh, like.sharding.spec)) if mesh.explicit_axes else x
    return _varying(x, like.manual_axis_type.varying)


def typed_like(tree: Any, axes: Axes) -> Any:
    """Return example arguments for tracing: like `tree`, but varying along `axes` (if any)."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(lambda x: _varying_type(jax.typeof(x), axes), tree)


def _varying_type(like: Any, axes: Axes) -> Any:
    sharding = NamedSharding(jax.sharding.get_abstract_mesh(), like.sharding.spec)
    return like.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


def _automatic(mesh: AbstractMesh) -> AbstractMesh:
    """Return the mesh with its explicit axes made automatic, so that XLA chooses shardings."""
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _arrays(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _map_traced(function: Callable[[Any], Any], tree: T) -> T:
    return jax.tree.map(lambda x: function(x) if isinstance(x, jax.core.Tracer) else x, tree)


def _cast_to_varying(axes: Axes, x: Any) -> Any:
    return jax.lax.pcast(x, tuple(axes - varying_axes(x)), to="varying")


def _varying(x: Any, axes: Axes) -> Any:
    """Declare that x varies along exactly these axes. Unlike `pcast`, this sums no gradient."""
    return x if varying_axes(x) == axes else _declare.bind(x, axes=axes)


# JAX has no operation that removes a varying axis from a type without exchanging data between
# devices. This primitive changes only the type: it compiles to nothing, and is its own transpose.
_declare = Primitive("declare_varying")
_declare.def_abstract_eval(_varying_type)
mlir.register_lowering(_declare, lambda _, x, axes: [x])
ad.deflinear2(_declare, lambda y, x, axes: [_varying(y, x.aval.manual_axis_type.varying)])
batching.defvectorized(_declare)
