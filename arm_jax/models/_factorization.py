"""A low-rank fit with offsets to a sparse matrix's entries, by reweighted least squares."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from arm_jax._core import (
    as_count,
    as_real,
    check_fits,
    divide,
    for_each_matrix,
    is_traced,
    namespace,
    on_host,
    progress_bar,
    warn,
    without_derivative,
)
from arm_jax.models._entries import Entries, as_entries, as_indices, in_segments, partners
from arm_jax.models._held_out import Setting, held_out, search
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
    Model,
    Result,
    Run,
    Sizes,
    Work,
    as_flat_mesh,
    as_numbers,
    outcome,
    run_model,
    unless_failed,
)

_OFFSET_RIDGE = 5.0  # An offset counts as if so many further entries had said zero.
_ROUNDING = 10  # In eps, of a Gram matrix's trace.
_NEGLIGIBLE = 1e-2  # A component below this share of the values' deviation is not counted.


class FactorizationHistory(NamedTuple):
    """Measurements after each step, NaN after the stop."""

    objective: Float[Array, "..."]  # For each entry, of the standardised values
    residual: Float[Array, "..."]  # The root mean square misfit, over the values' deviation
    rank: Float[Array, "..."]
    change: Float[Array, "..."]  # The objective's relative change; tested against tol


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Factorization(Result):
    """The result of `factorize`: a pytree, with leading batch axes after `vmap`.

    Entry (i, j) is `mean + row_offsets[i] + column_offsets[j] + left[i] @ right[j]`.

    Attributes:
        left, right: The factors, with the largest component first; NaN after a failure.
        mean, row_offsets, column_offsets: The rest of the model, in M's units.
        bounds: The least and the greatest value that `predict` gives.
        rank: The number of components that reach a hundredth of the values' deviation.
        lam, scale: As given or as chosen.
        held_out_error: If anything was chosen, the root mean square error on held-out entries.
        offsets_error: That of the offsets alone. Both are NaN if nothing was chosen.
        n_iter: The number of steps taken.
        status: A `Status` code.
        history: Arrays `objective`, `residual`, `rank` and `change`, of length max_iter.
    """

    left: Float[Array, "*batch m k"]
    right: Float[Array, "*batch n k"]
    mean: Float[Array, "*batch"]
    row_offsets: Float[Array, "*batch m"]
    column_offsets: Float[Array, "*batch n"]
    bounds: Float[Array, "*batch 2"]
    lam: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]
    rank: Int[Array, "*batch"]
    n_iter: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    history: FactorizationHistory
    held_out_error: Float[Array, "*batch"] | float = math.nan
    offsets_error: Float[Array, "*batch"] | float = math.nan

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> Float[Array, "..."]:
        """The entries at these indices, which broadcast. A traced one out of range gives NaN."""
        if np.ndim(self.status):
            raise ValueError("This is a batch of fits. Call predict under jax.vmap.")
        m, n = len(self.left), len(self.right)
        i, j = as_indices(rows, "rows", m), as_indices(cols, "cols", n)
        fit = on_host(self)
        xp = namespace(fit, i, j)
        i, j = xp.broadcast_arrays(i, j)
        left, right, a, b = map(
            xp.asarray, (fit.left, fit.right, fit.row_offsets, fit.column_offsets)
        )
        values = fit.mean + a[i] + b[j]
        for u, v in zip(left.T, right.T, strict=True):  # So memory does not grow with the rank.
            values += u[i] * v[j]
        inside = (i >= 0) & (i < m) & (j >= 0) & (j < n)
        return xp.where(inside, xp.clip(values, fit.bounds[0], fit.bounds[1]), np.nan)

    def _subject(self) -> str:
        return f" of {self.left.shape[-2]} x {self.right.shape[-2]}"

    def _figures(self) -> dict[str, Any]:
        errors = {"held-out error": self.held_out_error, "with offsets alone": self.offsets_error}
        return {"lam": self.lam, "scale": self.scale} | {k: x for k, x in errors.items() if x == x}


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
    tenth of the entries. With `lam`, there is one fit, which works under `jit`, `vmap` and `grad`
    for a fixed pattern of entries. The result does not depend on M's units.

    Args:
        M: A SciPy sparse matrix, whose stored entries are known, zeros included; an array with
            NaN in its gaps; or `(values, (rows, cols))`.
        lam: The weight of the penalty: the sum of scale * surrogate(sigma / scale).
        scale: Components whose entries exceed this share of the values' deviation are shrunk
            less. A large one gives the nuclear norm. With `lam`, it is 0.25 by default.
        rank: The most components to fit. With `lam`, it is 20 by default.
        surrogate: From `arm_jax.surrogates`.
        observed: For an array, a Boolean mask of the known entries, in place of NaN.
        shape: The numbers of rows and columns, if those of M or of its indices are too few.
        bounds: What predictions are held to. By default the range seen; (-inf, inf) for none.
        tol: Stop once the objective changes by less than this share.
        max_iter: The most steps to take. Each solves for all rows and then all columns.
        mesh: Devices over which to shard the entries, by whole rows and by whole columns.
        progress: Show a progress bar. By default, long runs show one outside `jit`.

    Returns:
        A `Factorization`, with `predict(rows, cols)`. A row or a column with no entries is
        predicted by the offsets.

    References:
        Srebro and Salakhutdinov, "Collaborative Filtering in a Non-Uniform World", 2010.

    >>> import arm_jax as aj
    >>> data = aj.datasets.low_rank(0, (60, 50), 2, noise=0.1, missing=0.5)
    >>> model = factorize(data.M, lam=2.0, scale=0.1, rank=5)
    >>> rows, cols = np.nonzero(~data.observed)
    >>> print(model.rank, np.std(model.predict(rows, cols) - data.clean[rows, cols]) < 0.1)
    2 True
    """
    entries = as_entries(M, observed, shape)
    dtype, most = entries.values.dtype, min(entries.shape)
    rank = None if rank is None else min(as_count(rank, "rank"), most)
    given: dict[str, Any] = {"lam": lam, "scale": scale, "rank": rank}
    start = Setting.first(entries)._replace(**{k: x for k, x in given.items() if x is not None})
    model = _Factorizer(
        surrogate=as_surrogate(surrogate, dtype),
        **as_numbers(dtype, lam=start.lam, tol=tol),
        stretch=as_numbers(dtype, scale=start.scale)["scale"],
        rank=as_count(start.rank, "rank"),
        max_iter=as_count(max_iter, "max_iter"),
        mesh=as_flat_mesh(mesh),
    )
    cure = "Number the rows and columns from 0 without holes, or lower the rank."
    check_fits("The factors", (sum(entries.shape), model.rank + 2), dtype, cure, 6, on_device=True)
    layout = _layout(entries, model.mesh.size if model.mesh else 1)
    data = layout(np.ones(len(entries.rows), bool)) | {"bounds": _as_bounds(bounds, entries.values)}
    if lam is not None:
        return run_model(model, data, progress)
    if is_traced((model, data)):
        raise TypeError("lam is chosen on the host, so nothing may be traced. Pass lam.")

    hidden = held_out(entries)
    if not hidden.any():
        warn("M has too few entries to hold any out, so lam is a guess. Pass lam.")
        return run_model(model, data, progress)
    training = data | layout(~hidden)
    rows, cols, values = (np.asarray(x)[hidden] for x in entries[:3])

    def fit(setting: Setting) -> tuple[float, int]:
        found = run_model(model.at(setting), training, False)
        errors = found.predict(rows, cols).astype(float) - values
        return math.hypot(*errors.tolist()) / math.sqrt(len(values)), int(found.rank)

    with progress_bar(None, "factorize", "fit", progress) as bar:
        free = [name for name, value in given.items() if value is None]
        best, error, offsets_error = search(fit, start, free, most, 1 if model.mesh else 2, bar)
    result = run_model(model.at(best), data, False)
    kept = {"left": result.left[:, : result.rank], "right": result.right[:, : result.rank]}
    trimmed: dict[str, Any] = kept if rank is None else {}
    return dataclasses.replace(result, **trimmed, held_out_error=error, offsets_error=offsets_error)


