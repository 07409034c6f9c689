"""ARM as a model for the runner: Algorithm 1 on the factors of X."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int

from arm_jax._core import as_count, namespace
from arm_jax.models.arm._problem import Problem, make_problem, make_problem_in_basis
from arm_jax.models.arm._row_space import Factors, factorise, factorise_on_host, following_basis
from arm_jax.models.arm._settings import OPTIONS, Options, Settings
from arm_jax.models.arm._solution import Solution, make_solution
from arm_jax.models.arm._step import History, State, alm_step, initial_state
from arm_jax.prox import ARCTAN, Number, as_penalty, spectral
from arm_jax.solver import Data, Execution, Run, Sizes, Work, as_flat_mesh, as_numbers


class Factorised(NamedTuple):
    """X = U diag(s) V^T.

    The factors are padded, not only X: the starting point V^T then has no extra directions, and the
    padded rows and columns of every iterate stay zero.
    """

    X: Float[Array, "m n"]
    U: Float[Array, "m r"]
    s: Float[Array, " r"]
    Vt: Float[Array, "r n"]
    rows: Int[Array, ""]  # r without padding.


class _ArmExecution(Execution):
    model: Settings

    def restore(self, result: Solution, scaled: Factorised) -> Solution:
        """E in the data's coordinates, if the program had no U."""
        if not self.model.in_column_space:
            return result
        return dataclasses.replace(result, E=scaled.U @ result.E)

    @property
    def axes(self) -> Mapping[str, str]:
        coefficients = ("Vt", "_Vt", "Z", "J", "Y2", "Z_reduced", "J_reduced")
        errors = dict.fromkeys(("E", "Y1"), "rn" if self.model.in_column_space else "mn")
        return {"X": "mn", "U": "mr", "s": "r"} | dict.fromkeys(coefficients, "rn") | errors

    def sizes(self, data: Data) -> Sizes:
        """In the column space a step needs neither X nor U, so m plays no part."""
        m, n = data["X"].shape
        return {"m": 0 if self.model.in_column_space else m, "r": self.model.rows((m, n)), "n": n}

    def may_pad(self, sizes: Sizes) -> bool:
        # On a mesh X itself is padded, and zero samples would make a square V incomplete.
        complete = self.model.mesh is not None and sizes["r"] == sizes["n"]
        return self.model.in_row_space and self.model.loss.traits.ignores_padding and not complete

    def sharded_axis(self, sizes: Sizes) -> str:
        return "n"

    def work(self, sizes: Sizes) -> Work:
        m, r, n = sizes["m"], sizes["r"], sizes["n"]
        prox = Work.of_spectral_prox(self.model.max_iter, r, n)
        return prox._replace(multiplications=prox.multiplications + 1.2 * m * (r + 50) * n)

    def start_for_derivatives(self, data: Data) -> tuple[Problem, State]:
        """The singular vectors' own derivative is infinite at repeated singular values."""
        if not self.model.in_row_space:
            return super().start_for_derivatives(data)
        X = data["X"]
        if self.model.max_rank is not None and self.model.max_rank < min(X.shape):
            raise ValueError(
                "max_rank cannot be combined with a derivative in X. Drop max_rank, or project X "
                "on a fixed basis first."
            )
        factors = factorise(jax.lax.stop_gradient(X), self.model.reduce, None)
        problem = make_problem_in_basis(X, following_basis(factors, X), self.model)
        return problem, initial_state(problem, self.model.mu0)


class Arm(Settings):
    name = "solve"
    execution = property(_ArmExecution)

    def scale(self, X: Float[Array, "m n"]) -> Factorised:  # type: ignore[override]
        find = factorise_on_host if namespace(X) is np else factorise
        U, s, Vt = find(X, self.reduce, self.max_rank)
        return Factorised(X, U, s, Vt, np.int32(len(s)))  # type: ignore[arg-type]

    def start(self, scaled: Factorised) -> tuple[Problem, State]:
        X, U, s, Vt, rows = scaled
        problem = make_problem(X, Factors(U, s, Vt), self, rows)
        return problem, initial_state(problem, self.mu0)

    def step(self, problem: Problem, state: State) -> tuple[State, History]:
        # Without its own `jit`, which would keep a trace for every surrogate that a user makes.
        return alm_step.__wrapped__(problem, state)  # type: ignore[attr-defined]

    def finish(self, problem: Problem, run: Run) -> Solution:
        return make_solution(problem, run)


def make_settings(dtype: DTypeLike, lam: Number, **options: Any) -> Arm:
    """Check the arguments of `solve`, and give its numbers the data's dtype."""
    for name in options.keys() - set(OPTIONS):
        known = ", ".join(("lam", *OPTIONS))
        raise TypeError(f"{name} is not an option. The solver's options are {known}.")
    given = Options(**options)
    if given.penalty is not None and (given.surrogate is not ARCTAN or given.dc_steps is not None):
        raise ValueError(
            "penalty takes the place of surrogate and dc_steps. Drop those, or pass "
            "penalty=arm_jax.penalties.spectral(surrogate, dc_steps=...)."
        )
    lifted = spectral(given.surrogate, dc_steps=given.dc_steps)
    settings = Arm(
        **as_numbers(dtype, lam=lam, mu0=given.mu0, rho=given.rho, tol=given.tol),
        loss=as_penalty(given.loss, "loss"),
        penalty=lifted if given.penalty is None else as_penalty(given.penalty, "penalty"),
        max_iter=as_count(given.max_iter, "max_iter"),
        # The first step returns Z = I exactly, so an earlier test of its change would stop at once.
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
