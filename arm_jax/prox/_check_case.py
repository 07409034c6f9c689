"""The checks that `check_prox` runs on one matrix at one tau.

The `subject` is the penalty and the prox under test. The objective is the function that the prox
should minimise, tau * penalty(Z) + ||Z - A||_F^2 / 2.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from arm_jax.prox._check_programs import BATCH, NO_DERIVATIVE, Subject, forward, reverse

_STEP = 1e-6  # The step of finite differences, relative to the size of the input.
# The stencil: the points at which finite differences evaluate a function, as steps along two
# directions. A function that is linear over these points counts as differentiable at the centre.
_STENCIL = _STEP * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (1, 1)])
_FRACTIONS = np.linspace(0, 1, BATCH)  # The grid of each line search for a lower objective.
# Searches follow at most this many singular pairs, columns and entries each, to bound their cost.
_MAX_COMPONENTS = 24


class Case:
    """One input A and tau, with the result Z of the prox under test.

    Each function in `CHECKS` takes a case, and returns a description of what is wrong, or None.
    """

    def __init__(
        self, subject: Subject, A: np.ndarray, tau: np.float64, tol: float, rng: np.random.Generator
    ) -> None:
        self.subject, self.tol, self.rng = subject, tol, rng
        self.A, self.tau, self.Z = A, tau, subject.prox(A, tau)
        # Steps and tolerances are relative to this size. For A = 0, it is taken from tau.
        self.scale = float(np.linalg.norm(A, 2)) or min(float(tau), 1.0)

    def finite(self) -> str | None:
        if self.Z.shape != self.A.shape:
            return f"the result has shape {self.Z.shape}, not {self.A.shape}"
        if not np.isfinite(self.Z).all():
            return "the result holds NaN or inf"
        value = self.subject.values(self.Z[None])
        return None if np.isfinite(value) else "its penalty is not finite"

    def global_minimum(self) -> str | None:
        """Search along many lines for a matrix with a lower objective than Z."""
        A, Z = self.A, self.Z
        rivals = [Z[None], np.multiply.outer(_FRACTIONS, A), np.multiply.outer(2 * _FRACTIONS, Z)]
        for unit in _components(A):
            # Replace Z's coordinate along this direction with each fraction of A's coordinate.
            shifts = _FRACTIONS * np.vdot(unit, A) - np.vdot(unit, Z)
            rivals.append(Z + np.multiply.outer(shifts, unit))
        values = self._objectives(np.concatenate(rivals))
        best = np.nanmin(values)
        if values[0] - best > self.tol / 10 * max(abs(values[0]), self.tol * self.scale**2):
            return f"the objective is {values[0]:.7g}, but another point has {best:.7g}"
        return None

    def optimality(self) -> str | None:
        """Look for a direction in which the objective falls from Z.

        Z often lies on a kink, where autodiff's gradient means little. So the gradient is taken a
        short step away in each direction, which gives the one-sided slope.
        """
        A, Z = self.A, self.Z
        units = np.stack([*_components(A), _unit(Z), _unit(A - Z), self._direction()])
        units = np.concatenate([units, 1j * units]) if A.dtype == complex else units
        units = np.concatenate([units, -units])
        near = Z + _STEP * self.scale * units
        with np.errstate(invalid="ignore"):
            gradients = self.tau * self.subject.gradients(near) + near - A
            slopes = np.sum(gradients * units.conj(), axis=(1, 2)).real
        # The objective must really fall too, since autodiff cannot see a jump such as the rank's.
        lower = self._objectives(near) < self._objectives(Z[None])
        if np.any(downhill := lower & (slopes < -self.tol * self.scale)):
            return f"the objective falls from the result with slope {slopes[downhill].min():.3g}"
        return None

    def von_neumann(self) -> str | None:
        """Test that Z has A's singular vectors, as Theorem 2.1 requires of a spectral penalty.

        By von Neumann's trace inequality, <Z, A> <= sum_i sigma_i(Z) * sigma_i(A), with equality
        only if the two matrices share their singular vectors.
        """
        inner = np.vdot(self.Z, self.A).real
        bound = np.vdot(*np.linalg.svd([self.Z, self.A], compute_uv=False))
        if bound - inner > self.tol**2 * (bound + self.scale**2):
            return f"<Z, A> is {bound - inner:.3g} below its bound, so a rotation would be closer"
        return None

    def derivative(self, mode: Callable[..., Any]) -> str | None:
        """Compare one mode of autodiff of the prox with finite differences, in A and in tau."""
        for name, (*directions, values) in self._stencils.items():
            try:
                found = self.subject.derivative(mode, self.A, self.tau, *directions)
            except NO_DERIVATIVE as error:
                return f"JAX cannot take it: {str(error).splitlines()[0]}"
            if detail := self._mismatch(found, values, self.scale):
                return f"in {name}, {detail}"
        return None

    def penalty_gradient(self) -> str | None:
        """Compare the penalty's gradient at A with finite differences in a random direction."""
        first, second = (self.scale * self._direction() for _ in range(2))
        points = np.stack([self.A + s * first + t * second for s, t in _STENCIL])
        values = self.subject.values(points)
        if not np.isfinite(values).all():
            return None  # The penalty is a constraint that A breaks, so it has no gradient there.
        found = np.vdot(self.subject.gradients(self.A[None])[0], first).real
        return self._mismatch(found, values, abs(values).max())

    @functools.cached_property
    def _stencils(self) -> dict[str, tuple[Any, ...]]:
        """The finite differences in A and in tau, which serve both modes of autodiff."""
        return {"A": self._stencil(self.scale, 0 * self.tau), "tau": self._stencil(0.0, self.tau)}

    def _stencil(self, size: float, d_tau: np.float64) -> tuple[Any, ...]:
        """Evaluate Re <weights, prox> on the stencil, for random weights.

        The stencil's first direction moves A by a random dA of norm `size`, and tau by `d_tau`.
        The result is dA, d_tau, the weights, and the values.
        """
        first, second, weights = (x * self._direction() for x in (size, size, 1))
        around = [
            self.subject.prox(self.A + s * first + t * second, self.tau + s * d_tau)
            for s, t in _STENCIL[1:]
        ]
        return (
            first,
            d_tau,
            weights,
            np.array([np.vdot(weights, Z).real for Z in (self.Z, *around)]),
        )

    def _mismatch(self, found: float, values: np.ndarray, scale: float) -> str | None:
        """Compare the derivative that autodiff `found` with a function's values on the stencil."""
        if not np.isfinite(found):
            return f"autodiff gives {found}"
        centre, ahead, behind, aside, both = values / _STEP
        central = (ahead - behind) / 2
        allowed = self.tol * max(abs(central), scale)
        # Large second differences reveal a kink or a jump, where no derivative exists to compare.
        nonlinearity = abs(ahead + behind - 2 * centre) + abs(both - ahead - aside + centre)
        if nonlinearity <= allowed < abs(found - central):
            return f"autodiff gives {found:.7g}, central differences {central:.7g}"
        return None

    def _objectives(self, Zs: np.ndarray) -> np.ndarray:
        """Return tau * penalty(Z) + ||Z - A||_F^2 / 2 for each matrix Z in a stack."""
        return self.tau * self.subject.values(Zs) + np.sum(abs(Zs - self.A) ** 2, axis=(1, 2)) / 2

    def _direction(self) -> np.ndarray:
        """Draw a random matrix of norm 1, with the shape and dtype of A."""
        return _unit(gaussian(self.rng, self.A.shape, self.A.dtype))


