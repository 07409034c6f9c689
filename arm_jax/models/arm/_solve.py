"""`solve`: Algorithm 1 from the user's arguments to the solution.

The step itself is `alm_step`. This file checks the arguments and describes ARM to the loop that all
models share, `run_model`, which repeats the step and handles padding, sharding and derivatives.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, DTypeLike, Float, Int

from arm_jax._core import as_count, as_samples, namespace
from arm_jax.models.arm._problem import (
    Problem,
    differentiable_basis,
    factorise,
    factorise_on_host,
    make_problem,
    make_problem_in_basis,
)
from arm_jax.models.arm._settings import Settings
from arm_jax.models.arm._solution import Solution, make_solution
from arm_jax.models.arm._step import History, State, alm_step, initial_state
from arm_jax.prox import ARCTAN, Number, Penalty, Surrogate, as_penalty, spectral
from arm_jax.solver import (
    Data,
    Execution,
    Run,
    Sizes,
    Work,
    as_flat_mesh,
    as_numbers,
    run_model,
    start_model,
)


def solve(
    X: ArrayLike,
    lam: Number,
    loss: str | Penalty = "l21",
    *,
    mu0: Number = 1.7,
    rho: Number = 1.05,
    tol: Number = 1e-5,
    max_iter: int = 150,
    surrogate: Surrogate = ARCTAN,
    penalty: Penalty | str | None = None,
    dc_steps: int | None = None,
    reduce: bool = True,
    max_rank: int | None = None,
    mesh: Mesh | None = None,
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
            A graduated surrogate must also have finished its schedule.
        max_iter: The most steps to take.
        surrogate: The penalty on singular values, from `arm_jax.surrogates`.
        penalty: Any of `arm_jax.penalties` on Z, in place of the surrogate.
        dc_steps: None for the exact prox. A number takes that many steps of the paper's
            difference-of-convex (DC) iteration instead, from the previous singular values.
        reduce: Iterate in the row space of X. With False, or with a penalty on Z's entries, the
            solver iterates on all n x n coefficients.
        max_rank: Keep only this many leading singular vectors of X, to save time and memory.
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
    model, data = _model_and_data(
        X,
        lam,
        loss=loss,
        mu0=mu0,
        rho=rho,
        tol=tol,
        max_iter=max_iter,
        surrogate=surrogate,
        penalty=penalty,
        dc_steps=dc_steps,
        reduce=reduce,
        max_rank=max_rank,
        mesh=mesh,
    )
    return run_model(model, data, progress)


# The options of `solve` with their defaults, for the functions that take them as `**options`.
OPTIONS = {
    name: parameter.default
    for name, parameter in inspect.signature(solve).parameters.items()
    if name not in ("X", "lam", "progress")
}


def alm_init(
    X: ArrayLike, lam: Number, loss: str | Penalty = OPTIONS["loss"], **options: Any
) -> tuple[Problem, State]:
    """Set up the constants and the first state for `alm_step`.

    The options are those of `solve`, except `progress`.

    Returns:
        A `Problem` and a `State`, for `iterate` or your own loop.

    >>> problem, state = alm_init([[1.0, 2.0, 0.0], [0.0, 0.0, 1.0]], lam=1.0)
    >>> print(state.Z.shape, problem.expand(state.Z).shape, state.mu)
    (2, 3) (3, 3) 1.7
    """
    return start_model(*_model_and_data(X, lam, loss=loss, **options))


def _model_and_data(X: ArrayLike, lam: Number, **options: Any) -> tuple["Arm", Data]:
    """Check the user's arguments, and return them in the form that `run_model` takes."""
    data = as_samples(X, "X")
    options["mesh"] = as_flat_mesh(options.get("mesh"), data)
    return make_settings(data.dtype, lam, **options).for_data(data.shape), {"X": data}


def make_settings(dtype: DTypeLike, lam: Number, **options: Any) -> "Arm":
    """Check the options of `solve`, fill in their defaults, and convert the numbers to `dtype`."""
    for name in options.keys() - OPTIONS:
        known = ", ".join(("lam", *OPTIONS))
        raise TypeError(f"{name} is not an option. The solver's options are {known}.")
    given = SimpleNamespace(**OPTIONS | options)
    if given.penalty is not None and (given.surrogate is not ARCTAN or given.dc_steps is not None):
        raise ValueError(
            "penalty takes the place of surrogate and dc_steps. Drop those, or pass "
            "penalty=arm_jax.penalties.spectral(surrogate, dc_steps=...)."
        )
    rank_penalty = spectral(given.surrogate, dc_steps=given.dc_steps)
    settings = Arm(
        **as_numbers(dtype, lam=lam, mu0=given.mu0, rho=given.rho, tol=given.tol),
        loss=as_penalty(given.loss, "loss"),
        penalty=rank_penalty if given.penalty is None else as_penalty(given.penalty, "penalty"),
        max_iter=as_count(given.max_iter, "max_iter"),
        # The first step leaves Z at its start, I, so testing the change there would end the run.
        min_iter=4,
        reduce=bool(given.reduce),
        max_rank=None if given.max_rank is None else as_count(given.max_rank, "max_rank"),
        mesh=as_flat_mesh(given.mesh),
    )
    if settings.max_rank and not (settings.reduce and settings.in_row_space):
        raise ValueError(
            "max_rank caps the row space, which is not used with reduce=False or with a penalty "
            "on Z's entries. Drop max_rank."
        )
    return settings


