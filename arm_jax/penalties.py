"""Penalties on arrays, such as norms and constraints.

Pass one as the `loss` or `penalty` of `solve`, for example, or make it a summand (a `Term`) of the
objective of `minimize`.

Each function here returns a `Penalty` p, with a value `p(A)` and a prox `p.prox(A, tau)`, which is
the minimiser over Z of tau * p(Z) + ||Z - A||_F^2 / 2.
"""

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
