"""Rank surrogates: pytrees `s` with `s(sigma)`, `s.slope(sigma)` and `s.prox(sigma, tau)`."""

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
