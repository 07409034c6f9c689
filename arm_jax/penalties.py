"""Penalties on arrays: pytrees `p` with a value `p(A)` and a prox `p.prox(A, tau)`."""

from arm_jax.prox import (
    Penalty,
    ball,
    box,
    entrywise,
    fro,
    from_prox,
    huber,
    l1,
    l21,
    logistic,
    poisson,
    psd,
    spectral,
)

__all__ = [
    "Penalty",
    "ball",
    "box",
    "entrywise",
    "fro",
    "from_prox",
    "huber",
    "l1",
    "l21",
    "logistic",
    "poisson",
    "psd",
    "spectral",
]
