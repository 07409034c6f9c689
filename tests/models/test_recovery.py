"""What `complete` and `robust_pca` share, and the choice of a noise level."""

import jax
import numpy as np
import pytest

import arm_jax as aj
from benchmarks import recovery

MODELS = pytest.mark.parametrize("model", [aj.complete, aj.robust_pca])


def with_gaps(m=13, n=15, rank=1, noise=0.0, share=0.8, seed=4):
    L, rng = recovery.planted(seed, m, n, rank)
    M = np.where(rng.random(L.shape) < share, L + noise * rng.normal(size=L.shape), np.nan)
    return M.astype(np.float32), L


def error_in_gaps(found, M, L):
    return recovery.error(np.asarray(found)[np.isnan(M)], L[np.isnan(M)])


def estimate(result):
    return np.asarray(jax.tree.leaves(result)[0])


@MODELS
def test_nearby_shapes_and_new_numbers_share_a_program(model, programs):
    model(with_gaps()[0])
    del programs[:]
    repr(model(with_gaps(11, 19)[0], noise=0.1, rho=1.05))
    model(jax.device_put(with_gaps(14, 12)[0]), **({"lam": 0.2} if model is aj.robust_pca else {}))
    assert programs == []


@MODELS
def test_padding_changes_nothing(model):
    """Outside `jit` the matrix is padded to a common shape. Under `jit` it is not."""
    M, _ = with_gaps(noise=0.1)
    shifted = aj.surrogates.from_function(lambda s: 3 + s)  # Each padded row would add 3 to this.

    def run(M):
        return model(M, surrogate=shifted, noise=0.1, tol=0, max_iter=12)

    padded, exact = run(M), jax.jit(run)(M)
    assert jax.tree.map(np.shape, padded) == jax.tree.map(np.shape, exact)
    np.testing.assert_allclose(estimate(padded), estimate(exact), atol=1e-4)
    np.testing.assert_allclose(padded.history, exact.history, rtol=1e-3, atol=1e-5)


@MODELS
def test_a_progress_bar_changes_nothing(model, capsys):
    M, _ = with_gaps()
    np.testing.assert_allclose(estimate(model(M, progress=True)), estimate(model(M)), atol=1e-4)
    assert model.__name__ in capsys.readouterr().err


def test_a_healthy_separation_passes_debug_nans():
    M, L = with_gaps()
    with jax.debug_nans(True):
        parts = aj.robust_pca(np.nan_to_num(M), observed=M == M)
    assert recovery.error(estimate(parts), L) < 0.01


@MODELS
def test_unconnected_blocks_are_reported(model):
    seen = np.kron(np.eye(2), np.ones((5, 6))) > 0
    with pytest.warns(RuntimeWarning, match="unconnected blocks.*row 0 to row 5"):
        model(np.ones(seen.shape), observed=seen)


def test_a_long_chain_of_entries_is_connected(recwarn):
    aj.complete(np.ones((10, 11)), np.eye(10, 11) + np.eye(10, 11, 1))
    assert not recwarn


def test_the_chosen_level_is_near_the_best_and_beats_soft_impute():
    ratios = []
    for seed in (4, 5, 6):  # Few entries are held out, so one draw can be 10 % off the best.
        M, L = with_gaps(30, 40, 3, 0.3, 0.6, seed)
        result = aj.complete(M, noise="auto")
        fixed = [aj.complete(M, noise=x).matrix for x in np.linspace(0.18, 0.3, 5)]
        chosen = error_in_gaps(result.matrix, M, L)
        ratios.append(chosen / min(error_in_gaps(matrix, M, L) for matrix in fixed))
    path = recovery.soft_impute(np.nan_to_num(M), ~np.isnan(M))
    assert chosen < min(error_in_gaps(matrix, M, L) for matrix in path)
    assert np.mean(ratios) < 1.1
    np.testing.assert_array_equal(aj.complete(M, noise=result.noise).matrix, result.matrix)


def test_exact_data_stays_exact():
    M, L = with_gaps(30, 40, 3)
    assert recovery.error(estimate(aj.complete(M, noise="auto")), L) < 1e-3


def test_the_choice_is_the_same_under_jit_and_in_other_units():
    M, _ = with_gaps(noise=0.2)
    level = float(aj.complete(M, noise="auto").noise)
    traced = jax.jit(lambda M: aj.complete(M, noise="auto").noise)(1000 * M)
    assert 0.1 < level < 0.3 and traced == pytest.approx(1000 * level, rel=1e-2)


def test_each_matrix_of_a_batch_chooses_its_level_and_derivatives_hold_it_fixed():
    def slope_and_level(M, noise):
        result, slope = jax.jvp(lambda M: aj.complete(M, noise=noise, max_iter=60), (M,), (push,))
        return slope.matrix, result.noise

    Ms = np.stack([with_gaps(noise=noise)[0] for noise in (0.2, 0.4)])
    push = np.eye(13, 15, dtype=np.float32)
    slopes, levels = jax.vmap(lambda M: slope_and_level(M, "auto"))(Ms)
    assert 0.1 < levels[0] < 0.8 * levels[1] and abs(slopes).max() > 0.1
    np.testing.assert_allclose(slopes, jax.vmap(slope_and_level)(Ms, levels)[0], atol=1e-3)


def test_a_misspelt_level_is_refused():
    with pytest.raises(ValueError, match="Pass 'auto'"):
        aj.complete(np.ones((2, 2)), noise="Auto")


def test_the_benchmark_prints_a_table_and_skips_what_it_lacks(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("ARM_JAX_DATA", str(tmp_path))
    monkeypatch.setitem(recovery.PARTS, "new", lambda: iter([("a", "b"), (1, 2)]))
    recovery.main(["--only", "video", "new"])
    printed = capsys.readouterr().out
    assert "Skipped: There is no" in printed and "| a | b |\n|---|---|\n| 1 | 2 |" in printed


def test_the_graduated_preset_separates_what_the_default_cannot_in_any_unit():
    M, L = recovery.corrupted(1, 40, 40, 9, 0.18)
    assert recovery.error(estimate(aj.robust_pca(M)), L) > 0.03
    for unit in (1, 1e-12):
        found = aj.robust_pca(unit * M, preset="graduated")
        assert recovery.error(estimate(found) / unit, L) < 2e-3


def test_the_graduated_preset_completes_what_the_default_cannot():
    rng = np.random.default_rng(1)
    U, V = np.linalg.qr(rng.normal(size=(2, 40, 6)))[0]
    L, seen = U * np.geomspace(1, 0.02, 6) @ V.T, rng.random((40, 40)) < 0.39
    plain, better = (aj.complete(L, seen, preset=x).low_rank for x in (None, "graduated"))
    assert recovery.error(better, L) < 1e-3 < recovery.error(plain, L) / 5


@pytest.mark.parametrize(
    ("model", "damage"), [(aj.complete, {"missing": 0.4}), (aj.robust_pca, {"corruption": 0.05})]
)
def test_complex_matrices_are_recovered(model, damage):
    data = aj.datasets.low_rank(0, (30, 40), 2, dtype=np.complex64, **damage)
    result = model(data.M)
    assert result.low_rank.dtype == np.complex64 and result.rank == 2
    assert recovery.error(estimate(result), np.asarray(data.clean)) < 1e-3
