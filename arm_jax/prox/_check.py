"""A checker for a user's own penalty and prox."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from arm_jax._core import POSITIVE, as_count, as_matrix, check_range, one_blas_thread, progress_bar
from arm_jax.prox._check_programs import BATCH, NO_DERIVATIVE, Subject
from arm_jax.prox._check_report import Failure, ProxReport
from arm_jax.prox._lifts import spectral
from arm_jax.prox._penalty import Penalty
from arm_jax.prox._scalar import Surrogate

_STEP = 1e-6  # Of finite differences, relative to the input.
_LINE = np.linspace(0, 1, BATCH)  # The fractions of a component of A that the search tries.
_SIZES = np.geomspace(1e-3, 1e3, 64)  # At which a penalty must ignore rotations to be spectral.
_MOST_COMPONENTS = 24  # Of each kind, so that large inputs stay affordable.


def check_prox(
    penalty: Callable[[Any], Any],
    prox: Callable[[Any, Any], Any] | None = None,
    *,
    inputs: Iterable[ArrayLike] | None = None,
    taus: ArrayLike | Iterable[float] = (1e-3, 0.3, 1.0, 5.0, 40.0, 1e3),
    tol: float = 1e-5,
    seed: int = 0,
    progress: bool | None = None,
) -> ProxReport:
    """Test whether `prox(A, tau)` minimises tau * penalty(Z) + ||Z - A||_F^2 / 2, in float64.

    A failure comes with its input. Passing is evidence, not proof. The checks are:

    - "finite": the result is finite, has A's shape, and has a finite penalty.
    - "global minimum": no search along A's singular pairs, columns or entries finds a lower point.
    - "optimality": by autodiff, no direction leads downhill. At a kink, that is the subgradient
      condition.
    - "von Neumann": <Z, A> attains sum(sigma(Z) * sigma(A)), if the penalty is spectral.
    - "forward derivative", "reverse derivative", "penalty gradient": autodiff is finite, and
      matches central differences wherever those show a derivative to exist.

    Args:
        penalty: One of `arm_jax.penalties`, or a function from a matrix to a number.
        prox: A function of a matrix and tau; by default the penalty's own. Checks that need
            autodiff are skipped for functions that JAX cannot trace.
        inputs: Matrices to test on, real or complex. By default zero, the identity, ties, rank
            one, and tall and wide ones with singular values from 0.03 to 100.
        taus: The values of tau to try on each.
        tol: The relative error allowed in first-order quantities.
        seed: Of the random inputs and directions.
        progress: Show a progress bar. By default it appears after two seconds.

    Returns:
        A report that is true if nothing failed, and prints as a table.

    >>> print(check_prox(lambda Z: (Z**2).sum(), lambda A, tau: A / (1 + tau)).failed)
    ('global minimum', 'optimality')
    """
    if prox is None and isinstance(penalty, Surrogate):
        penalty = spectral(penalty)
    for name, function in {"penalty": penalty, "prox": prox}.items():
        if not callable(function) and not (function is None and isinstance(penalty, Penalty)):
            raise TypeError(f"{name} is {function!r}, which is not a function. Pass a function.")
    rng = np.random.default_rng(as_count(seed, "seed", minimum=0))
    with jax.enable_x64(True):
        weights = np.array([*taus] if np.iterable(taus) else [taus], float)  # type: ignore[misc]
        check_range(weights, "taus", POSITIVE)
        check_range(tol, "tol", POSITIVE)
        matrices = _default_inputs(rng) if inputs is None else _named(inputs)
        if not matrices or not weights.size:
            raise ValueError("inputs or taus is empty, so nothing would be checked. Pass some.")
        checker = _Checker(Subject(penalty, prox, next(iter(matrices.values()))), tol, rng)
        bar = progress_bar(len(matrices) * weights.size, "check_prox", "case", progress)
        with bar, one_blas_thread():
            return checker.report(matrices, weights, bar)


@dataclasses.dataclass
class _Case:
    A: np.ndarray
    tau: np.float64
    Z: np.ndarray
    stencils: dict[str, tuple[Any, ...]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def scale(self) -> float:
        return float(np.linalg.norm(self.A, 2)) or min(float(self.tau), 1.0)


class _Checker:
    """Each check returns what is wrong, or None."""

    def __init__(self, subject: Subject, tol: float, rng: np.random.Generator) -> None:
        self.subject, self.tol, self.rng = subject, tol, rng
        self.penalties, self.gradients, self.prox = subject.values, subject.gradients, subject.prox
        self.skipped: dict[str, str] = {}
        if not subject.traces_prox:
            reason = "JAX cannot trace the prox"
            self.skipped |= {"forward derivative": reason, "reverse derivative": reason}
        if not subject.traces_penalty:
            reason = "JAX cannot trace the penalty"
            self.skipped |= {"optimality": reason, "penalty gradient": reason}

    def report(self, matrices: dict[str, np.ndarray], taus: np.ndarray, bar: Any) -> ProxReport:
        examples = list({(A.shape, A.dtype): A for A in matrices.values()}.values())
        self.subject.compile_for(examples, bar)
        checks: dict[str, Callable[..., Any]] = {
            "finite": self.finite,
            "global minimum": self.global_minimum,
            "optimality": self.optimality,
            "von Neumann": self.von_neumann,
            "forward derivative": functools.partial(self.derivative, mode="forward"),
            "reverse derivative": functools.partial(self.derivative, mode="reverse"),
            "penalty gradient": self.penalty_gradient,
        }
        if not all(map(self.is_spectral, examples)):
            self.skipped["von Neumann"] = "the penalty is not a function of singular values"
        failures, counts = [], dict.fromkeys(checks, 0)
        for (name, A), tau in itertools.product(matrices.items(), taus):
            case = _Case(A, tau, self.prox(A, tau))
            for check in (check for check in checks if check not in self.skipped):
                counts[check] += 1
                if detail := checks[check](case):
                    failures.append(Failure(check, name, A, float(tau), detail))
                    if check == "finite":
                        break
            bar.update()
        return ProxReport(tuple(failures), counts, self.skipped)

    def objectives(self, case: _Case, Zs: np.ndarray) -> np.ndarray:
        return case.tau * self.penalties(Zs) + np.sum(abs(Zs - case.A) ** 2, axis=(1, 2)) / 2

    def direction(self, like: np.ndarray) -> np.ndarray:
        return _unit(_normal(self.rng, like.shape, like.dtype))

    def is_spectral(self, like: np.ndarray) -> bool:
        shape, dtype = like.shape, like.dtype
        sigma = self.rng.uniform(0.1, 2, min(shape))
        rotations = np.zeros((2, *shape), dtype)
        np.fill_diagonal(rotations[0], sigma)
        rotations[1] = _with_spectrum(self.rng, shape, sigma, dtype)
        values = self.penalties(np.concatenate([size * rotations for size in _SIZES]))
        if np.isinf(values).all():  # A constraint that they all break. The prox's result keeps it.
            Z = self.prox(rotations[1], np.float64(_SIZES[0]))
            if Z.shape != shape or not np.isfinite(Z).all():
                return False
            rotated = _with_spectrum(self.rng, shape, np.linalg.svd(Z, compute_uv=False), dtype)
            values = self.penalties(np.stack([Z, rotated]))
        return np.allclose(values[::2], values[1::2], rtol=1e-9, atol=0)

    def finite(self, case: _Case) -> str | None:
        if case.Z.shape != case.A.shape:
            return f"the result has shape {case.Z.shape}, not {case.A.shape}"
        if not np.isfinite(case.Z).all():
            return "the result holds NaN or inf"
        return None if np.isfinite(self.penalties(case.Z[None])) else "its penalty is not finite"

    def global_minimum(self, case: _Case) -> str | None:
        A, Z = case.A, case.Z
        rivals = [Z[None], np.multiply.outer(_LINE, A), np.multiply.outer(2 * _LINE, Z)]
        for unit in _components(A):  # Replace Z's share of it with fractions of A's.
            shifts = _LINE * np.vdot(unit, A) - np.vdot(unit, Z)
            rivals.append(Z + np.multiply.outer(shifts, unit))
        values = self.objectives(case, np.concatenate(rivals))
        best = np.nanmin(values)
        if values[0] - best > self.tol / 10 * max(abs(values[0]), self.tol * case.scale**2):
            return f"the objective is {values[0]:.7g}, but another point has {best:.7g}"
        return None

    def optimality(self, case: _Case) -> str | None:
        """The gradient a short step away gives the one-sided slope, also from a kink."""
        A, tau, Z = case.A, case.tau, case.Z
        units = np.stack([*_components(A), _unit(Z), _unit(A - Z), self.direction(A)])
        units = np.concatenate([units, 1j * units]) if A.dtype == complex else units
        units = np.concatenate([units, -units])
        near = Z + _STEP * case.scale * units
        with np.errstate(invalid="ignore"):
            slopes = np.sum(
                (tau * self.gradients(near) + near - A) * units.conj(), axis=(1, 2)
            ).real
        # Autodiff cannot see a jump in the penalty, as the rank has.
        lower = self.objectives(case, near) < self.objectives(case, Z[None])
        if np.any(downhill := lower & (slopes < -self.tol * case.scale)):
            return f"the objective falls from the result with slope {slopes[downhill].min():.3g}"
        return None

    def von_neumann(self, case: _Case) -> str | None:
        inner = _inner(case.Z, case.A)
        bound = np.vdot(*np.linalg.svd([case.Z, case.A], compute_uv=False))
        if bound - inner > self.tol**2 * (bound + case.scale**2):
            return f"<Z, A> is {bound - inner:.3g} below its bound, so a rotation would be closer"
        return None

    def derivative(self, case: _Case, mode: str) -> str | None:
        for name in ("A", "tau"):
            if name not in case.stencils:  # Both modes are held against the same differences.
                case.stencils[name] = self.stencil(case, name)
            *directions, values = case.stencils[name]
            try:
                found = self.subject.derivative(mode, case.A, case.tau, *directions)
            except NO_DERIVATIVE as error:
                return f"JAX cannot take it: {str(error).splitlines()[0]}"
            if detail := self.mismatch(found, values, case.scale):
                return f"in {name}, {detail}"
        return None

    def stencil(self, case: _Case, name: str) -> tuple[Any, ...]:
        """A step in A or in tau, random weights, and the weighted prox around the case."""
        A, tau = case.A, case.tau
        size, d_tau = (case.scale, 0 * tau) if name == "A" else (0.0, tau)
        first, second, weights = (x * self.direction(A) for x in (size, size, 1))
        around = [self.prox(A + s * first + t * second, tau + s * d_tau) for s, t in _STENCIL[1:]]
        return first, d_tau, weights, np.array([_inner(weights, Z) for Z in (case.Z, *around)])

    def penalty_gradient(self, case: _Case) -> str | None:
        A = case.A
        first, second = (case.scale * self.direction(A) for _ in range(2))
        values = self.penalties(np.stack([A + s * first + t * second for s, t in _STENCIL]))
        if not np.isfinite(values).all():
            return None  # The point lies outside a constraint.
        found = _inner(self.gradients(A[None])[0], first)
        return self.mismatch(found, values, abs(values).max())

    def mismatch(self, found: float, values: np.ndarray, scale: float) -> str | None:
        """Compare a derivative with the function's values on the stencil."""
        if not np.isfinite(found):
            return f"autodiff gives {found}"
        centre, ahead, behind, aside, both = values / _STEP
        central = (ahead - behind) / 2
        allowed = self.tol * max(abs(central), scale)
        bent = abs(ahead + behind - 2 * centre) + abs(both - ahead - aside + centre)
        if bent <= allowed < abs(found - central):
            return f"autodiff gives {found:.7g}, central differences {central:.7g}"
        return None


