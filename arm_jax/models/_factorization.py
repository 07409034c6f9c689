"""A low-rank fit with offsets to a sparse matrix's entries, by reweighted least squares."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from arm_jax._core import (
    as_array,
    as_count,
    as_real,
    check_fits,
    divide,
    for_each_matrix,
    is_abstract,
    is_traced,
    namespace,
    on_host,
    progress_bar,
    warn,
    without_derivative,
)
from arm_jax.models._entries import Entries, as_entries, in_segments, partners
from arm_jax.models._fitted_factors import (
    OFFSET_RIDGE,
    ROUNDING,
    Factorization,
    FactorizationHistory,
    RowProblem,
    with_ridges,
)
from arm_jax.models.ratings._search import NUCLEAR, Setting, held_out, search
from arm_jax.prox import (
    ARCTAN,
    Matrix,
    Number,
    Scalar,
    Surrogate,
    as_surrogate,
    at_stage,
    first_stage,
    next_stage,
    spectral_map,
)
from arm_jax.solver import (
    Data,
    Execution,
    Model,
    Run,
    Sizes,
    Work,
    as_flat_mesh,
    as_numbers,
    outcome,
    run_model,
    unless_failed,
)

_NEGLIGIBLE = 1e-2  # A component below this share of the values' deviation is not counted.
_FAR = 1e3  # In deviations. Around a greater mean, float32 resolves less than 1e-4 of a deviation.
_PROBED = 2.0 ** np.r_[-np.inf, -40:41]  # Singular values at which a surrogate's slope is sampled.


def factorize(
    M: Any,
    lam: Number | None = None,
    *,
    scale: Number | None = None,
    rank: int | None = None,
    surrogate: Surrogate = ARCTAN,
    observed: ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
    bounds: tuple[Number, Number] | None = None,
    tol: Number = 5e-4,
    max_iter: int = 50,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Factorization:
    """Fit offsets and a low-rank matrix to the known entries, in time and memory linear in those.

    Without `lam`, whichever of `lam`, `scale` and `rank` is not given is chosen on a held-out
    tenth of the entries. The nuclear norm is always among the candidates, unless `scale` is given.
    With `lam`, there is one fit, which works under `jit`, `vmap` and `grad` for a fixed pattern
    of entries. The result does not depend on M's units.

    Args:
        M: A SciPy sparse matrix, whose stored entries are known, zeros included; an array with
            NaN in its gaps; or `(values, (rows, cols))`.
        lam: The weight of the penalty: the sum of scale * surrogate(sigma / scale).
        scale: Components whose entries exceed this share of the values' deviation are shrunk
            less. `inf` gives the nuclear norm. With `lam`, it is 0.25 by default.
        rank: The most components to fit. With `lam`, it is 20 by default.
        surrogate: From `arm_jax.surrogates`. The fit follows its slope, so `rank()` is refused.
        observed: For an array, a Boolean mask of the known entries, in place of NaN.
        shape: The numbers of rows and columns, if those of M or of its indices are too few.
        bounds: What predictions are held to. By default the range seen; (-inf, inf) for none.
        tol: Stop once the objective changes by less than this share.
        max_iter: The most steps to take. Each solves for all columns and then all rows.
        mesh: Devices over which to shard the entries, by whole rows and by whole columns.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `Factorization`, with `predict`, `top` and `fold_in`. A row or a column with no entries
        is predicted by the offsets.

    References:
        Srebro and Salakhutdinov, "Collaborative Filtering in a Non-Uniform World", 2010.

    >>> import arm_jax as aj
    >>> data = aj.datasets.low_rank(0, (60, 50), 2, noise=0.1, missing=0.5)
    >>> model = factorize(data.M, lam=2.0, scale=0.1, rank=5)
    >>> rows, cols = np.nonzero(~data.observed)
    >>> print(model.rank, np.std(model.predict(rows, cols) - data.clean[rows, cols]) < 0.1)
    2 True
    """
    entries, shift = _centred_entries(M, observed, shape)
    dtype, most = entries.values.dtype, min(entries.shape)
    rank = None if rank is None else min(as_count(rank, "rank"), most)
    given: dict[str, Any] = {"lam": lam, "scale": scale, "rank": rank}
    surrogate, start = as_surrogate(surrogate, dtype), Setting.first(entries)
    steepness, bend = _profile(surrogate, dtype)
    if lam is None:  # The search starts at the same place, whatever the surrogate's own units.
        start = start._replace(lam=start.lam / steepness, scale=start.scale / (bend or 1))
    start = start._replace(**{k: x for k, x in given.items() if x is not None})
    is_nuclear = not is_traced(scale) and np.array_equal(scale, NUCLEAR)  # type: ignore[arg-type]
    stretch: Any = (
        np.array(scale, dtype) if is_nuclear else as_numbers(dtype, scale=start.scale)["scale"]
    )
    model = _Factorizer(
        surrogate=surrogate,
        **as_numbers(dtype, lam=start.lam, tol=tol),
        stretch=stretch,
        rank=as_count(start.rank, "rank"),
        max_iter=as_count(max_iter, "max_iter"),
        min_iter=4,  # The objective can rest while newly added directions are still small.
        mesh=as_flat_mesh(mesh),
    )
    cure = "Number the rows and columns from 0 without holes, or lower the rank."
    check_fits("The factors", (sum(entries.shape), model.rank + 2), dtype, cure, 6, on_device=True)
    layout = _layout(entries, model.mesh.size if model.mesh else 1)
    limits = _as_bounds(bounds, entries.values, shift)
    data = layout(np.ones(len(entries.rows), bool)) | {"bounds": limits}
    if lam is not None:
        return _shifted(run_model(model, data, progress), shift)
    if is_traced((model, data)):
        raise TypeError("lam is chosen on the host, so nothing may be traced. Pass lam.")

    hidden = held_out(entries)
    if not hidden.any():
        warn("M has too few entries to hold any out, so lam is a guess. Pass lam.")
        return _shifted(run_model(model, data, progress), shift)
    if entries.values.min() == entries.values.max():
        raise ValueError(
            f"All of M's known entries are {float(entries.values[0]) + shift:g}, and factorize "
            "needs ratings that differ. For clicks or purchases, also list entries where there "
            "was none, as zeros."
        )
    training = data | layout(~hidden)
    rows, cols, values = (np.asarray(x)[hidden] for x in entries[:3])

    def fit(setting: Setting) -> tuple[float, int]:
        found = run_model(model.at(setting), training, False)
        errors = found.predict(rows, cols).astype(float) - values
        return math.hypot(*errors.tolist()) / math.sqrt(len(values)), int(found.rank)

    with progress_bar(None, "factorize", "fit", progress) as bar:
        free = [name for name, value in given.items() if value is None]
        nuclear = start._replace(lam=Setting.first(entries).lam, scale=NUCLEAR)
        at_once = 1 if model.mesh else 2
        best, error, offsets_error = search(fit, start, nuclear, free, most, at_once, bar)
    if best.scale == NUCLEAR and scale is None and bend is None:
        warn(
            "The surrogate predicted the held-out entries less well than the nuclear norm, and "
            "does not approach it at any scale. The result is the nuclear norm's fit. To fit the "
            "surrogate nevertheless, pass scale or lam."
        )
    result = run_model(model.at(best), data, False)
    kept = {"left": result.left[:, : result.rank], "right": result.right[:, : result.rank]}
    trimmed: dict[str, Any] = kept if rank is None else {}
    errors: dict[str, Any] = {"held_out_error": error, "offsets_error": offsets_error}
    return _shifted(dataclasses.replace(result, **trimmed, **errors), shift)


def _centred_entries(M: Any, observed: Any, shape: Any) -> tuple[Entries, float]:
    """The entries, less their mean if rounding to float32 would blur them; and what was taken."""
    if jax.enable_x64.value or is_abstract(M):
        return as_entries(M, observed, shape), 0.0
    with jax.enable_x64(True):
        entries = as_entries(M, observed, shape)
    values, shift = on_host(entries.values), 0.0
    peak, single = abs(values).max(), np.finfo(np.float32)
    if peak and not single.smallest_subnormal <= peak <= single.max:
        raise ValueError(f"M reaches {peak:g}, out of float32's range. Rescale it, or use float64.")
    if values.dtype == np.float64 and abs(values.mean()) > _FAR * values.std() > 0:
        shift = float(values.mean())
    return entries._replace(values=as_real(values - shift, "M")), shift


def _shifted(result: Factorization, shift: float) -> Factorization:
    """With the mean that was taken out, for which these two fields need NumPy's float64."""
    fields = {"mean": result.mean, "bounds": result.bounds} if shift else {}
    moved: dict[str, Any] = {k: np.asarray(x, float) + shift for k, x in fields.items()}
    return dataclasses.replace(result, **moved)


