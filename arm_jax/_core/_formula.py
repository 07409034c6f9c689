"""What a function computes at one moment, recorded apart from the variables that it reads."""

import dataclasses
import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jax.extend.core.primitives import jit_p, while_p
from jax.sharding import AbstractMesh

from arm_jax._core._compile import UsersFunction
from arm_jax._core._host import is_key
from arm_jax._core._inputs import is_traced
from arm_jax._core._meshes import as_plain, as_typed, typed_like, typed_mesh, varying_axes
from arm_jax._core._pytree import STATIC, Pytree

_RULE = "jvp_jaxpr_fun"  # The parameter in which an operation holds its `custom_jvp` rule.

# JAX hands out the same jaxpr for every call of a jitted function, so it is identified only once.
_jitted_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Formula(UsersFunction):
    """The operations of a function, with its real and complex constants as inputs: its `numbers`.

    Formulas with the same operations and derivative rules are equal, so they share programs.
    """

    jaxpr: Any = dataclasses.field(compare=False)  # Takes the numbers, `fixed`, the arguments.
    fixed: tuple[Any, ...] = dataclasses.field(compare=False)  # Integers, Booleans and keys.
    differentiable: tuple[bool, ...]  # For each number: whether it was a traced value.
    key: Hashable
    mesh: AbstractMesh  # That for which the operations were typed; mostly the empty one.

    @classmethod
    def record(
        cls, function: Callable[..., Any], *example: Any, all_arrays: bool = False
    ) -> tuple[Self, tuple[Any, ...], Any]:
        """The formula for arguments like `example`, its numbers, and the shapes of its result.

        With `all_arrays`, masks, arrays of indices and random keys count among the numbers too.
        """

        def trace(axes: frozenset[Any]) -> Any:
            # The new lambda keeps JAX from answering with an earlier trace.
            traced = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
            return traced(*typed_like(example, axes))

        program, shapes = trace(frozenset())
        # Under `shard_map`, what meets a captured value that varies must be declared to vary too.
        if axes := varying_axes(program.consts):
            program, shapes = trace(axes)
        jaxpr, constants = _name_literals(program)
        numbers = {
            v: _shared_by_devices(x) if is_traced(x) and varying_axes(x) < axes else x
            for v, x in constants.items()
            if is_traced(x) or _is_inexact(v.aval) or (all_arrays and (v.aval.shape or is_key(x)))
        }
        fixed = {v: x for v, x in constants.items() if v not in numbers}
        jaxpr = jaxpr.replace(constvars=[], invars=[*numbers, *fixed, *jaxpr.invars])
        placement = [(v.aval.sharding, v.aval.manual_axis_type) for v in jaxpr.invars]
        key = identify((jaxpr, *fixed.values())), *placement
        moving, mesh = (
            tuple(map(is_traced, numbers.values())),
            typed_mesh((example, program.consts)),
        )
        formula = cls(jaxpr, tuple(fixed.values()), moving, key, mesh)
        return formula, tuple(numbers.values()), shapes

    def __call__(self, numbers: Sequence[Any], *arguments: Any) -> list[Any]:
        # Even a zero tangent would turn the derivative of (-1) ** 2.0 into NaN.
        numbers = [
            number if moves else jax.lax.stop_gradient(number)
            for number, moves in zip(numbers, self.differentiable, strict=True)
        ]
        values = (*numbers, *self.fixed, *jax.tree.leaves(arguments))
        inputs = [
            x if is_key(x) else jnp.asarray(x, jax.dtypes.canonicalize_dtype(v.aval.dtype))
            for x, v in zip(values, self.jaxpr.invars, strict=True)
        ]
        typed = [
            as_typed(x, v.aval, self.mesh) for x, v in zip(inputs, self.jaxpr.invars, strict=True)
        ]
        return as_plain(jax.core.eval_jaxpr(self.jaxpr, [], *typed))

    @functools.cached_property
    def text(self) -> str:
        """The operations in a form that is the same in every process."""
        return re.sub(r"0x[0-9a-f]+", "", f"{self.jaxpr} {identify(self.fixed)}")

    @property
    def has_while_loop(self) -> bool:
        return _has_while_loop(self.jaxpr)


def record_function(function: Callable[..., Any], *example: Any) -> tuple["Recorded", Any]:
    """A user's function as a pytree, for arguments like `example`, and the shapes of its result.

    It is read anew, and what it captured becomes leaves: derivative rules see only those, and
    other values then reuse the program.
    """
    formula, numbers, shapes = Formula.record(function, *example, all_arrays=True)
    return Recorded(numbers, formula, jax.tree.structure(shapes)), shapes


