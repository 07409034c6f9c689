"""Low Rank Subspace Clustering (Favaro, Vidal and Ravichandran, CVPR 2011)."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from arm_jax._core import as_count, as_scalar
from arm_jax.baselines import _common
from arm_jax.baselines._common import Data, Result
from arm_jax.baselines._presets import PRESETS
from arm_jax.prox import Matrix, Number, Scalar, Surrogate, from_function, prox_l1, prox_spectral
from arm_jax.solver import (
    Execution,
    Model,
    Run,
    Sizes,
    Work,
    as_numbers,
    grow,
    prepare,
    relative_change,
    with_preset,
)


class _State(NamedTuple):
    """The iterates of ADMM: clean data A, sparse errors E, multipliers Y and penalty weight mu."""

    A: Matrix
    E: Matrix
    Y: Matrix
    mu: Scalar


class _Record(NamedTuple):
    change: Scalar


def lrsc(
    X: ArrayLike,
    n_clusters: int,
    *,
    preset: str = "motion",
    tau: float | None = None,
    gamma: float | None = None,
    rho: float = 1.25,
    max_iter: int = 30,
    key: ArrayLike = 0,
) -> Result:
    """Cluster by Low Rank Subspace Clustering (LRSC).

    LRSC minimises ||C||_* + tau / 2 * ||X - XC||_F^2. For the SVD X = U diag(s) V^T, that gives

        C = V diag(max(1 - 1 / (tau * s^2), 0)) V^T,

    and the affinity is |C|. With `gamma`, X is first split into clean data A and sparse errors E,
    by ADMM on the nonconvex objective ||C||_* + tau / 2 * ||A - AC||_F^2 + gamma * ||E||_1. The
    formula is then applied to A.

    Args:
        X: The data, features x samples.
        n_clusters: The number of subspaces.
        preset: "motion" or "faces". It supplies the settings that are left at None; see `PRESETS`.
        tau: The weight of the error. Singular values of X below tau^(-1/2) count as noise.
        gamma: The weight of the sparse errors. With None there are none, whatever the preset.
        rho: With `gamma`, the factor by which ADMM's penalty weight grows at each step, from tau.
        max_iter: With `gamma`, the number of ADMM steps.
        key: A seed or a JAX random key, for k-means.

    Returns:
        A `Result` with the `labels`, the `affinity` and the `coefficients` C.

    References:
        Favaro, Vidal and Ravichandran, CVPR 2011.
        Vidal and Favaro, Pattern Recognition Letters 2014.

    >>> rng = np.random.default_rng(0)
    >>> X = np.hstack([rng.normal(size=(15, 3)) @ rng.normal(size=(3, 20)) for _ in range(3)])
    >>> lrsc(X, 3, tau=420.0)
    Result for 60 samples, sizes [20, 20, 20]
    """
    data, k, key = _common.checked(X, n_clusters, key, preset if tau is None else None)
    noise = (
        float(as_scalar(with_preset(PRESETS["lrsc"], preset, tau=tau)["tau"], "tau", float)) ** -0.5
    )
    if gamma is not None:
        # Dividing the data by `noise` turns the problem into one with tau = 1.
        weight = as_scalar(gamma, "gamma", float) * noise
        data = (noise * _without_errors(data / noise, weight, rho, max_iter)).astype(data.dtype)
    _, s, Vt = np.linalg.svd(data.astype(np.float64), full_matrices=False)
    weights = 1 - (noise / np.maximum(s, noise)) ** 2
    C = ((Vt.T * weights) @ Vt).astype(data.dtype)
    _common.check_links(C, "Raise tau." if gamma is None else "Raise tau or gamma.")
    return Result(_common.cut(abs(C), k, key), abs(C), C)


def _without_errors(X: Data, gamma: ArrayLike, rho: float, max_iter: int) -> Data:
    """Return the clean part A of X = A + E, after `max_iter` steps of ADMM with tau = 1."""
    numbers = as_numbers(X.dtype, rho=rho, tol=0)
    steps = as_count(max_iter, "max_iter")
    model = _Cleaner(np.asarray(gamma, X.dtype), _cost(), **numbers, max_iter=steps)
    run = prepare(model, {"X": X}).run(model)
    _common.check_status(run.status, "LRSC")
    return run.state


@functools.cache
def _cost() -> Surrogate:
    """Return LRSC's objective at tau = 1, minimised over C, as a surrogate on A's singular values.

    The prox of this surrogate is what the authors call polynomial thresholding.
    """
    return from_function(lambda s: jnp.where(s <= 1, s**2 / 2, 1 - 0.5 / jnp.maximum(s, 1) ** 2))


class _CleanerExecution(Execution):
    """Tells the solver which axes it may pad with zeros, and what a run costs."""

    axes = {"X": "mn", "state": "mn"}

    def work(self, sizes: Sizes) -> Work:
        # `of_spectral_prox` assumes one warm-started prox in each step. A step here takes a full
        # SVD, which costs about three times as much.
        return Work.of_spectral_prox(3 * self.model.max_iter, **sizes)


class _Cleaner(Model[Run]):
    """ADMM for: minimise sum(cost(sigma(A))) + gamma * ||E||_1 subject to X = A + E."""

    gamma: Number
    cost: Surrogate
    rho: Scalar
    name = "lrsc"
    execution = property(_CleanerExecution)

    def start(self, scaled: dict[str, Matrix]) -> tuple[Matrix, _State]:
        X = scaled["X"]
        return X, _State(X, jnp.zeros_like(X), jnp.zeros_like(X), jnp.ones_like(self.gamma))

    def step(self, X: Matrix, state: _State) -> tuple[_State, _Record]:
        previous, E, Y, mu = state
        A = prox_spectral(X - E + Y / mu, 1 / mu, self.cost)
        E = prox_l1(X - A + Y / mu, self.gamma / mu)
        new = _State(A, E, Y + mu * (X - A - E), grow(mu, self.rho))
        return new, _Record(relative_change(A, previous))

    def finish(self, X: Matrix, run: Run) -> Run:
        return run._replace(state=run.state.A)
