"""The routes to the spectral prox that avoid an SVD, against NumPy's SVD in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from prox.strategies import gaussian

import arm_jax as aj
from arm_jax.prox import _low_rank

# At this size there are three widths of block, and the Gram matrix is not formed in advance.
R, N, TAU = 300, 310, 0.5
PENALTY = aj.penalties.spectral()
NOISE = 0.7 * TAU * np.linspace(1, 0, R) ** 0.7  # Its Frobenius norm is far above the threshold.
LOW_RANK = np.r_[5, 4, 3, 2, 1.5, NOISE[5:]]


def changed(where, value):
    s = LOW_RANK.copy()
    s[where] = value
    return s


@functools.cache
def singular_vectors(dtype, shape, turn):
    """Draw U and V, always the same ones except for a random perturbation of size `turn`."""
    rng, shapes = np.random.default_rng(0), [(side, min(shape)) for side in shape]
    return [np.linalg.qr(gaussian(rng, x, dtype) + turn * rng.normal(size=x)).Q for x in shapes]


def matrix_and_prox(s, dtype, shape=(R, N), turn=0.0):
    """Build a matrix with the singular values s, and its exact prox."""
    U, V = singular_vectors(dtype, shape, turn)
    with jax.enable_x64(True):
        return (U * s @ V.T).astype(dtype), U * np.asarray(PENALTY.surrogate.prox(s, TAU)) @ V.T


@pytest.fixture(scope="module")
def full_routes():
    """A list that grows whenever a warm prox of the large shape falls back on the Gram matrix."""
    calls, gram_svd = [], _low_rank.gram_svd

    def counted(A, G):
        if len(A) == R:
            jax.debug.callback(lambda _: calls.append(1), A[0, 0])
        return gram_svd(A, G)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_low_rank, "gram_svd", counted)
        yield calls


def step(A, warm, calls):
    """Return the prox, the next warm start, and whether subspace iteration sufficed."""
    before = len(calls)
    Z, warm = jax.block_until_ready(PENALTY.warm_prox(A, TAU, warm))
    jax.effects_barrier()
    return Z, warm, len(calls) == before


@pytest.mark.parametrize("kind", [np.float32, np.complex128])
@pytest.mark.parametrize(
    ("s", "turn", "block_suffices"),
    [
        pytest.param(1.1 * LOW_RANK, 1e-2, True, id="the matrix drifts"),
        pytest.param(changed(5, 2.0), 0, True, id="the rank grows inside the block"),
        pytest.param(changed(-1, 1.01 * TAU), 0, False, id="one outside just passes"),
        pytest.param(changed(slice(5, 30), 1.0), 0, False, id="the rank outgrows the block"),
        pytest.param(changed(slice(5, 9), 1.01 * TAU), 9, False, id="the matrix jumps"),
    ],
)
def test_the_block_is_used_only_where_it_is_right(s, turn, block_suffices, kind, full_routes, x64):
    first, _ = matrix_and_prox(LOW_RANK, kind)
    _, warm, by_block = step(first, PENALTY.warm_start(first), full_routes)
    assert not by_block
    second, expected = matrix_and_prox(s, kind, turn=turn)
    Z, warm, by_block = step(second, warm, full_routes)
    assert by_block == block_suffices
    np.testing.assert_allclose(Z, expected, atol=max(10 * np.finfo(kind).eps, 1e-10))
    assert PENALTY.value_and_rank(Z, warm)[1] == int(np.sum(s > TAU))


@pytest.mark.parametrize("largest", [1e3, 1e5])
def test_the_block_serves_where_the_rest_is_below_the_gram_matrix_rounding(
    largest, full_routes, x64
):
    s = changed(slice(5), largest * np.linspace(1, 0.5, 5))
    first, _ = matrix_and_prox(s, np.float32)
    _, warm, _ = step(first, PENALTY.warm_start(first), full_routes)
    for last, block_suffices in (0, True), (3 * TAU, False):
        A, expected = matrix_and_prox(np.r_[s[:-1], last], np.float32)
        Z, _, by_block = step(A, warm, full_routes)
        assert by_block == block_suffices
        np.testing.assert_allclose(Z, expected, atol=1e-7 * largest)


def test_the_block_follows_the_rank_in_any_units(full_routes, x64):
    warm, sizes = PENALTY.warm_start(np.zeros((R, N), np.float32)), []
    for rank in (5, 30, 60, 5):
        A, expected = matrix_and_prox(changed(slice(rank), 3.0), np.float32)
        for _ in range(4):
            Z, warm, by_block = step(A, warm, full_routes)
        assert by_block
        np.testing.assert_allclose(Z, expected, atol=1e-5)
        sizes.append(int(warm.size_index))
    assert sizes == [0, 1, 2, 0]
    for unit in np.float32([1e-15, 1e15]):
        Z, _ = PENALTY.replace(scale=unit).warm_prox(A * unit, TAU * unit**2, warm)
        np.testing.assert_allclose(Z / unit, expected, atol=1e-5)


@pytest.mark.parametrize("kind", [np.float32, np.complex128])
@pytest.mark.parametrize("largest", [5, 1e3, 1e6])
def test_a_long_matrix_is_as_accurate_as_by_an_svd(largest, kind, x64):
    """At `largest` = 5 the Gram matrix is accurate enough; at the others `prox` needs an SVD.

    At 1e6 in float32, even `warm_prox` must refine what the Gram matrix gives.
    """
    s = np.r_[largest, np.geomspace(2, 0.01, 9)]
    A, expected = matrix_and_prox(s, kind, (30, 10))
    atol = 10 * np.finfo(kind).eps * largest
    np.testing.assert_allclose(PENALTY.prox(A, TAU), expected, atol=atol)
    if largest != 1e3:
        Z, _ = PENALTY.warm_prox(A, TAU, PENALTY.warm_start(A))
        np.testing.assert_allclose(Z, expected, atol=max(atol, 1e-9 * largest))


def test_a_failure_of_lapack_is_retried(monkeypatch):
    A = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (5, 51)), jnp.float32).at[0, 0].set(1)
    expected = aj.prox_arctan(A, 1.0)

    def fails_at_first(G, eigh=jnp.linalg.eigh, **options):
        mark = jnp.where(jnp.allclose(jnp.trace(G), jnp.sum(A * A)), jnp.nan, 1.0)
        return tuple(mark * part for part in eigh(G, **options))

    monkeypatch.setattr(jnp.linalg, "eigh", fails_at_first)
    J, _ = PENALTY.warm_prox(A, 1.0, PENALTY.warm_start(A))
    np.testing.assert_allclose(J, expected, atol=1e-4)