class Recorded(Pytree):
    """A function as a pytree, whose leaves are the numbers that it read."""

    numbers: tuple[Any, ...]
    formula: Formula = dataclasses.field(metadata=STATIC)
    result: Any = dataclasses.field(metadata=STATIC)

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self.result, self.formula(self.numbers, *arguments))


@jax.custom_jvp
def _shared_by_devices(x: Any) -> Any:
    return x


@_shared_by_devices.defjvp
def _refuse_derivative(*_: Any) -> Any:
    """JAX would sum it over the devices in each step, and wait for those that have stopped."""
    raise TypeError(
        "Under shard_map, your function captures a value that all devices share beside one that "
        "varies, and a derivative is taken in the shared one. Before the function reads it, "
        "convert it with jax.lax.pcast(value, axis_name, to='varying')."
    )


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _has_while_loop(jaxpr: Any) -> bool:
    return any(
        eqn.primitive is while_p or any(map(_has_while_loop, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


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
        return value if is_traced(value) or is_key(value) else np.array(value, dtype)

    jaxpr = plain.replace(
        eqns=[eqn.replace(invars=list(map(named, eqn.invars))) for eqn in plain.eqns],
        outvars=list(map(named, plain.outvars)),
    )
    return jaxpr, {v: copied(value, v.aval.dtype) for v, value in constants.items()}


def identify(value: Any, rule_key: Callable[[Any], Hashable] | None = None) -> Hashable:
    """A key that is equal only for values that act alike: arrays, jaxprs, or tuples of them.

    `rule_key(operation)` stands for a custom derivative rule. By default the rule is traced.
    """
    if isinstance(value, tuple | list):
        return tuple(identify(item, rule_key) for item in value)
    if hasattr(value, "eqns"):
        operations = _identify_jaxpr(_jaxpr_of(value), rule_key or _trace_rule)
        return operations, identify(getattr(value, "consts", ()))
    if isinstance(value, jax.core.Tracer):
        return object()
    if is_key(value):
        with jax.core.eval_context():  # Even if the caller is being traced.
            return str(value.dtype), identify(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return str(value.dtype), value.shape, hashlib.sha256(np.array(value).tobytes()).hexdigest()
    return value if isinstance(value, Hashable) else object()


def _identify_jaxpr(jaxpr: Any, rule_key: Callable[[Any], Hashable]) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(variable for eqn in jaxpr.eqns for variable in eqn.outvars)]
    position = {variable: index for index, variable in enumerate(variables)}

    def operands(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            identify(np.array(a.val, a.aval.dtype)) if hasattr(a, "val") else position[a]
            for a in atoms
        )

    def operation(eqn: Any) -> Hashable:
        params = eqn.params | ({_RULE: rule_key(eqn)} if _RULE in eqn.params else {})
        if eqn.primitive is jit_p:
            params["jaxpr"] = _identify_jitted(params["jaxpr"])
        return eqn.primitive, identify(sorted(params.items()), rule_key), operands(eqn.invars)

    types = tuple((v.aval.shape, v.aval.dtype) for v in inputs)
    return types, tuple(map(operation, jaxpr.eqns)), operands(jaxpr.outvars)


def _identify_jitted(program: Any) -> Hashable:
    """Its rules are compared as objects, since JAX keeps them for as long as it keeps the trace.

    Tracing the rules of a spectral prox would take seconds.
    """
    jaxpr = _jaxpr_of(program)
    if jaxpr not in _jitted_keys:
        # Unlike a tuple, a frozenset remembers its hash.
        _jitted_keys[jaxpr] = frozenset([_identify_jaxpr(jaxpr, lambda eqn: eqn.params[_RULE])])
    return _jitted_keys[jaxpr], identify(program.consts)


def _trace_rule(eqn: Any) -> Hashable:
    """The key of the first two derivatives of an operation that has a custom rule.

    The rule is a new object in every trace, and may read variables that have changed since the
    last one. Only what it computes tells whether a compiled program still serves.
    """
    variables = [Var(atom.aval) for atom in eqn.invars]
    inner = _jaxpr_of(eqn.params["call_jaxpr"])
    alone = inner.replace(
        invars=variables, eqns=[eqn.replace(invars=variables)], outvars=eqn.outvars
    )

    def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
        def tangent(x: Any) -> Any:
            return x if _is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0)

        return lambda *x: jax.jvp(function, x, tuple(map(tangent, x)))

    second = derivative(derivative(functools.partial(jax.core.eval_jaxpr, alone, [])))
    try:
        program = jax.make_jaxpr(second)(*(v.aval for v in variables))
    except Exception:  # A rule may refuse to be differentiated. This key causes a new compilation.
        return object()
    return identify(program, rule_key=lambda _: None)