def _profile(surrogate: Surrogate, dtype: Any) -> tuple[float, float | None]:
    """The slope at zero, and the power of two by which it has halved: 1 for a straight line.

    The second is None for a surrogate that a large scale does not turn into the nuclear norm.
    """
    if is_traced(surrogate):
        return 1.0, None
    with jax.core.eval_context():  # Even if the caller is being traced.
        slopes = np.asarray(surrogate.slope(_PROBED.astype(dtype)), float)
    if not (slopes[1:].any() or surrogate.by_position):
        raise ValueError(
            f"surrogate is {surrogate!r}, whose slope is zero above zero. factorize shrinks each "
            "component by that slope, so nothing would be shrunk. Pass one that rises, such as "
            "arctan() with a small scale, and limit the rank with rank=."
        )
    is_smooth = slopes[1] > slopes[0] / 2 and not surrogate.by_position
    bend = float(_PROBED[np.argmax(slopes <= slopes[0] / 2)]) or 1.0
    return float(_steepness(slopes)), bend if is_smooth else None


def _steepness(slopes: Any) -> Any:
    """The slope at zero, from those at `_PROBED`; 1 if it vanishes or has no finite limit."""
    return namespace(slopes).where(slopes[1] > slopes[0] / 2, slopes[0], 1)


