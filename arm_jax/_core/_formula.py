"""What a function computes at one moment, recorded apart from the variables that it reads."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from arm_jax._core._inputs import is_traced
from arm_jax._core._release import bound_programs


@dataclasses.dataclass(frozen=True)
class Formula:
    """The operations of a function, with its real and complex constants as inputs: its `numbers`.

    Formulas with the same operations are equal, so they share compiled programs.
    """

    jaxpr: Any = dataclasses.field(compare=False)  # Takes the numbers, `fixed`, the arguments.
    fixed: tuple[Any, ...] = dataclasses.field(compare=False)  # Integers, Booleans and keys.
    differentiable: tuple[bool, ...]  # For each number: whether it was a traced value.
    key: Hashable

    @classmethod
    def record(cls, function: Callable[..., Any], *arguments: Any) -> tuple[Self, tuple[Any, ...]]:
        """The formula of `function` for arguments of these shapes and dtypes, and its numbers."""
        # The new lambda and disable_jit keep JAX from answering with an earlier trace.
        with jax.disable_jit():
            program = jax.make_jaxpr(lambda *args: function(*args))(*arguments)
        formula, numbers = cls.of(program)
        if "custom_jvp_call" in formula.text:
            key = formula.key, formula._identify_derivatives()  # noqa: SLF001
            formula = dataclasses.replace(formula, key=key)
        return formula, numbers

    @classmethod
    def of(cls, program: Any, all_arrays: bool = False) -> tuple[Self, tuple[Any, ...]]:
        """The formula of a closed jaxpr, and its numbers. Custom derivatives are not told apart.

        With `all_arrays`, masks and arrays of indices count among the numbers too.
        """
        jaxpr, constants = _name_literals(program)
        numbers = {
            v: x
            for v, x in constants.items()
            if is_traced(x) or _is_inexact(v.aval) or (all_arrays and v.aval.shape)
        }
        fixed = {v: x for v, x in constants.items() if v not in numbers}
        jaxpr = jaxpr.replace(constvars=[], invars=[*numbers, *fixed, *jaxpr.invars])
        key = identify((jaxpr, *fixed.values()))
        formula = cls(jaxpr, tuple(fixed.values()), tuple(map(is_traced, numbers.values())), key)
        return formula, tuple(numbers.values())

    def __call__(self, numbers: Sequence[Any], *arguments: Any) -> list[Any]:
        # Even a zero tangent would turn the derivative of (-1) ** 2.0 into NaN.
        numbers = [
            number if moves else jax.lax.stop_gradient(number)
            for number, moves in zip(numbers, self.differentiable, strict=True)
        ]
        return self._run(numbers, jax.tree.leaves(arguments))

    @functools.cached_property
    def text(self) -> str:
        """The operations in a form that is the same in every process."""
        return re.sub(r"0x[0-9a-f]+", "", f"{self.jaxpr} {identify(self.fixed)}")

    def _run(self, numbers: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        inputs = zip((*numbers, *self.fixed, *arguments), self.jaxpr.invars, strict=True)
        values = (jnp.asarray(x, jax.dtypes.canonicalize_dtype(v.aval.dtype)) for x, v in inputs)
        return jax.core.eval_jaxpr(self.jaxpr, [], *values)

    def _identify_derivatives(self) -> Hashable:
        """Custom rules are traced only once they are needed. This traces them now."""
        inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.jaxpr.invars]
        count = len(self.differentiable)

        def second_derivative(numbers: Any, arguments: Any) -> Any:
            def first(*x: Any) -> Any:
                return jax.jvp(lambda *x: self._run(numbers, x), x, x)

            return jax.jvp(first, arguments, arguments)

        with jax.disable_jit():
            trace = jax.make_jaxpr(second_derivative)
            return identify(trace(inputs[:count], inputs[count + len(self.fixed) :]))


def as_argument(
    function: Callable[..., Any], *example: Any, owner: Any = None
) -> tuple["Recorded", Any]:
    """A user's function as a pytree, for arguments like `example`, and the shapes of its result.

    It is read anew, and what it captured becomes leaves: derivative rules see only those, and
    other values then reuse the program. If derivatives may be taken, name the `owner`, the user's
    own object, which stands for any custom rules that it holds.
    """
    program, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    formula, numbers = Formula.of(program, all_arrays=True)
    if owner is not None and re.search("custom_[jv]", formula.text):
        formula = dataclasses.replace(formula, key=(formula.key, identify(owner)))
    return Recorded(numbers, formula, jax.tree.structure(shapes)), shapes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recorded:
    """A function as a pytree, whose leaves are the numbers that it read."""

    numbers: tuple[Any, ...]
    formula: Formula = dataclasses.field(metadata={"static": True})
    result: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        bound_programs(self.formula)
        return jax.tree.unflatten(self.result, self.formula(self.numbers, *arguments))


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _jaxpr_of(program: Any) -> Any:
    """JAX 0.10 wraps a jaxpr with its constants. Later versions have one class for both."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def _name_literals(program: Any) -> tuple[Any, dict[Any, Any]]:
    """The jaxpr with a variable for each literal, and a copy of every constant by its variable."""
    plain = _jaxpr_of(program)
    constants = dict(zip(plain.constvars, program.consts, strict=True))

    def named(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        constants[variable := Var(atom.aval)] = atom.val
        return variable

    def copied(value: Any, dtype: Any) -> Any:
        keep = is_traced(value) or jnp.issubdtype(dtype, jax.dtypes.prng_key)
        return value if keep else np.array(value, dtype)

    jaxpr = plain.replace(
        eqns=[eqn.replace(invars=list(map(named, eqn.invars))) for eqn in plain.eqns],
        outvars=list(map(named, plain.outvars)),
    )
    return jaxpr, {v: copied(value, v.aval.dtype) for v, value in constants.items()}


def identify(value: Any) -> Hashable:
    """A key that is equal only for values that act alike: arrays, jaxprs, or tuples of them."""
    if isinstance(value, tuple | list):
        return tuple(map(identify, value))
    if hasattr(value, "eqns"):
        return _identify_jaxpr(_jaxpr_of(value)), identify(getattr(value, "consts", ()))
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return str(value.dtype), identify(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        return str(value.dtype), value.shape, hashlib.sha256(np.array(value).tobytes()).hexdigest()
    return value if isinstance(value, Hashable) and not is_traced(value) else object()


def _identify_jaxpr(jaxpr: Any) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(variable for eqn in jaxpr.eqns for variable in eqn.outvars)]
    position = {variable: index for index, variable in enumerate(variables)}

    def operands(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            identify(np.array(a.val, a.aval.dtype)) if hasattr(a, "val") else position[a]
            for a in atoms
        )

    def operation(eqn: Any) -> Hashable:
        # A custom rule is a new object in every trace; `_identify_derivatives` stands in for it.
        params = sorted(item for item in eqn.params.items() if item[0] != "jvp_jaxpr_fun")
        return eqn.primitive, identify(params), operands(eqn.invars)

    types = tuple((v.aval.shape, v.aval.dtype) for v in inputs)
    return types, tuple(map(operation, jaxpr.eqns)), operands(jaxpr.outvars)
