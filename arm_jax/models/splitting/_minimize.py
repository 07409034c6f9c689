"""The paper's Eq. (1) in general: any sum of penalties on affine functions of x, by ADMM.

A term of the sum is weight * penalty(view(x)), where the view is an affine function. A `Part` is a
term that has been checked and traced. Each term has its own penalty weight mu.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from arm_jax._core import Pytree, as_count, as_real, check_range, length, plus, scaled
from arm_jax.models.splitting._admm import State, admm_step, first_state, values_and_ranks
from arm_jax.models.splitting._affine import leaf_units, precision_of, random_like
from arm_jax.models.splitting._residuals import PerTerm, residuals
from arm_jax.models.splitting._term import Part, PartsExecution, Term, as_list, as_parts, as_unknown
from arm_jax.prox import Number, Scalar
from arm_jax.solver import (
    RANGES,
    Model,
    Result,
    Run,
    as_numbers,
    last,
    run_model,
    unless_failed,
)

_MU_RANGE = 2.0**40  # mu stays within this factor of its first value, so that nothing overflows.
# Once both residuals are below this, mu no longer falls. With a nonconvex penalty a small mu means
# a large jump in the prox, which can throw the iterate out of a solution that it has nearly found.
_NEARLY_SOLVED = 1e-2


class MinimizationHistory(NamedTuple):
    """Measurements after each step. The entries after the last step are NaN."""

    objective: Float[Array, "..."]
    primal_residual: Float[Array, "..."]
    dual_residual: Float[Array, "..."]
    change: Float[Array, "..."]  # The larger residual. The loop stops once this is below tol.


class Minimization(Result, Pytree):
    """The result of `minimize`: a pytree, with leading batch axes after `vmap`.

    Attributes:
        x: The minimiser, with the structure of the start; NaN after a failure.
        objective: The sum of the terms. Each penalty is evaluated at the last result of its prox,
            which differs from its view of x by the primal residual. So a constraint adds zero, even
            if x violates it slightly.
        n_iter: The number of steps taken.
        status: A `Status` code.
        history: Arrays `objective`, `primal_residual`, `dual_residual` and `change`, the larger of
            the two residuals, of length max_iter.
    """

    x: Any
    objective: Float[Array, "*batch"]
    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: MinimizationHistory


def minimize(
    terms: Sequence[Term],
    start: Any,
    *,
    mu0: ArrayLike | None = None,
    rho: Number | None = None,
    tol: Number = 5e-5,
    max_iter: int = 2000,
    progress: bool | None = None,
) -> Minimization:
    """Minimise the sum of `weight * penalty(view(x))` over the terms, by ADMM.

    JAX supplies each view's adjoint, and the penalty weights adapt to the units of the problem.
    If the run converges, the result is a stationary point up to `tol`, and so a global minimum if
    all penalties are convex. Works under `jit`, `vmap` and `grad`, which also reach the arrays that
    the views close over.

    Args:
        terms: A list of `Term` objects.
        start: The first x: an array, or a pytree of them, real or complex. Zeros will do. It sets
            the result's structure and dtype, so it must be complex for a complex result.
        mu0: The first penalty weight of the augmented Lagrangian, or one for each term. By default
            it follows from the sizes of the terms at the start.
        rho: The factor by which the penalty weights grow in each step; 1 holds them fixed. By
            default each one rises or falls so as to balance its term's two residuals.
        tol: Stop once the relative primal and dual residuals are both below this.
        max_iter: The most steps to take. With contradictory constraints, all are taken.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `Minimization`, with `x`, `objective`, a status and the history.

    References:
        Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed Optimization and Statistical Learning
        via the Alternating Direction Method of Multipliers", 2011.

    >>> from arm_jax import penalties as p
    >>> y = np.array([3.0, -0.5, -4.0])
    >>> terms = [Term(p.l1()), Term(p.fro(), lambda x: x - y, weight=0.5), Term(p.box(-2, None))]
    >>> print(minimize(terms, np.zeros(3)).x.round(2) + 0)
    [ 2.  0. -2.]
    """
    terms = as_list(terms) or [None]  # An empty list fails the next check too.
    named = {f"terms[{index}]": term for index, term in enumerate(terms)}
    for name, term in named.items():
        if not isinstance(term, Term):
            raise TypeError(
                f"{name} is {term!r:.60}. Pass a list of one or more arm_jax.Term(penalty, view, "
                "weight)."
            )
    x = as_unknown(start)
    dtype = precision_of(x)
    model = _Minimizer(
        as_parts(named, x),
        None if mu0 is None else _as_first_mu(mu0, len(terms), dtype),
        **as_numbers(dtype, tol=tol, **{} if rho is None else {"rho": rho}),
        max_iter=as_count(max_iter, "max_iter"),
    )
    return run_model(model, {"x": x}, progress)


def _as_first_mu(mu0: ArrayLike, count: int, dtype: np.dtype) -> PerTerm:
    check_range(mu0, "mu0", *RANGES["mu0"])
    if np.shape(mu0) not in ((), (count,)):
        raise ValueError(f"mu0 has shape {np.shape(mu0)}. Pass one number, or {count}: one a term.")
    return as_real(mu0, "mu0").astype(dtype) * np.ones(count, dtype)


class _Problem(NamedTuple):
    # If x has several leaves, the solver divides each by a unit of its own, so that none dominates
    # the norms. These parts' views multiply the units back in.
    parts: list[Part]
    gains: PerTerm  # The factor by which each view typically lengthens x.
    first_mu: PerTerm
    typical_slope: Scalar  # The slope of the objective away from a solution.


class _Carry(NamedTuple):
    """The state of ADMM, and what the adaptation of mu needs besides."""

    admm: State
    size: Scalar  # The norm of the iterates. Dividing by it keeps the next norms from overflowing.
    steps_taken: Int[Array, ""]


class _Minimizer(Model[Minimization]):
    parts: list[Part]
    mu0: PerTerm | None  # None chooses the first weights from the sizes of the terms.
    rho: Scalar | None = None  # None adapts the weights by residual balancing.
    name = "minimize"
    execution = property(PartsExecution)

    @jax.numpy_dtype_promotion("standard")
    def start(self, scaled: dict[str, Any]) -> tuple[_Problem, _Carry]:
        x, parts = scaled["x"], self.parts
        if len(jax.tree.leaves(x)) > 1:
            units = leaf_units([part.view for part in parts], x)
            x = jax.tree.map(lambda leaf, unit: (leaf / unit).astype(leaf.dtype), x, units)
            views = [dataclasses.replace(part.view, units=units) for part in parts]
            parts = [dataclasses.replace(p, view=v) for p, v in zip(parts, views, strict=True)]
        gains = jnp.stack([part.view.gain(x) for part in parts])
        size = (jnp.stack([length(part.view(x)) for part in parts]) / gains).max()
        size = jnp.where(size > 0, size, 1)
        slope = _typical_slope(parts, x, size)
        # At these weights the Lagrangian's quadratic terms are about as large as the objective.
        mu = slope / gains / (size * gains) if self.mu0 is None else self.mu0
        carry = _Carry(first_state(parts, x, mu), size, jnp.int32(0))
        return _Problem(parts, gains, mu, slope), carry

    @jax.numpy_dtype_promotion("standard")
    def step(self, problem: _Problem, carry: _Carry) -> tuple[_Carry, MinimizationHistory]:
        parts, gains, first_mu, typical_slope = problem
        state, size, count = carry
        state, step = admm_step(parts, state)
        # The dual residual is allowed a rounding error in proportion to mu. If `rho` makes mu grow,
        # that allowance would in the end cover any residual, so it is held at its first value.
        mu = state.mu if self.rho is None else first_mu
        primal, dual, imbalance, size = residuals(state, step, gains, mu, size, typical_slope)
        change = jnp.maximum(primal, dual)
        imbalance = jnp.where(change < _NEARLY_SOLVED, jnp.maximum(imbalance, 1), imbalance)
        factor = _balancing_factor(imbalance, count) if self.rho is None else self.rho
        mu = jnp.clip(factor * state.mu, first_mu / _MU_RANGE, first_mu * _MU_RANGE)
        objective = values_and_ranks(parts, state, step)[0].sum()
        record = MinimizationHistory(objective, primal, dual, change)
        return _Carry(state._replace(mu=mu), size, count + 1), record

    @jax.numpy_dtype_promotion("standard")
    def finish(self, problem: _Problem, run: Run) -> Minimization:
        x, units = run.state.admm.x, problem.parts[0].view.units
        x = x if units is None else jax.tree.map(scaled, units, x)
        x = jax.tree.map(functools.partial(unless_failed, run), x)
        objective = unless_failed(run, last(run, "objective"))
        return Minimization(x, objective, run.n_iter, run.status, run.history)


def _typical_slope(parts: list[Part], x: Any, size: Scalar) -> Scalar:
    """Estimate the objective's slope: its value at a random point `size` from x, over `size`."""
    direction = random_like(x)
    probe = plus(x, size / length(direction), direction)
    values = jnp.stack([part.weight * abs(part.penalty(part.view(probe))) for part in parts])
    objective = jnp.where(jnp.isfinite(values), values, 0).sum()  # A violated constraint is inf.
    return jnp.where(objective > 0, objective, 1) / size


def _balancing_factor(imbalance: PerTerm, count: Int[Array, ""]) -> PerTerm:
    """Return the factor for each mu, from the ratio of its term's primal and dual residuals.

    A larger mu lowers the primal residual, and a smaller one the dual residual. Each change
    disturbs ADMM, so changes come ever more rarely: after 0, 1, 3, 6, 10, ... steps. Those are the
    triangular numbers, for which 8 * count + 1 is a square. The factor is rounded to a power of two
    between 1/4 and 4, so no derivative passes through it.
    """
    root = jnp.round(jnp.sqrt(8.0 * count + 1)).astype(count.dtype)
    exponent = jnp.round(jnp.clip(jnp.log2(imbalance) / 2, -2, 2))
    return jnp.where(root * root == 8 * count + 1, 2**exponent, 1)
