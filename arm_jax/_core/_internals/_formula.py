"""Recording a user's function as a pytree, so that it can be an argument of a compiled function.

`jax.jit` knows a function only by its identity. It would compile again for every new closure, and
would not notice that a global variable read by an old one had changed. So a user's function is
traced to a jaxpr, which is split in two. The numbers in it (literals and captured arrays) become
the leaves of a pytree. The operations become static data that compare by content, so two functions
that differ only in their numbers share one compiled program. Concrete integer and Boolean scalars
are the exception: they stay with the operations.

`jax.closure_convert` and Equinox's `filter_closure_convert` do not serve: they leave Python numbers
inside the jaxpr, and do not compare jaxprs by content.
"""

import dataclasses
import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jax.extend.core.primitives import jit_p, while_p
from jax.sharding import AbstractMesh

from arm_jax._core._host import is_key, is_traced
from arm_jax._core._internals._compile import UsersFunction
from arm_jax._core._internals._meshes import (
    as_plain,
    as_typed,
    typed_like,
    typed_mesh,
    varying_axes,
)
from arm_jax._core._pytree import STATIC, Pytree

_RULE = "jvp_jaxpr_fun"  # The parameter under which a jaxpr equation holds its `custom_jvp` rule.

# JAX reuses one jaxpr object for all calls of a jitted function, so the hashable key for its
# contents (see `identify`) is computed only once.
_jitted_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Formula(UsersFunction):
    """The static half of a `Recorded` function: its operations, without its numbers.

    Two formulas are equal if they have the same operations, derivative rules, input types and
    `fixed` constants.
    """

    # The jaxpr takes `Recorded.numbers`, then `fixed`, then the leaves of the function's arguments.
    jaxpr: Any = dataclasses.field(compare=False)
    fixed: tuple[Any, ...] = dataclasses.field(compare=False)  # Constants that are not leaves.
    key: Hashable  # Stands in for `jaxpr` and `fixed` when formulas are compared.
    differentiable: tuple[bool, ...]  # For each number, whether it was a tracer when recorded.
    mesh: AbstractMesh  # The device mesh that the jaxpr's types refer to; usually the empty one.
    result: Any  # The tree structure of the function's result.

    @functools.cached_property
    def text(self) -> str:
        """The printed jaxpr, without memory addresses so that it is the same in every process."""
        return re.sub(r"0x[0-9a-f]+", "", f"{self.jaxpr} {identify(self.fixed)}")

    def matches(self, text: str) -> bool:
        """Whether `text`, which a pickle stored, describes the same operations as this formula."""
        # The text in older pickles omits the precision of matrix products, and so its lines wrap
        # at other places. Both differences are ignored.
        ignored = re.compile(r"\s|precision=\(.*?\)")
        return ignored.sub("", self.text) == ignored.sub("", text)

    @property
    def has_while_loop(self) -> bool:
        return _has_while_loop(self.jaxpr)


class Recorded(Pytree):
    """A function as a callable pytree, whose leaves are the numbers that the function read."""

    numbers: tuple[Any, ...]
    formula: Formula = dataclasses.field(metadata=STATIC)

    def __call__(self, *arguments: Any) -> Any:
        formula = self.formula
        # A number that was a constant when recorded is never differentiated. For example, the
        # derivative of (-1) ** 2.0 in its exponent is NaN, even with a tangent of zero.
        numbers = [
            number if differentiable else jax.lax.stop_gradient(number)
            for number, differentiable in zip(self.numbers, formula.differentiable, strict=True)
        ]
        values = (*numbers, *formula.fixed, *jax.tree.leaves(arguments))
        inputs = [
            _as_input(value, variable.aval, formula.mesh)
            for value, variable in zip(values, formula.jaxpr.invars, strict=True)
        ]
        results = as_plain(jax.core.eval_jaxpr(formula.jaxpr, [], *inputs))
        return jax.tree.unflatten(formula.result, results)


def record_function(
    function: Callable[..., Any], *example: Any, only_inexact: bool = False
) -> tuple[Recorded, Any]:
    """Trace `function(*example)`. Return it as a `Recorded` pytree, and the shapes of its result.

    The leaves are all tracers, real or complex numbers, arrays and random keys that the function
    read. Tracers have to be leaves, since a `custom_jvp` rule cannot differentiate a captured one.
    With `only_inexact`, concrete integer arrays, masks and keys go into the static part instead.
    """

    def trace(axes: frozenset[Any]) -> Any:
        # JAX caches traces by function. A new lambda makes it read the captured variables again.
        traced = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
        return traced(*typed_like(example, axes))

    program, shapes = trace(frozenset())
    # Inside `shard_map`, a captured value may differ between devices. The arguments that it is
    # combined with must then have a type that says the same, so trace again with such types.
    if axes := varying_axes(program.consts):
        program, shapes = trace(axes)
    jaxpr, constants = _literals_to_variables(program)
    numbers = {
        v: _shared_by_devices(x) if is_traced(x) and varying_axes(x) < axes else x
        for v, x in constants.items()
        if is_traced(x) or _is_inexact(v.aval) or (not only_inexact and (v.aval.shape or is_key(x)))
    }
    fixed = {v: x for v, x in constants.items() if v not in numbers}
    jaxpr = jaxpr.replace(constvars=[], invars=[*numbers, *fixed, *jaxpr.invars])
    placement = [(v.aval.sharding, v.aval.manual_axis_type) for v in jaxpr.invars]
    formula = Formula(
        jaxpr,
        tuple(fixed.values()),
        key=_hashed_once((identify((jaxpr, *fixed.values())), *placement)),
        differentiable=tuple(map(is_traced, numbers.values())),
        mesh=typed_mesh((example, program.consts)),
        result=jax.tree.structure(shapes),
    )
    return Recorded(tuple(numbers.values()), formula), shapes


