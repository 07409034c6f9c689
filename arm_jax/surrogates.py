"""Rank surrogates: pytrees `s` with `s(sigma)`, `s.slope(sigma)` and `s.prox(sigma, tau)`."""

from arm_jax.prox._builtin import (
    arctan,
    capped_l1,
    geman,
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
from arm_jax.prox._from_function import from_function
from arm_jax.prox._scalar import Surrogate

__all__ = [
    "Surrogate",
    "arctan",
    "capped_l1",
    "from_function",
    "geman",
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