class Factorised(NamedTuple):
    """The data with its SVD, X = U diag(s) V^T, which `max_rank` may have truncated.

    So that data of several shapes can share a compiled program, all four arrays may be padded with
    zeros. Except on a mesh, the SVD is taken first. Factorising a padded X would add directions to
    V, and the start J = V^T would then not be zero in the padding.
    """

    X: Float[Array, "m n"]
    U: Float[Array, "m r"]
    s: Float[Array, " r"]
    Vt: Float[Array, "r n"]
    rows: Int[Array, ""]  # The number r before padding.


class _ArmExecution(Execution):
    """How ARM's arrays are padded and sharded, for m features, n samples and r basis vectors."""

    model: Settings

    @property
    def axes(self) -> Mapping[str, str]:
        coefficients = ("Vt", "_Vt", "Z", "J", "Y2", "Z_reduced", "J_reduced")
        errors = dict.fromkeys(("E", "Y1"), "rn" if self.model.in_column_space else "mn")
        return {"X": "mn", "U": "mr", "s": "r"} | dict.fromkeys(coefficients, "rn") | errors

    def sizes(self, data: Data) -> Sizes:
        """The lengths m, r and n, with m = 0 if E is held as coordinates in the basis U.

        No step then uses X or U, so one compiled program serves every m.
        """
        m, n = data["X"].shape
        return {"m": 0 if self.model.in_column_space else m, "r": self.model.rows((m, n)), "n": n}

    def restore(self, result: Solution, scaled: Factorised) -> Solution:
        """Turn E's coordinates into the m x n error, if the program ran without U."""
        if not self.model.in_column_space:
            return result
        return dataclasses.replace(result, E=scaled.U @ result.E)

    def may_pad(self, sizes: Sizes) -> bool:
        # On a mesh, X is padded before its SVD. If V is square it holds the null space of X too,
        # and it would lose that when samples of zeros are appended.
        complete = self.model.mesh is not None and sizes["r"] == sizes["n"]
        return self.model.in_row_space and self.model.loss.traits.ignores_padding and not complete

    def sharded_axis(self, sizes: Sizes) -> str:
        return "n"

    def work(self, sizes: Sizes) -> Work:
        """A step is one spectral prox and, unless m is zero, the arithmetic on m x n arrays."""
        m, r, n = sizes["m"], sizes["r"], sizes["n"]
        prox = Work.of_spectral_prox(self.model.max_iter, r, n)
        # The products with X take time in proportion to m r n. The entrywise work on E and Y1 does
        # not grow with r, and is counted as 50 more basis vectors. Both constants are rough.
        return prox._replace(multiplications=prox.multiplications + 1.2 * m * (r + 50) * n)

    def start_for_derivatives(self, data: Data) -> tuple[Problem, State]:
        """Avoid the derivative of the SVD of X, which is infinite at repeated singular values."""
        if not self.model.in_row_space:
            return super().start_for_derivatives(data)
        X = data["X"]
        if self.model.max_rank is not None and self.model.max_rank < min(X.shape):
            raise ValueError(
                "max_rank cannot be combined with a derivative in X. Drop max_rank, or project X "
                "on a fixed basis first."
            )
        problem = make_problem_in_basis(X, differentiable_basis(X, self.model.reduce), self.model)
        return problem, initial_state(problem, self.model.mu0)


class Arm(Settings):
    """Algorithm 1 as a `Model`: factorise X, start, repeat `alm_step`, and collect the solution."""

    name = "solve"
    execution = property(_ArmExecution)

    def scale(self, X: Float[Array, "m n"]) -> Factorised:  # type: ignore[override]
        decompose = factorise_on_host if namespace(X) is np else factorise
        U, s, Vt = decompose(X, self.reduce, self.max_rank)
        return Factorised(X, U, s, Vt, np.int32(len(s)))  # type: ignore[arg-type]

    def start(self, scaled: Factorised) -> tuple[Problem, State]:
        problem = make_problem(scaled.X, (scaled.U, scaled.s, scaled.Vt), self, scaled.rows)
        return problem, initial_state(problem, self.mu0)

    def step(self, problem: Problem, state: State) -> tuple[State, History]:
        # `__wrapped__` is `alm_step` without its `jax.jit`, whose cache would keep a trace for
        # every surrogate that a user ever makes.
        return alm_step.__wrapped__(problem, state)  # type: ignore[attr-defined]

    def finish(self, problem: Problem, run: Run) -> Solution:
        return make_solution(problem, run)
