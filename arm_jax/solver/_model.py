"""What the runner asks of a model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool

from arm_jax._core import STATIC, Pytree
from arm_jax.prox import Penalty, Scalar
from arm_jax.solver._cost import Work
from arm_jax.solver._parameters import RANGES
from arm_jax.solver._result import Run

R = TypeVar("R")

Data = dict[str, Any]  # The arguments of `Model.scale`.
Sizes = dict[str, Any]  # By side, such as {"m": 30, "n": 120}.


class Model(Pytree, Generic[R]):
    """An iterative method with its settings, which are the fields of a subclass.

    A subclass states its mathematics in `scale`, `start`, `step` and `finish`, and names the sides
    of its arrays in `sides`. `run_model` does the rest.
    """

    _: dataclasses.KW_ONLY
    tol: Scalar
    max_iter: int = dataclasses.field(metadata=STATIC)
    # `tol` applies from this step on, since the first steps from a cold start may hardly move.
    min_iter: int = dataclasses.field(default=4, metadata=STATIC)
    mesh: Mesh | None = dataclasses.field(default=None, metadata=STATIC)

    name: ClassVar[str]  # The public function's, for progress bars and warnings.

    def scale(self, **data: Any) -> Any:
        """The data in the form in which the steps want it.

        It is written for NumPy and JAX alike, since on the host no shape may cost a compilation.
        """
        return data

    def start(self, scaled: Any) -> tuple[Any, Any]:
        """The problem, which stays constant, and the first state."""
        raise NotImplementedError

    def step(self, problem: Any, state: Any) -> tuple[Any, Any]:
        """The next state, and a NamedTuple of scalars with a field `change`."""
        raise NotImplementedError

    def finish(self, problem: Any, run: Run) -> R:
        """The result, in the data's own units."""
        return run  # type: ignore[return-value]

    @property
    def sides(self) -> Mapping[str, str]:
        """A letter for each axis of the arrays to pad and to shard, such as {"M": "mn"}.

        The keys name fields of the data, the scaled data, the state and the result. A model
        without any runs at its true shape, and its data never visits the host.
        """
        return {}

    def work(self, **sizes: Any) -> Work | None:
        """What a run costs, if that is known. The sizes may be arrays, an entry a problem."""
        return None

    # The rest have defaults that suit most models.

    @property
    def parameters_in_range(self) -> Bool[Array, ""]:
        """False if a traced number, or a parameter of a penalty, is invalid."""
        given = {k: value for k, value in vars(self).items() if k in RANGES and value is not None}
        numbers = [RANGES[k][0].holds(value).all() for k, value in given.items()]
        penalties = [x.parameters_in_range for x in vars(self).values() if isinstance(x, Penalty)]
        return jnp.stack(numbers + penalties).all()

    @property
    def has_inner_loops(self) -> bool:
        """Whether a step loops by itself, as every spectral prox does."""
        return True

    def sizes(self, data: Data) -> Sizes:
        """The length of each side. One of length zero is left out of a padded program."""
        named = (zip(self.sides[k], data[k].shape, strict=True) for k in data if k in self.sides)
        return {side: size for sides in named for side, size in sides}

    def may_pad(self, sizes: Sizes) -> bool:
        """Whether appending zeros to the scaled arrays, or on a mesh to the data, is harmless."""
        return bool(self.sides)

    def sharded_side(self, sizes: Sizes) -> str:
        return max(reversed(sizes), key=sizes.__getitem__)

    def restore(self, result: R, scaled: Any) -> R:
        """On the host, put back what a side of length zero kept out of the program."""
        return result

    def start_for_derivatives(self, data: Data) -> tuple[Any, Any]:
        """`start` after `scale`, in a form whose derivative in the data is finite."""
        return self.start(self.scale(**data))