def _as_bounds(bounds: Any, values: Array, shift: float) -> Array:
    if bounds is None:
        return namespace(values).stack([values.min(), values.max()])
    limits = (as_array(bounds, "bounds") - shift if shift else as_real(bounds, "bounds")).astype(
        values.dtype
    )
    if limits.shape != (2,) or not (is_traced(limits) or limits[0] <= limits[1]):
        raise ValueError(f"bounds is {bounds!r}. Pass (least, greatest), with inf for no bound.")
    return limits


def _layout(entries: Entries, devices: int) -> Any:
    """A function from the entries to use, as a mask, to the model's data: of one shape for all."""
    rows, cols, values, (m, n) = entries
    by_row, by_column = in_segments(rows, m, devices), in_segments(cols, n, devices)

    def data(used: np.ndarray) -> Data:
        fields: dict[str, Any] = {"values": values}
        for side, segments, own, other in [
            ("row", by_row, rows, cols),
            ("col", by_column, cols, rows),
        ]:
            counts = np.bincount(own[used], minlength=len(segments.place)).astype(values.dtype)
            arrays = segments._asdict() | {
                "other": partners(segments, other, used),
                "count": counts,
            }
            fields |= {f"{side}_{name}": array for name, array in arrays.items()}
        return fields

    return data


class _State(NamedTuple):
    U: Matrix  # Both have the offsets as a last column.
    V: Matrix
    ridge: Matrix  # The one under which U was solved.
    objective: Scalar
    stage: Any


class _CheckedScale(NamedTuple):
    """The loop's usual range check refuses infinity, which as a scale means the nuclear norm."""

    value: Scalar

    @property
    def parameters_in_range(self) -> Array:
        return self.value > 0


class _FactorizerExecution(Execution):
    @property
    def axes(self) -> dict[str, str]:
        """The first axis of each of these arrays counts the devices."""
        axes = {"entry": "dcsl", "other": "dcsl", "value": "dcsl", "line": "dcs", "held": "dch"}
        named = {f"row_{name}": letters for name, letters in (axes | {"carried": "dc"}).items()}
        return named | {f"col{k[3:]}": "d" + letters[1:].upper() for k, letters in named.items()}

    def may_pad(self, sizes: Sizes) -> bool:
        return False

    def sharded_axis(self, sizes: Sizes) -> str:
        return "d"

    def work(self, sizes: Sizes) -> Work:
        places = sum(math.prod(sizes[axis] for axis in each) for each in ("dcsl", "dCSL"))
        return Work(self.model.max_iter, places * (self.model.rank + 2) ** 2, places)