# Steps along two directions. A derivative exists if the function is linear over them.
_STENCIL = _STEP * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (1, 1)])


def _inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real)


def _normal(rng: np.random.Generator, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values


def _unit(A: np.ndarray) -> np.ndarray:
    return A / (np.linalg.norm(A) or 1)


def _components(A: np.ndarray) -> list[np.ndarray]:
    """Unit matrices along A's singular pairs, columns and entries: what penalties set to zero."""
    (m, n), (U, _, Vt) = A.shape, np.linalg.svd(A, full_matrices=False)

    def some(count: int) -> np.ndarray:
        return np.linspace(0, count - 1, min(count, _MOST_COMPONENTS)).astype(int)

    pairs = [np.outer(U[:, i], Vt[i]) for i in some(len(Vt))]
    columns = [_unit(A * (np.arange(n) == j)) for j in some(n)]
    return [*pairs, *columns, *(np.eye(1, m * n, k).reshape(m, n) for k in some(m * n))]


def _with_spectrum(
    rng: np.random.Generator, shape: tuple[int, ...], sigma: Any, dtype: Any = float
) -> np.ndarray:
    U, V = (np.linalg.qr(_normal(rng, (side, len(sigma)), dtype))[0] for side in shape)
    return U * sigma @ V.T


def _default_inputs(rng: np.random.Generator) -> dict[str, np.ndarray]:
    matrices = {"diag(1, 1, 2, 3)": np.diag([1.0, 1, 2, 3]), "the identity": np.eye(4)}
    matrices["zero"] = np.zeros((4, 4))
    # Neighbours are 1.4 apart, close enough to land where a scalar problem has two minima.
    spectra = np.geomspace(100, 0.03, 24).reshape(3, 8).T
    for shape, half in {(5, 3): spectra[::2], (3, 5): spectra[1::2]}.items():
        for sigma in ([2.5], *half):
            listed = ", ".join(f"{value:.3g}" for value in sigma)
            name = f"a {shape[0]} x {shape[1]} matrix with singular values {listed}"
            matrices[name] = _with_spectrum(rng, shape, sigma)
    matrices["a matrix with a zero column"] = rng.normal(size=(3, 5)) * [1, 0, 1, 1, 1]
    return matrices


def _named(inputs: Iterable[ArrayLike]) -> dict[str, np.ndarray]:
    named = {f"inputs[{index}]": A for index, A in enumerate(inputs)}
    matrices = {name: np.asarray(as_matrix(A, name, real=False)) for name, A in named.items()}
    return {name: A.astype(np.result_type(A, float)) for name, A in matrices.items()}
