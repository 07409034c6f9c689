"""Classes whose subclasses are frozen dataclasses and pytrees."""

import dataclasses
from typing import Any, dataclass_transform

import jax

STATIC = {"static": True}  # The metadata of a field that selects a program and is not traced.


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Pytree:
    """As `jax.tree_util.register_dataclass`, but with the class itself among the static data.

    JAX takes two dataclasses with as many fields for the same structure, so `jit` would now and
    then run one surrogate's program for another.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, repr=False)(cls))  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in static]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
            return children, (cls, *(getattr(node, name) for name in static))

        def unflatten(constants: tuple[Any, ...], children: Any) -> Any:
            return cls(**dict(zip(static + traced, (*constants[1:], *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def instances_in(tree: Any, kind: type) -> frozenset[tuple[type, Any]]:
    """Each leaf or field of a `Pytree` that is a `kind`, static or not, with its holder's class."""
    found = set()

    def visit(node: Any) -> bool:
        for value in vars(node).values() if isinstance(node, Pytree) else [node]:
            if isinstance(value, kind):
                found.add((type(node), value))
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return frozenset(found)