class _Factorizer(Model[Factorization]):
    """Minimises |misfit|^2 / 2 + lam * sqrt(m n) * sum(f(sigma)) and the offsets' ridge.

    The sigma are those of U V^T / sqrt(m n), after weighting each row and each column by the
    fourth root of its count.
    """

    surrogate: Surrogate
    lam: Scalar
    stretch: Scalar  # This is the argument `scale`, whose name a method has.
    rank: int = dataclasses.field(metadata={"static": True})
    name = "factorize"
    execution = property(_FactorizerExecution)

    def at(self, setting: Setting) -> "_Factorizer":
        lam, stretch = np.array(setting[:2], self.lam.dtype)
        return dataclasses.replace(self, lam=lam, stretch=stretch, rank=setting.rank)

    def scale(self, values: Array, bounds: Array, **sides: Any) -> Data:  # type: ignore[override]
        xp = namespace(values, sides)
        peak = without_derivative(abs(values).max())  # Squares of the values may overflow.
        values = divide(values, peak)
        mean = values.mean()
        variance = ((values - mean) ** 2).mean()
        deviation = xp.sqrt(xp.where(variance > 0, variance, 1))
        scaled = sides | {"mean": mean * peak, "unit": deviation * peak, "bounds": bounds}
        for side in ("row", "col"):
            standard = xp.take((values - mean) / deviation, scaled.pop(f"{side}_entry"))
            scaled[f"{side}_value"] = xp.where(sides[f"{side}_other"] >= 0, standard, 0)
            roots = xp.sqrt(xp.maximum(sides[f"{side}_count"], 1))
            scaled[f"{side}_weight"] = roots / xp.mean(roots, where=sides[f"{side}_count"] > 0)
        return scaled

    def start(self, scaled: Data) -> tuple[Data, _State]:
        dtype, sizes = self.lam.dtype, [len(scaled[f"{side}_count"]) for side in ("row", "col")]
        U, V = (jnp.zeros((size, self.rank + 1), dtype) for size in sizes)
        guess = jax.random.normal(jax.random.key(0), (sizes[0], self.rank), jnp.float32)
        U = U.at[:, :-1].set(guess.astype(dtype) * (scaled["row_count"] > 0)[:, None].astype(dtype))
        U += 0 * scaled["unit"]  # NaN if M is not finite, which the loop reports.
        # At first nothing is known, and every component is taken to have unit size.
        steepness = _steepness(self.surrogate.slope(_PROBED[:2].astype(dtype)))
        weight = self.lam * jnp.where(self.stretch == NUCLEAR, 1, steepness)
        ridge = weight * jnp.eye(self.rank, dtype=dtype)
        stage = first_stage(self.surrogate, dtype, ())
        problem = scaled | {"scale": _CheckedScale(self.stretch)}
        return problem, _State(U, V, ridge, jnp.zeros((), dtype), stage)

    def step(self, problem: Data, state: _State) -> tuple[_State, FactorizationHistory]:
        """Solve for the columns and then for the rows, each under the penalty's quadratic bound.

        The rows come last so that `fold_in`, which solves for one row, agrees with the fit.
        """
        stage = next_stage(state.stage)
        f, _ = at_stage(self.surrogate, stage)
        size = _size(problem)

        def solved(side: str, own: Matrix, other: Matrix, weights: Any) -> tuple[Matrix, ...]:
            basis, energies = _in_orthonormal_basis(own[:, :-1], other[:, :-1], *weights)
            ridge, _ = spectral_map(_ridges, _definite(energies / size**2), (f, self.stretch))
            ridge = jnp.where(own[:, :-1].any(), self.lam * _definite(ridge), state.ridge)
            other = other.at[:, :-1].set(basis * size**0.5)
            return *_least_squares(problem, side, other, ridge), other, ridge

        weights = problem["row_weight"], problem["col_weight"]
        V, _, U, _ = solved("col", state.V, state.U, weights[::-1])
        U, squares, V, ridge = solved("row", U, V, weights)

        _, energies = _in_orthonormal_basis(U[:, :-1], V[:, :-1], *weights)
        _, sigma = spectral_map(_sizes, _definite(energies / size**2), None)
        c = _finite(self.stretch)
        penalty = jnp.where(self.stretch == NUCLEAR, sigma, c * (f(sigma / c) - f(0 * sigma))).sum()
        ridges = OFFSET_RIDGE * (U[:, -1] @ U[:, -1] + V[:, -1] @ V[:, -1])
        count = problem["row_count"].sum()
        objective = ((squares + ridges) / 2 + self.lam * size * penalty) / count
        return _State(U, V, ridge, objective, stage), FactorizationHistory(
            objective=objective,
            residual=jnp.sqrt(jnp.maximum(without_derivative(squares), 0) / count),
            rank=jnp.sum(sigma > _NEGLIGIBLE).astype(sigma.dtype),
            change=divide(abs(objective - state.objective), objective),
        )

    def finish(self, problem: Data, run: Run) -> Factorization:
        U, V, unit = run.state.U, run.state.V, problem["unit"]
        # Rotating both factors, or moving a size from one to the other, changes no entry, so it
        # needs no derivative.
        weights, counts = problem["row_weight"], problem["row_count"]
        energies = without_derivative(U[:, :-1].T * weights[None] @ U[:, :-1])
        energies, rotation = (x[..., ::-1] for x in jnp.linalg.eigh(jnp.nan_to_num(energies)))
        sizes = jnp.sqrt(jnp.maximum(energies, jnp.finfo(unit.dtype).eps) / _size(problem))[None]
        left, basis = U[:, :-1] @ rotation / sizes, V[:, :-1] @ rotation
        parts = left, basis * sizes * unit, problem["mean"], U[:, -1] * unit, V[:, -1] * unit
        model = [unless_failed(run, part) for part in parts] + [problem["bounds"]]
        for_one_entry = jnp.min(weights / jnp.sqrt(jnp.maximum(counts, 1)))
        rows = RowProblem(basis, for_one_entry * rotation.T @ run.state.ridge @ rotation, unit)
        return Factorization(*model, self.lam, self.stretch, **outcome(run), _rows=rows)  # type: ignore[misc, arg-type, call-arg]