def _as_input(value: Any, aval: Any, mesh: AbstractMesh) -> Any:
    """Give `value` the dtype and the sharding that a jaxpr input of type `aval` was traced with."""
    if not is_key(value):
        value = jnp.asarray(value, jax.dtypes.canonicalize_dtype(aval.dtype))
    return as_typed(value, aval, mesh)


@jax.custom_jvp
def _shared_by_devices(x: Any) -> Any:
    """The identity, but differentiating it raises an error where JAX would otherwise hang.

    Inside `shard_map`, JAX sums the gradient of a value that all devices share over those devices.
    In a solver's loop it would do so in each step, and wait for devices whose loop has ended.
    """
    return x


@_shared_by_devices.defjvp
def _refuse_derivative(*_: Any) -> Any:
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
    """Unwrap a `ClosedJaxpr`. After JAX 0.10, `Jaxpr` and `ClosedJaxpr` are one class."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def _literals_to_variables(program: Any) -> tuple[Any, dict[Any, Any]]:
    """Replace each literal of a closed jaxpr by a new variable.

    Returns:
        The new jaxpr, and a dict from each new variable and each constant's variable to its value.
        Concrete values are copied, so that the user may go on to change an array in place.
    """
    plain = _jaxpr_of(program)
    constants = dict(zip(plain.constvars, program.consts, strict=True))

    def as_variable(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        constants[variable := Var(atom.aval)] = atom.val
        return variable

    def copied(value: Any, dtype: Any) -> Any:
        return value if is_traced(value) or is_key(value) else np.array(value, dtype)

    jaxpr = plain.replace(
        eqns=[eqn.replace(invars=list(map(as_variable, eqn.invars))) for eqn in plain.eqns],
        outvars=list(map(as_variable, plain.outvars)),
    )
    return jaxpr, {v: copied(value, v.aval.dtype) for v, value in constants.items()}


def identify(value: Any, rule_key: Callable[[Any], Hashable] | None = None) -> Hashable:
    """Return a hashable key for the contents of an array, a jaxpr, or a nested tuple of them.

    Values with equal keys can be swapped in a compiled program. A tracer or an unhashable object
    gets a key that equals no other, so the worst outcome is a needless compilation.

    `rule_key(equation)` gives the key for a `custom_jvp` rule; the default is `_trace_rule`.
    """
    if isinstance(value, tuple | list):
        return tuple(identify(item, rule_key) for item in value)
    if hasattr(value, "eqns"):
        operations = _identify_jaxpr(_jaxpr_of(value), rule_key or _trace_rule)
        return operations, identify(getattr(value, "consts", ()))
    if isinstance(value, jax.core.Tracer):
        return object()
    if is_key(value):
        with jax.core.eval_context():  # Under the caller's `jit`, `key_data` would give a tracer.
            return str(value.dtype), identify(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return str(value.dtype), value.shape, hashlib.sha256(np.array(value).tobytes()).hexdigest()
    try:
        hash(value)  # A class may define a hash that fails for some of its instances.
    except TypeError:
        return object()
    return value


def _identify_jaxpr(jaxpr: Any, rule_key: Callable[[Any], Hashable]) -> Hashable:
    """Return a key made of the input types and the equations, with variables numbered in order."""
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
    """Return the key of a jitted function that the user's function calls.

    Its `custom_jvp` rules are compared by identity, because tracing them takes seconds for a prox
    on singular values. That is safe, since JAX caches the rules with the jitted function's trace.
    """
    jaxpr = _jaxpr_of(program)
    if jaxpr not in _jitted_keys:
        _jitted_keys[jaxpr] = _hashed_once(_identify_jaxpr(jaxpr, lambda eqn: eqn.params[_RULE]))
    return _jitted_keys[jaxpr], identify(program.consts)


def _hashed_once(key: Hashable) -> Hashable:
    """Wrap a large nested tuple in a frozenset, which unlike a tuple remembers its hash."""
    return frozenset([key])


def _trace_rule(eqn: Any) -> Hashable:
    """Return a key for an equation's `custom_jvp` rule, from tracing its first two derivatives.

    The rule is a new object in every trace, and may read variables that have changed since the
    last one. So only what the rule computes can tell whether a compiled program is still right.
    """
    variables = [Var(atom.aval) for atom in eqn.invars]
    inner = _jaxpr_of(eqn.params["call_jaxpr"])
    only_this_equation = inner.replace(
        invars=variables, eqns=[eqn.replace(invars=variables)], outvars=eqn.outvars
    )

    def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
        def tangent(x: Any) -> Any:
            return x if _is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0)

        return lambda *x: jax.jvp(function, x, tuple(map(tangent, x)))

    second = derivative(derivative(functools.partial(jax.core.eval_jaxpr, only_this_equation, [])))
    try:
        program = jax.make_jaxpr(second)(*(v.aval for v in variables))
    except Exception:  # The user's rule may raise anything. A unique key forces a new compilation.
        return object()
    return identify(program, rule_key=lambda _: None)
