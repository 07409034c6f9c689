"""A user's view as an affine operator, whose linear part and adjoint come from JAX's derivatives.

A view is a function x -> A x + b from the unknown to one array, which is called its image. The
view's gain is the factor by which A typically lengthens a vector.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from arm_jax._core import (
    STATIC,
    Pytree,
    divide,
    full_precision,
    is_complex,
    length,
    peak,
    real_dtype,
    record_function,
    scaled,
)
from arm_jax.prox import Scalar
from arm_jax.views import View

Image = Inexact[Array, "..."]

# A view is tested for being affine at random points of these magnitudes and of both signs. The
# range is wide so that a kink, such as that of `clip`, is found whatever the units of the data.
_PROBE_SIZES = np.outer([1, -1], [2.0**-20, 1.0, 2.0**20, 2.0**40]).ravel()


class Affine(Pytree):
    """The function x -> A x + b."""

    # To pass an `Affine` into a compiled function, this must be a pytree, as `as_affine` makes it.
    function: View
    image: Any = dataclasses.field(default=None, metadata=STATIC)  # The result's shape and dtype.
    units: Any = None  # If given, each leaf of x is first multiplied by its factor in this pytree.

    def __call__(self, x: Any) -> Image:
        return self.function(x if self.units is None else jax.tree.map(scaled, self.units, x))

    def linear(self, x: Any) -> Image:
        """Return A x. Computing it as view(x) - b would lose the digits of an x far below b."""
        return jax.jvp(self.__call__, (_zeros_like(x),), (x,))[1]

    def adjoint(self, y: Image, like: Any) -> Any:
        """Return A^H y, with the structure of `like`. JAX's `vjp` gives A^T, so conjugate twice."""
        _, transpose = jax.vjp(self.__call__, _zeros_like(like))
        return jax.tree.map(jnp.conj, transpose(y.conj())[0])

    def gain(self, like: Any) -> Scalar:
        """Return ||A v|| / ||v|| for a random v with the structure of `like`, or 1 if A is zero."""
        probe = random_like(like)
        gain = length(self.linear(probe)) / length(probe)
        return jnp.where(gain > 0, gain, 1)

    def is_affine(self, like: Any) -> Bool[Array, ""]:
        """Whether the function equals its own linearisation at zero, at a few random points."""
        probe, dtype = random_like(like), precision_of(like)
        offset, image = self(_zeros_like(like)), self.linear(probe)

        def agrees(size: Scalar) -> Bool[Array, ""]:
            allowed = jnp.finfo(dtype).eps ** 0.5 * (peak(offset) + abs(size) * peak(image))
            return peak(self(scaled(size, probe)) - offset - size * image) <= allowed

        return jax.lax.map(agrees, _PROBE_SIZES.astype(dtype)).all()


def as_affine(view: View | None, x: Any) -> Affine:
    """Check and trace the user's view for arguments like x. Its image gets the precision of x."""
    if not (view is None or callable(view)):
        raise TypeError(f"the view is {view!r:.60}. Pass a function of x, or None for x itself.")

    def in_precision(x: Any) -> Image:
        image = x if view is None else view(x)
        if callable(image):
            raise TypeError("the view returns a function. Call it first, as in views.unfolding(0).")
        if not (isinstance(image, jax.Array | np.ndarray) and image.size):
            raise TypeError(
                "the view must return one array that is not empty, but returns shapes "
                f"{jax.tree.map(np.shape, image)}. If x is a pytree, pick or combine its parts."
            )
        return jnp.asarray(image, np.result_type(precision_of(x), 1j if is_complex(image) else 1.0))

    try:
        with jax.numpy_dtype_promotion("standard"):  # Captured data may have another precision.
            function, image = record_function(full_precision(in_precision), x)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"JAX cannot trace the view. Write it with jax.numpy.\n{error}") from error
    return Affine(function, jax.ShapeDtypeStruct(image.shape, image.dtype))


def leaf_units(views: list[Affine], x: Any) -> Any:
    """Return a unit for each leaf of x, so that each view has a similar gain on all its leaves.

    In the constraint X = X Z + E, for example, E has the units of X while Z has none. One norm over
    both would be dominated by one of them, and the solver would neglect the other. The units are
    powers of two, so dividing by them is exact. Their exponents are fitted by least squares, to
    make the logarithms of each view's gains on its leaves as equal as they can be.
    """
    probes, structure = jax.tree.flatten(random_like(x))

    def gain(view: Affine, leaf: int) -> Scalar:
        alone = [probe * (index == leaf) for index, probe in enumerate(probes)]
        return length(view.linear(jax.tree.unflatten(structure, alone))) / length(probes[leaf])

    gains = jnp.array([[gain(view, leaf) for leaf in range(len(probes))] for view in views])
    gains = jax.lax.stop_gradient(gains)
    used = (gains > 0).astype(gains.dtype)
    shares = divide(used, used.sum(axis=1, keepdims=True))
    # For each view, the matrix that subtracts the mean over the leaves which that view uses.
    centring = used[:, :, None] * (jnp.eye(len(probes), dtype=used.dtype)[None] - shares[:, None])
    logarithms = jnp.log2(jnp.where(gains > 0, gains, 1))
    imbalance = jnp.einsum("vij,vj->i", centring, logarithms)
    exponents = jnp.linalg.lstsq(centring.sum(axis=0), -imbalance, rcond=1e-4)[0]
    return jax.tree.unflatten(structure, list(2 ** jnp.round(exponents)))


def precision_of(x: Any) -> np.dtype:
    """The widest real dtype among the leaves of x, where complex64 counts as float32."""
    return np.result_type(*(real_dtype(leaf.dtype) for leaf in jax.tree.leaves(x)))


def random_like(x: Any) -> Any:
    """Return a pytree like x, with uniform entries from -1 to 1 that are the same in every run."""
    leaves, structure = jax.tree.flatten(x)
    draws, key = [], jax.random.key(0, impl="unsafe_rbg")  # The default is slower on a CPU.
    for index, leaf in enumerate(leaves):
        shape, dtype = (1 + is_complex(leaf), *leaf.shape), real_dtype(leaf.dtype)
        parts = jax.random.uniform(jax.random.fold_in(key, index), shape, dtype, -1, 1)
        draws.append(jax.lax.complex(*parts) if is_complex(leaf) else parts[0])
    return jax.tree.unflatten(structure, draws)


def _zeros_like(x: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, x)