def _as_bounds(bounds: Any, values: Array) -> Array:
    if bounds is None:
        return namespace(values).stack([values.min(), values.max()])
    limits = as_real(bounds, "bounds").astype(values.dtype)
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
    objective: Scalar
    stage: Any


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
        guess = jax.random.normal(jax.random.key(0), (sizes[1], self.rank), jnp.float32)
        V = V.at[:, :-1].set(guess.astype(dtype) * (scaled["col_count"] > 0)[:, None].astype(dtype))
        U += 0 * scaled["unit"]  # NaN if M is not finite, which the loop reports.
        return scaled, _State(U, V, jnp.zeros((), dtype), first_stage(self.surrogate, dtype, ()))

    def step(self, problem: Data, state: _State) -> tuple[_State, FactorizationHistory]:
        """Solve for the rows and then for the columns, each under the penalty's quadratic bound."""
        stage = next_stage(state.stage)
        f, _ = at_stage(self.surrogate, stage)
        sides = jnp.stack([(problem[f"{side}_count"] > 0).sum() for side in ("row", "col")])
        size = jnp.sqrt(sides.astype(self.lam.dtype).prod())

        def solved(side: str, own: Matrix, other: Matrix, weights: Any) -> tuple[Matrix, ...]:
            basis, energies = _in_orthonormal_basis(own[:, :-1], other[:, :-1], *weights)
            ridge, _ = spectral_map(_ridges, _definite(energies / size**2), (f, self.stretch))
            # At first nothing is known, and every component is taken to have unit size.
            ridge = jnp.where(own[:, :-1].any(), ridge, jnp.eye(self.rank, dtype=ridge.dtype))
            other = other.at[:, :-1].set(basis * size**0.5)
            return *_least_squares(problem, side, other, self.lam * ridge), other

        weights = problem["row_weight"], problem["col_weight"]
        U, _, V = solved("row", state.U, state.V, weights)
        V, squares, U = solved("col", V, U, weights[::-1])

        _, energies = _in_orthonormal_basis(V[:, :-1], U[:, :-1], *weights[::-1])
        _, sigma = spectral_map(_sizes, _definite(energies / size**2), None)
        penalty = self.stretch * jnp.sum(f(sigma / self.stretch) - f(0 * sigma))
        ridges = _OFFSET_RIDGE * (U[:, -1] @ U[:, -1] + V[:, -1] @ V[:, -1])
        count = problem["row_count"].sum()
        objective = ((squares + ridges) / 2 + self.lam * size * penalty) / count
        return _State(U, V, objective, stage), FactorizationHistory(
            objective=objective,
            residual=jnp.sqrt(jnp.maximum(without_derivative(squares), 0) / count),
            rank=jnp.sum(sigma > _NEGLIGIBLE).astype(sigma.dtype),
            change=divide(abs(objective - state.objective), objective),
        )

    def finish(self, problem: Data, run: Run) -> Factorization:
        U, V, unit = run.state.U, run.state.V, problem["unit"]
        # A rotation of both factors changes no entry, so it needs no derivative.
        energies = without_derivative(V[:, :-1].T * problem["col_weight"][None] @ V[:, :-1])
        rotation = jnp.linalg.eigh(jnp.nan_to_num(energies))[1][:, ::-1]
        left, right = U[:, :-1] @ rotation, V[:, :-1] @ rotation * unit
        parts = left, right, problem["mean"], U[:, -1] * unit, V[:, -1] * unit
        model = [unless_failed(run, part) for part in parts] + [problem["bounds"]]
        return Factorization(*model, self.lam, self.stretch, **outcome(run))  # type: ignore[misc, arg-type, call-arg]

    @property
    def parameters_in_range(self) -> Array:
        return super().parameters_in_range & self.surrogate.parameters_in_range & (self.stretch > 0)

    @property
    def sides(self) -> dict[str, str]:
        """The first axis of each of these arrays counts the devices."""
        sides = {"entry": "dcsl", "other": "dcsl", "value": "dcsl", "line": "dcs", "held": "dch"}
        named = {f"row_{name}": letters for name, letters in (sides | {"carried": "dc"}).items()}
        return named | {f"col{k[3:]}": "d" + letters[1:].upper() for k, letters in named.items()}

    def may_pad(self, sizes: Sizes) -> bool:
        return False

    def sharded_side(self, sizes: Sizes) -> str:
        return "d"

    def work(self, **sizes: Any) -> Work:
        places = sum(math.prod(sizes[side] for side in each) for each in ("dcsl", "dCSL"))
        return Work(self.max_iter, places * (self.rank + 2) ** 2, places)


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
    floor = _ROUNDING * jnp.finfo(gram.dtype).eps * (jnp.trace(gram) + 1e-6)
    return gram + floor * jnp.eye(len(gram), dtype=gram.dtype)


