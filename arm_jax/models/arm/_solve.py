"""Algorithm 1 from start to end."""

from typing import Any

from jax.sharding import Mesh
from jaxtyping import ArrayLike

from arm_jax._core import as_samples
from arm_jax.models.arm._model import Arm, make_settings
from arm_jax.models.arm._problem import Problem
from arm_jax.models.arm._settings import DEFAULT, Options
from arm_jax.models.arm._solution import Solution
from arm_jax.models.arm._step import State
from arm_jax.prox import Number, Penalty, Surrogate
from arm_jax.solver import Data, as_flat_mesh, run_model, start_model


def solve(
    X: ArrayLike,
    lam: Number,
    loss: str | Penalty = DEFAULT.loss,
    *,
    mu0: Number = DEFAULT.mu0,
    rho: Number = DEFAULT.rho,
    tol: Number = DEFAULT.tol,
    max_iter: int = DEFAULT.max_iter,
    surrogate: Surrogate = DEFAULT.surrogate,
    penalty: Penalty | str | None = DEFAULT.penalty,
    dc_steps: int | None = DEFAULT.dc_steps,
    reduce: bool = DEFAULT.reduce,
    max_rank: int | None = DEFAULT.max_rank,
    mesh: Mesh | None = DEFAULT.mesh,
    progress: bool | None = None,
) -> Solution:
    """Minimise sum(surrogate(sigma(Z))) + lam * ||E|| subject to X = XZ + E, by Algorithm 1.

    Works under `jit`, `vmap` and `grad`; derivatives follow the steps taken. The schedule mu0,
    rho and max_iter is part of the model: changing it changes the answer, not only the time.

    Args:
        X: The data, features x samples.
        lam: The weight of the error; smaller for noisier data.
        loss: The norm of E: "l21" (corrupted samples), "l1" (corrupted entries), "fro"
            (squared, for Gaussian noise), or any of `arm_jax.penalties`.
        mu0, rho: The first penalty weight, and its growth factor per step.
        tol: Stop once the relative change of Z is below this, from the fourth step on.
        max_iter: The most steps to take.
        surrogate: The penalty on singular values, from `arm_jax.surrogates`.
        penalty: Any of `arm_jax.penalties` on Z, in place of the surrogate.
        dc_steps: None for the exact prox, or a number of warm-started DC steps.
        reduce: Iterate in the row space of X. False iterates on all n x n coefficients.
        max_rank: Keep only this many leading directions of the row space.
        mesh: Devices over which to shard the samples. By default, those that hold X.
        progress: Show a progress bar. By default, large problems show one outside `jit`.

    Returns:
        A `Solution`, with Z, J, E, a status and the history.

    References:
        Kang, Peng and Cheng, "Robust Subspace Clustering via Tighter Rank Approximation", 2015.

    >>> X = [[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]
    >>> solution = solve(X, lam=10.0)
    >>> print(solution.Z.shape, solution.rank)
    (4, 4) 2
    """
    options = Options(
        loss, mu0, rho, tol, max_iter, surrogate, penalty, dc_steps, reduce, max_rank, mesh
    )
    return run_model(*_checked(X, lam, options._asdict()), progress)


def alm_init(
    X: ArrayLike, lam: Number, loss: str | Penalty = DEFAULT.loss, **options: Any
) -> tuple[Problem, State]:
    """The constants and the first state for `alm_step`. The options are those of `solve`.

    Returns:
        A `Problem` and a `State`, for `iterate` or your own loop.

    >>> problem, state = alm_init([[1.0, 2.0, 0.0], [0.0, 0.0, 1.0]], lam=1.0)
    >>> print(state.Z.shape, problem.expand(state.Z).shape, state.mu)
    (2, 3) (3, 3) 1.7
    """
    return start_model(*_checked(X, lam, {"loss": loss, **options}))


def _checked(X: ArrayLike, lam: Number, options: dict[str, Any]) -> tuple[Arm, Data]:
    data = as_samples(X, "X")
    options["mesh"] = as_flat_mesh(options.get("mesh"), data)
    return make_settings(data.dtype, lam, **options).for_data(data.shape), {"X": data}
