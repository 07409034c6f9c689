"""A base class for frozen dataclasses that are pytrees, and a search through pytrees by type."""

import dataclasses
from typing import Any, dataclass_transform

import jax

# `dataclasses.field(metadata=STATIC)` makes a field part of the tree structure and not a leaf. Its
# value must be hashable, and `jit` compiles a program for each value.
STATIC = {"static": True}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Pytree:
    """A base class whose subclasses become frozen dataclasses, registered as pytrees.

    Unlike `jax.tree_util.register_dataclass`, this puts the class itself into the tree structure.
    Without that, JAX finds the structures of two dataclasses with equally many fields equal, and
    `jit` could run the program of one surrogate for another.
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
    """Find the instances of `kind` in a pytree, also those in the static fields of a `Pytree`.

    Each is paired with the class of the `Pytree` that holds it, or with its own if it is a leaf.
    """
    found = set()

    def visit(node: Any) -> bool:
        for value in vars(node).values() if isinstance(node, Pytree) else [node]:
            if isinstance(value, kind):
                found.add((type(node), value))
        return False

    jax.tree.leaves(tree, is_leaf=visit)  # JAX calls `is_leaf` on every node, not only on leaves.
    return frozenset(found)