CHECKS: dict[str, Callable[[Case], str | None]] = {
    "finite": Case.finite,
    "global minimum": Case.global_minimum,
    "optimality": Case.optimality,
    "von Neumann": Case.von_neumann,
    "forward derivative": functools.partial(Case.derivative, mode=forward),
    "reverse derivative": functools.partial(Case.derivative, mode=reverse),
    "penalty gradient": Case.penalty_gradient,
}


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Draw standard normal entries, with an imaginary part too if `dtype` is complex."""
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values


def _unit(A: np.ndarray) -> np.ndarray:
    return A / (np.linalg.norm(A) or 1)


def _components(A: np.ndarray) -> list[np.ndarray]:
    """List matrices of norm 1 along the singular pairs, the columns and the entries of A.

    Proxes typically shrink one of these kinds of component, so a wrong one errs along them.
    """
    (m, n), (U, _, Vt) = A.shape, np.linalg.svd(A, full_matrices=False)

    def some(count: int) -> np.ndarray:
        return np.linspace(0, count - 1, min(count, _MAX_COMPONENTS)).astype(int)

    pairs = [np.outer(U[:, i], Vt[i]) for i in some(len(Vt))]
    columns = [_unit(A * (np.arange(n) == j)) for j in some(n)]
    return [*pairs, *columns, *(np.eye(1, m * n, k).reshape(m, n) for k in some(m * n))]
