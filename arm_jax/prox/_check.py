"""`check_prox`, which tests a user's own penalty and prox on a set of matrices."""

import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from arm_jax._core import POSITIVE, as_count, as_matrix, check_range, one_blas_thread, progress_bar
from arm_jax.prox._check_case import CHECKS, Case, gaussian
from arm_jax.prox._check_programs import Subject, compile_in_parallel
from arm_jax.prox._check_report import Failure, ProxReport
from arm_jax.prox._lifts import spectral
from arm_jax.prox._penalty import Penalty
from arm_jax.prox._scalar import Surrogate

# A penalty counts as spectral only if rotating a matrix leaves it unchanged at all these scales.
_SCALES = np.geomspace(1e-3, 1e3, 64)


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
    """Test whether `prox(A, tau)` minimises tau * penalty(Z) + ||Z - A||_F^2 / 2.

    Each check that applies runs on every input at every tau, in float64, except that a result that
    fails "finite" is checked no further. A failure is reported with the input that reproduces it.
    Passing is evidence that the prox is right, not a proof. The checks are:

    - "finite": the result Z is finite, has the shape of A, and has a finite penalty.
    - "global minimum": line searches along A's singular pairs, columns and entries find no matrix
      with a lower objective.
    - "optimality": autodiff finds no direction in which the objective falls from Z. At a kink, this
      is the subgradient condition.
    - "von Neumann": Z has the singular vectors of A, so <Z, A> equals the sum of
      sigma_i(Z) * sigma_i(A). This is checked only if the penalty is spectral.
    - "forward derivative", "reverse derivative" and "penalty gradient": autodiff gives finite
      values, which match central differences wherever the function is differentiable.

    Args:
        penalty: A penalty from `arm_jax.penalties`, a surrogate, or a function that maps a matrix
            to a number.
        prox: A function of a matrix and tau. It is required if `penalty` is a plain function;
            otherwise the penalty's own prox is the default. Both functions may be written in NumPy;
            the checks that need autodiff are then skipped.
        inputs: The real or complex matrices to test on. The defaults include zero, the identity,
            tied singular values, rank one, and tall and wide matrices with singular values from
            0.03 to 100.
        taus: The values of tau to try on each matrix.
        tol: The relative error that is allowed in slopes and derivatives.
        seed: The seed of the random inputs and directions.
        progress: Whether to show a progress bar. By default one appears after two seconds.

    Returns:
        A report that is true if nothing failed, and that prints as a table. Its `failed` names the
        checks that failed, and its `failures` hold their inputs.

    The prox of ||Z||_F^2 is A / (1 + 2 * tau), so this one is wrong:

    >>> check_prox(lambda Z: (Z**2).sum(), lambda A, tau: A / (1 + tau), inputs=[np.eye(2)]).failed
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
        examples = {(A.shape, A.dtype): A for A in matrices.values()}
        subjects = {kind: Subject(penalty, prox, A) for kind, A in examples.items()}
        bar = progress_bar(len(matrices) * weights.size, "check_prox", "case", progress)
        with bar, one_blas_thread():
            compile_in_parallel(subjects.values(), bar)
            skipped = _checks_to_skip(subjects.values(), rng)
            failures, counts = [], dict.fromkeys(CHECKS, 0)
            for (name, A), tau in itertools.product(matrices.items(), weights):
                case = Case(subjects[A.shape, A.dtype], A, tau, tol, rng)
                for check in (check for check in CHECKS if check not in skipped):
                    counts[check] += 1
                    if detail := CHECKS[check](case):
                        failures.append(Failure(check, name, A, float(tau), detail))
                        if check == "finite":
                            break  # The other checks need a finite result of the right shape.
                bar.update()
    return ProxReport(tuple(failures), counts, skipped)


def _checks_to_skip(subjects: Collection[Subject], rng: np.random.Generator) -> dict[str, str]:
    """Return the checks that do not apply to this penalty and prox, each with the reason."""
    skipped = {}
    if not all(subject.traces_prox for subject in subjects):
        skipped["forward derivative"] = skipped["reverse derivative"] = "JAX cannot trace the prox"
    if not all(subject.traces_penalty for subject in subjects):
        skipped["optimality"] = skipped["penalty gradient"] = "JAX cannot trace the penalty"
    if not all(_is_spectral(subject, rng) for subject in subjects):
        skipped["von Neumann"] = "the penalty is not a function of singular values"
    return skipped


def _is_spectral(subject: Subject, rng: np.random.Generator) -> bool:
    """Test whether the penalty is the same for a diagonal matrix and a random rotation of it."""
    shape, dtype = subject.example.shape, subject.example.dtype
    sigma = rng.uniform(0.1, 2, min(shape))
    pair = np.zeros((2, *shape), dtype)
    np.fill_diagonal(pair[0], sigma)
    pair[1] = _with_spectrum(rng, shape, sigma, dtype)
    values = subject.values(np.concatenate([size * pair for size in _SCALES]))
    if np.isinf(values).all():
        # The penalty is a constraint that all these matrices break, which tells us nothing. A
        # result of the prox satisfies the constraint, so compare that with its rotation instead.
        Z = subject.prox(pair[1], np.float64(_SCALES[0]))
        if Z.shape != shape or not np.isfinite(Z).all():
            return False
        rotated = _with_spectrum(rng, shape, np.linalg.svd(Z, compute_uv=False), dtype)
        values = subject.values(np.stack([Z, rotated]))
    return np.allclose(values[::2], values[1::2], rtol=1e-9, atol=0)


def _with_spectrum(
    rng: np.random.Generator, shape: tuple[int, ...], sigma: Any, dtype: Any = float
) -> np.ndarray:
    """Draw a matrix with the singular values `sigma` and random singular vectors."""
    U, V = (np.linalg.qr(gaussian(rng, (side, len(sigma)), dtype))[0] for side in shape)
    return U * sigma @ V.T


def _default_inputs(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the default test matrices, each under the name by which a report describes it."""
    matrices = {"diag(1, 1, 2, 3)": np.diag([1.0, 1, 2, 3]), "the identity": np.eye(4)}
    matrices["zero"] = np.zeros((4, 4))
    # Eight matrices share out 24 singular values, each 1.4 times the next. That grid is fine enough
    # for some to fall in the narrow range for which a nonconvex scalar prox has two local minima.
    spectra = np.geomspace(100, 0.03, 24).reshape(3, 8).T
    for shape, half in {(5, 3): spectra[::2], (3, 5): spectra[1::2]}.items():
        for sigma in ([2.5], *half):
            listed = ", ".join(f"{value:.3g}" for value in sigma)
            name = f"a {shape[0]} x {shape[1]} matrix with singular values {listed}"
            matrices[name] = _with_spectrum(rng, shape, sigma)
    matrices["a matrix with a zero column"] = rng.normal(size=(3, 5)) * [1, 0, 1, 1, 1]
    return matrices


def _named(inputs: Iterable[ArrayLike]) -> dict[str, np.ndarray]:
    """Check the user's test matrices, cast them to double precision, and name them by index."""
    named = {f"inputs[{index}]": A for index, A in enumerate(inputs)}
    matrices = {name: np.asarray(as_matrix(A, name, real=False)) for name, A in named.items()}
    return {name: A.astype(np.result_type(A, float)) for name, A in matrices.items()}
