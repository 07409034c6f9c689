"""The numeric parameters of the solvers: their valid ranges, their checks, and presets.

A preset is a named set of options, such as the paper's parameters for face clustering.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike

from arm_jax._core import NON_NEGATIVE, POSITIVE, Range, as_scalar
from arm_jax.prox import Number

P = ParamSpec("P")
R = TypeVar("R")

# For each parameter, its range and the advice that ends the error message for a value outside it.
RANGES = {
    "lam": (POSITIVE, "It weighs the error term: use a small value for noisy data."),
    "mu0": (POSITIVE, "It is the first penalty weight: try the default."),
    "rho": (Range(1, closed=True), "It is mu's growth factor: try 1.05, or 1 for a fixed mu."),
    "tol": (NON_NEGATIVE, "Try 1e-5, or 0 to take all max_iter steps."),
    "noise": (NON_NEGATIVE, "It is the noise's standard deviation: 0 for exact entries."),
    "scale": (POSITIVE, "It is a fraction of the values' standard deviation: try 0.4."),
    "sharpness": (POSITIVE, "Leave it out for the default."),
    "strength": (POSITIVE, "Leave it out for the default."),
    "alpha": (POSITIVE, "It sharpens the affinity: the paper uses 2."),
}


def as_numbers(dtype: DTypeLike, **given: Number) -> dict[str, Any]:
    """Convert parameters to scalars of `dtype`, and raise if a concrete one is out of range."""
    return {name: as_scalar(value, name, dtype, *RANGES[name]) for name, value in given.items()}


def parameters_in_range(model: Any, problem: Any = None) -> Bool[Array, ""]:
    """Whether the parameters of a run are valid, as a traced Boolean.

    `model` is a solver with its settings as fields, and `problem` is a pytree of the run's
    constants. Traced values cannot raise an error, so the loop reports this result in its status. A
    field is checked against `RANGES` if its name is there. An object in either argument whose class
    has a `parameters_in_range`, such as a penalty, is asked for that.
    """
    fields = {name: value for name, value in vars(model).items() if value is not None}
    checks = [RANGES[name][0].holds(fields[name]).all() for name in fields if name in RANGES]
    parts = filter(_checks_itself, jax.tree.leaves((fields, problem), is_leaf=_checks_itself))
    return jnp.stack(checks + [part.parameters_in_range for part in parts]).all()


def _checks_itself(node: Any) -> bool:
    return hasattr(type(node), "parameters_in_range")


def with_preset(
    presets: Mapping[str, Mapping[str, Any]], preset: str | None, **options: Any
) -> dict[str, Any]:
    """The preset's options, if one is named, overridden by the given ones that are not None."""
    if preset is not None and (not isinstance(preset, str) or preset not in presets):
        raise ValueError(f"preset is {preset!r}, which is unknown. Use one of {list(presets)}.")
    given = {name: value for name, value in options.items() if value is not None}
    return {**(presets[preset] if preset else {}), **given}


def takes_preset(
    presets: Mapping[str, Mapping[str, Any]],
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Decorate a function with an argument `preset`, so that the preset replaces its defaults.

    Arguments that the caller passes still take precedence over the preset.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if (preset := kwargs.get("preset")) is None:
                return function(*args, **kwargs)
            given = signature.bind(*args, **kwargs).arguments
            return function(**with_preset(presets, **given), preset=preset)  # type: ignore[call-arg, arg-type]

        return call

    return decorate