def _size(problem: Data) -> Scalar:
    """sqrt(m n), of the rows and the columns that have entries."""
    sides = jnp.stack([(problem[f"{side}_count"] > 0).sum() for side in ("row", "col")])
    return jnp.sqrt(sides.astype(problem["row_count"].dtype).prod())


def _finite(stretch: Scalar) -> Scalar:
    """The scale for the branch that the nuclear norm does not take, which must not hold NaN."""
    return jnp.where(stretch == NUCLEAR, 1, stretch)


def _in_orthonormal_basis(
    own: Matrix, other: Matrix, own_weights: Array, other_weights: Array
) -> tuple[Matrix, Matrix]:
    """`other` made orthonormal, and the Gram matrix of `own` for that basis, both with weights.

    The eigenvalues of the second are the squared singular values of the product.
    """
    root = jnp.linalg.cholesky(_definite(other.T * other_weights[None] @ other))
    identity = jnp.eye(len(root), dtype=root.dtype)
    inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    return other @ inverse.T, root.T @ (own.T * own_weights[None] @ own) @ root


def _definite(gram: Matrix) -> Matrix:
    """With its eigenvalues lifted above their rounding, which could make them negative."""
    floor = ROUNDING * jnp.finfo(gram.dtype).eps * (jnp.trace(gram) + 1e-6)
    return gram + floor * jnp.eye(len(gram), dtype=gram.dtype)


def _sizes(energies: Array, _: None) -> Array:
    return jnp.sqrt(energies)


def _ridges(energies: Array, parameters: tuple[Surrogate, Scalar]) -> Array:
    """f'(sigma) / sigma: the curvature of the parabola that touches f at sigma."""
    (f, stretch), sigma = parameters, jnp.sqrt(energies)
    return jnp.where(stretch == NUCLEAR, 1, f.slope(sigma / _finite(stretch))) / sigma


def _solve(system: Matrix) -> Array:
    """Normal equations with their right side as a last row: Cholesky then does half the solving."""
    root = jax.lax.linalg.cholesky(system, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(root[:-1, :-1], root[-1:, :-1], lower=True)[0]


def _least_squares(problem: Data, side: str, other: Matrix, ridge: Matrix) -> tuple[Matrix, Scalar]:
    """Each line's factors and offset, given the other side's; and the sum of squared misfits."""
    k, dtype = other.shape[1], other.dtype
    # For each partner: its factors, 1 for the offset, and minus its own offset. Padding has zeros.
    table = jnp.pad(
        jnp.c_[other[:, :-1], jnp.ones(len(other), dtype), -other[:, -1]], [(0, 1), (0, 0)]
    )
    unit = np.eye(k + 1, dtype=dtype)

    def chunk(unfinished: Matrix, part: tuple[Array, ...]) -> tuple[Matrix, tuple[Matrix, Array]]:
        partner, value, line, carried, held = part
        rows = table[partner] + value[..., None] * unit[None, None, k]
        grams = jax.ops.segment_sum(rows.mT @ rows, line, len(held), indices_are_sorted=True)
        grams = grams.at[0].add(unfinished)
        weights = problem[f"{side}_weight"][held]
        x = for_each_matrix(_solve, with_ridges(grams, weights, ridge))
        squares = grams[:, k, k] - jnp.sum(x * grams[:, k, :k], axis=1)
        squares -= weights * jnp.sum(x[:, :-1] @ ridge * x[:, :-1], axis=1)
        squares -= OFFSET_RIDGE * x[:, -1] ** 2
        return jnp.where(carried >= 0, grams[carried], 0), (x, squares)

    def device(*parts: Array) -> tuple[Array, Array]:
        return jax.lax.scan(chunk, jnp.zeros((k + 1, k + 1), dtype), parts)[1]

    names = "other", "value", "line", "carried", "held"
    x, squares = jax.vmap(device)(*(problem[f"{side}_{name}"] for name in names))
    place = problem[f"{side}_place"]
    return x.reshape(-1, k)[place], squares.ravel()[place].sum()