def _sizes(energies: Array, _: None) -> Array:
    return jnp.sqrt(energies)


def _ridges(energies: Array, parameters: tuple[Surrogate, Scalar]) -> Array:
    """f'(sigma) / sigma: the curvature of the parabola that touches f at sigma."""
    (f, stretch), sigma = parameters, jnp.sqrt(energies)
    return f.slope(sigma / stretch) / sigma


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
    unit, ridge = np.eye(k + 1, dtype=dtype), jnp.pad(ridge, (0, 2))
    # A line with fewer entries than factors stays solvable, however weak the penalty.
    floor = unit * (_ROUNDING * jnp.finfo(dtype).eps)
    ridge += floor * jnp.trace(ridge) * (np.arange(k + 1) < k - 1).astype(dtype)[None]
    # The 1 keeps the last pivot positive, even where a line is fitted exactly.
    fixed = np.diag(_OFFSET_RIDGE * unit[k - 1] + unit[k])

    def chunk(unfinished: Matrix, part: tuple[Array, ...]) -> tuple[Matrix, tuple[Matrix, Array]]:
        partner, value, line, carried, held = part
        rows = table[partner] + value[..., None] * unit[None, None, k]
        grams = jax.ops.segment_sum(rows.mT @ rows, line, len(held), indices_are_sorted=True)
        grams = grams.at[0].add(unfinished)
        weights = problem[f"{side}_weight"][held]
        traces = 1 + jnp.diagonal(grams, 0, 1, 2).sum(axis=1)
        system = grams + weights[:, None, None] * ridge[None] + fixed[None]
        system += traces[:, None, None] * floor[None]
        x = for_each_matrix(_solve, system)
        squares = grams[:, k, k] - jnp.sum(x * grams[:, k, :k], axis=1)
        squares -= weights * jnp.sum(x @ ridge[:k, :k] * x, axis=1) + _OFFSET_RIDGE * x[:, -1] ** 2
        return jnp.where(carried >= 0, grams[carried], 0), (x, squares)

    def device(*parts: Array) -> tuple[Array, Array]:
        return jax.lax.scan(chunk, jnp.zeros((k + 1, k + 1), dtype), parts)[1]

    names = "other", "value", "line", "carried", "held"
    x, squares = jax.vmap(device)(*(problem[f"{side}_{name}"] for name in names))
    place = problem[f"{side}_place"]
    return x.reshape(-1, k)[place], squares.ravel()[place].sum()
