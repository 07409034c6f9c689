"""Grids of parameters: their values, their axes, their files and their checkpoints."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import arm_jax as aj
from arm_jax.experiments._cells import Cells
from arm_jax.experiments._engine import Engine

rng = np.random.default_rng(0)
X = np.hstack([rng.normal(size=(6, 2)) @ rng.normal(size=(2, 9)) for _ in range(2)])
X = (X + 0.2 * rng.normal(size=X.shape)).astype(np.float32)
LABELS = np.repeat(["a", "b"], 9)
LAMS, RHOS = [0.05, 0.3, 3.0], [1.05, 1.3]
MEASURES = ("objective", "n_iter", "rank", "kkt_residual", "status", "error", "nmi", "ari")


@pytest.fixture(scope="module")
def grid():
    return aj.sweep(X, lam=LAMS, rho=RHOS, labels=LABELS)


@pytest.fixture
def chunks(monkeypatch):
    """The number of cells in each chunk that is run."""
    sizes, run = [], Engine.outcomes
    monkeypatch.setattr(Engine, "outcomes", lambda *a: sizes.append(len(a[2])) or run(*a))
    return sizes


def assert_equal(first, second):
    np.testing.assert_equal(first.axes, second.axes)
    for name in MEASURES:
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), strict=True)


def test_each_cell_is_what_cluster_gives(grid):
    assert grid.shape == grid.error.shape == (3, 2)
    assert len(set(grid.error.flat)) > 1
    for i, j in np.ndindex(grid.shape):
        single = aj.cluster(X, 2, lam=LAMS[i], rho=RHOS[j])
        assert grid.rank[i, j] == single.solution.rank
        assert abs(grid.n_iter[i, j] - single.solution.n_iter) <= 1
        assert grid.objective[i, j] == pytest.approx(float(single.solution.objective), rel=1e-4)
        assert grid.error[i, j] == aj.clustering_error(LABELS, single.labels)
        assert grid.nmi[i, j] == pytest.approx(normalized_mutual_info_score(LABELS, single.labels))
        assert grid.ari[i, j] == pytest.approx(adjusted_rand_score(LABELS, single.labels))
    assert grid.solutions is None


def test_outliers_count_in_no_score():
    labels = np.repeat([0, -1, 1], [7, 4, 7])
    result, found = aj.sweep(X, 3.0, labels=labels), np.asarray(aj.cluster(X, 2, lam=3.0).labels)
    for name, score in [("nmi", normalized_mutual_info_score), ("ari", adjusted_rand_score)]:
        expected = score(labels[labels >= 0], found[labels >= 0])
        assert getattr(result, name) == pytest.approx(expected) != score(labels, found)


def test_each_score_has_its_own_best():
    zeros, scores = np.zeros((2, 3), int), {"error": [1, 2, 3], "nmi": [1, 3, 2], "ari": [2, 1, 3]}
    means = {name: np.outer([0.05, 0.15], values) for name, values in scores.items()}
    result = aj.Sweep({"dataset": np.arange(2), "lam": np.array(LAMS)}, *[zeros] * 5, **means)
    assert [result.best(measure=name)["lam"] for name in scores] == LAMS
    assert "lowest error 10.00% at {'lam': 0.05}, NMI 0.100, ARI 0.200" in repr(result)
    with pytest.raises(ValueError, match="measure is 'rank'"):
        result.best(measure="rank")


def test_vmap_agrees_with_threads_and_compiles_once(grid, programs):
    options = {"labels": LABELS, "vectorize": True, "chunk_size": 4}
    lanes = aj.sweep(X, lam=LAMS, rho=RHOS, **options)
    assert programs
    programs.clear()
    aj.sweep(2 * X, lam=[0.2, 1, 2, 4, 8], mu0=3, **options)
    assert programs == []
    np.testing.assert_allclose(lanes.objective, grid.objective, rtol=1e-4)
    np.testing.assert_array_equal([lanes.error, lanes.ari], [grid.error, grid.ari])


def test_new_values_need_no_program_and_one_factorisation(grid, traces, monkeypatch):
    calls, svd = [], np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda A, **k: calls.append(A.shape) or svd(A, **k))
    aj.sweep(X, lam=[0.4, 2], mu0=[1, 5], scale=[0.5, 2], labels=LABELS, chunk_size=3)
    assert (len(traces), calls.count(X.shape)) == (0, 1)


def test_every_kind_of_axis():
    Xs, labels = [X, X[:5, :14]], [LABELS, LABELS[:14]]
    result = aj.sweep(
        Xs, [0.3, 3], mu0=[2.0], scale=[0.5, 2], alpha=[0.1, 4], labels=labels, keep_solutions=True
    )
    assert list(result.axes) == ["dataset", "lam", "mu0", "scale", "alpha"]
    assert result.shape == (2, 2, 1, 2, 2)
    assert result.solutions[1, 0, 0, 0, 0].Z.shape == (14, 14)
    for a, alpha in enumerate([0.1, 4]):
        single = aj.cluster(X, 2, lam=3, mu0=2, surrogate=aj.surrogates.arctan(0.5), alpha=alpha)
        assert result.error[0, 1, 0, 0, a] == aj.clustering_error(LABELS, single.labels)
    np.testing.assert_allclose(result.solutions[0, 1, 0, 0, 0].J, single.solution.J, atol=1e-3)
    assert set(result.best()) == {"lam", "mu0", "scale", "alpha"}


def test_a_failing_data_set_spoils_only_its_own_cells(grid):
    with pytest.warns(RuntimeWarning, match="3 NONFINITE"):
        result = aj.sweep(np.stack([X * np.nan, X]), lam=LAMS, labels=LABELS)
    assert (result.status[0] == aj.Status.NONFINITE).all() and np.isnan(result.error[0]).all()
    np.testing.assert_array_equal(result.objective[1], grid.objective[:, 0])
    assert np.isnan([result.nmi[0], result.ari[0]]).all()
    assert "3 NONFINITE" in repr(result)


def test_the_table_has_a_row_for_each_cell(grid):
    table = grid.to_pandas().set_index(["lam", "rho"])
    assert len(table) == 6
    assert table.loc[0.3, 1.3].objective == grid.objective[1, 1]
    assert table.loc[0.3, 1.3].status == "CONVERGED"
    np.testing.assert_array_equal([table.nmi, table.ari], [grid.nmi.ravel(), grid.ari.ravel()])
    assert table.error[tuple(grid.best().values())] == grid.error.min()


def test_xarray_has_a_dimension_for_each_axis(grid):
    table = grid.to_xarray()
    assert set(table.data_vars) == set(MEASURES) and table.sizes == {"lam": 3, "rho": 2}
    assert table["objective"].sel(lam=0.3, rho=1.3) == grid.objective[1, 1]


def shaped(s, alpha, lam):
    return lam * jnp.tanh(s / alpha)


OWN = aj.surrogates.from_function(shaped, alpha=1.0, lam=1.0)


@pytest.mark.parametrize(
    ("options", "choices"),
    [
        ({"surrogate": OWN, "alpha": [1, 2]}, "graph__alpha or surrogate__alpha"),
        ({"surrogate": [aj.surrogates.arctan(), OWN], "lam": LAMS}, "solver__lam or surrogate__"),
        ({"loss": aj.penalties.entrywise(), "scale": 2}, "surrogate__scale or loss__scale"),
    ],
)
def test_an_ambiguous_name_is_refused(options, choices):
    with pytest.raises(ValueError, match=f"is ambiguous.*{choices}"):
        aj.sweep(X, **{"lam": 1.0, "labels": LABELS} | options)


def test_a_prefix_says_whose_parameter_is_meant():
    listed = {"solver__lam": [0.3], "surrogate__alpha": [0.5, 4], "graph__alpha": [1, 2, 3]}
    result = aj.sweep(X, surrogate=OWN, labels=LABELS, **listed)
    assert list(result.axes) == ["lam", "surrogate__alpha", "alpha"]
    for objective, alpha in zip(result.objective[0, :, 0], [0.5, 4], strict=True):
        single = aj.solve(X, 0.3, surrogate=OWN.replace(alpha=alpha))
        assert objective == pytest.approx(float(single.objective), rel=1e-4)


def test_a_memory_budget_shrinks_the_chunks(grid, chunks, capsys):
    small = aj.sweep(X, LAMS, rho=RHOS, labels=LABELS, memory_budget=30_000, progress=True)
    assert chunks == [2, 2, 2]
    assert "6/6" in capsys.readouterr().err
    assert_equal(small, grid)


def test_saving_and_loading(grid, tmp_path):
    grid.save(tmp_path / "grid")
    assert_equal(aj.Sweep.load(tmp_path / "grid"), grid)
    with np.load(tmp_path / "grid", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive.files)


def test_a_stored_version_1_file_opens_whole(tmp_path):
    stored = aj.Sweep.load(Path(__file__).with_name("sweep_v1.npz"))
    np.testing.assert_equal(stored.axes, {"lam": [0.1, 10.0], "rho": [1.05]})
    assert stored.rank.tolist() == [[0], [2]]
    assert stored.error[1, 0] == 0
    np.testing.assert_allclose(
        stored.solutions[1, 0].Z, np.kron(np.eye(2), np.ones((2, 2)) / 2), atol=1e-4
    )
    stored.save(tmp_path / "again.npz")
    again = aj.Sweep.load(tmp_path / "again.npz")
    assert_equal(again, stored)
    np.testing.assert_array_equal(again.solutions[1, 0].history, stored.solutions[1, 0].history)


def test_other_files_are_refused(grid, tmp_path):
    path = tmp_path / "file.npz"
    np.savez(path, header=json.dumps({"format": "arm-jax-sweep", "version": 2}))
    with pytest.raises(ValueError, match="format version 2.*Upgrade"):
        aj.Sweep.load(path)
    np.savez(path, header=json.dumps({"format": "arm-jax-sweep", "version": 1, "axes": []}))
    only_header = path.read_bytes()
    grid.save(path)
    for content in (b"", b"text", only_header, path.read_bytes()[:-200]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a sweep.*or it is damaged"):
            aj.Sweep.load(path)


def test_a_killed_sweep_loses_one_chunk(grid, tmp_path, chunks, monkeypatch):
    """A kill leaves the file as it is at that moment. tests/distributed kills a real process."""
    path, store = tmp_path / "left_by_kill.npz", Cells.store

    def store_and_copy(cells, cell, outcome):
        store(cells, cell, outcome)
        if cell == (1, 1):
            shutil.copy(tmp_path / "run.npz", path)

    with monkeypatch.context() as patch:
        patch.setattr(Cells, "store", store_and_copy)
        aj.sweep(X, LAMS, rho=RHOS, labels=LABELS, chunk_size=2, checkpoint=tmp_path / "run.npz")
    assert "4 PENDING" in repr(aj.Sweep.load(path))
    for _ in range(2):  # The second call finds nothing left to do.
        assert_equal(aj.sweep(X, LAMS, rho=RHOS, labels=LABELS, checkpoint=path), grid)
    assert chunks == [2, 2, 2, 4]


def test_a_checkpoint_that_scored_outliers_as_a_class_runs_again(tmp_path):
    """The first release scored outliers as a class. Its files are those without probes."""
    options = {"labels": np.repeat([0, -1, 1], [7, 4, 7]), "checkpoint": tmp_path / "run.npz"}
    first = aj.sweep(X, LAMS, **options)
    with np.load(options["checkpoint"]) as stored:
        older = {name: stored[name] for name in stored if name != "probes"}
    np.savez(options["checkpoint"], **older | {"error": older["error"] + 0.1})
    with pytest.warns(RuntimeWarning, match="another hash|scored the label -1") as caught:
        assert_equal(aj.sweep(X, LAMS, **options), first)
    assert "scored the label -1" in str(caught[-1].message)


@pytest.mark.parametrize(
    "change",
    [
        {"X": X * 1.0001},
        {"lam": [0.3, 4.0]},
        {"labels": LABELS[::-1][np.r_[9, 0:9, 10:18]]},
        {"loss": "l1"},
        {"tol": 1e-4},
        {"alpha": 3},
        {"key": 1},
        {"surrogate": aj.surrogates.arctan(2)},
        {"keep_solutions": True},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_checkpoint_from_other_inputs_is_refused(change, tmp_path):
    arguments = {"X": X, "lam": [0.3, 3.0], "labels": LABELS, "checkpoint": tmp_path / "run.npz"}
    aj.sweep(**arguments)
    before = arguments["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match="other data, labels or settings"):
        aj.sweep(**arguments | change)
    assert arguments["checkpoint"].read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": None}, "lam is missing"),
        ({"lam": []}, "lam has shape"),
        ({"lam": [1, -1]}, "lam must be positive"),
        ({"rho": [[1.1]]}, "rho has shape"),
        ({"scale": [1, 0]}, "scale must be positive"),
        ({"alpha": [1, 2]}, "Pass labels too"),
        ({"labels": LABELS[1:]}, "labels does not match X"),
        ({"gamma": [1, 2]}, "gamma is not an option"),
        ({"X": X * np.nan}, "X must be finite"),
        ({"checkpoint": "no/such/folder/run.npz"}, "folder does not exist"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        aj.sweep(**{"X": X, "lam": LAMS} | change)
