"""Surrogates of the rank: functions f whose sum over the singular values stands in for it.

Each function here returns a `Surrogate` f, with a value `f(sigma)`, a derivative `f.slope(sigma)`
and a prox `f.prox(sigma, tau)`. Pass it as the `surrogate` of a solver such as `solve`, or to
`prox_spectral`.
"""

from arm_jax.prox import (
    Surrogate,
    arctan,
    capped_l1,
    from_function,
    geman,
    graduated,
    laplace,
    log_det,
    mcp,
    nuclear,
    rank,
    scad,
    schatten,
    truncated_nuclear,
    weighted_nuclear,
)

__all__ = [
    "Surrogate",
    "arctan",
    "capped_l1",
    "from_function",
    "geman",
    "graduated",
    "laplace",
    "log_det",
    "mcp",
    "nuclear",
    "rank",
    "scad",
    "schatten",
    "truncated_nuclear",
    "weighted_nuclear",
]
