"""Penalties on matrices: pytrees `p` with a value `p(A)` and a prox `p.prox(A, tau)`."""

from arm_jax.prox import Penalty, entrywise, fro, from_prox, huber, l1, l21, spectral

__all__ = ["Penalty", "entrywise", "fro", "from_prox", "huber", "l1", "l21", "spectral"]
