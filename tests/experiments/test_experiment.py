"""Grids over any function: their axes, failures, checkpoints and vectorising."""

import dataclasses
import datetime
import functools
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import xarray as xr
from sklearn.decomposition import PCA

import arm_jax as aj
from arm_jax._core import worker_count
from arm_jax.experiments._fingerprint import fingerprint

AXES = {"a": [1, 2, 3], "b": np.array([0.5, 0.25])}


def product(a, b):
    return {"product": a * b, "double": 2 * a}


def test_each_cell_lands_at_its_labels():
    table = aj.experiment(product, AXES)
    assert list(table.data_vars) == ["product", "double"] and table["double"].dtype == int
    np.testing.assert_array_equal(table["product"], np.outer(*AXES.values()))
    assert table["product"].sel(a=3, b=0.25) == 0.75


def test_every_kind_of_axis_is_labelled_and_can_be_saved(tmp_path):
    axes = {
        "f": [aj.surrogates.arctan(), aj.surrogates.nuclear(), aj.surrogates.nuclear()],
        "loss": {"entries": aj.penalties.l1()},
        "X": np.stack([np.eye(2), 2 * np.eye(2)]),
        "shape": [(2, 3)],
        "option": [None, "auto"],
        "key": jax.random.split(jax.random.key(0), 1),
    }
    table = aj.experiment(
        lambda f, loss, X, option, **_: {"value": f(1.0) + loss(X), "said": str(option)}, axes
    )
    assert {name: table[name].values.tolist() for name in axes} == {
        "f": ["arctan(scale=1)", "nuclear() #2", "nuclear() #3"],
        "loss": ["entries"],
        "X": [0, 1],
        "shape": ["(2, 3)"],
        "option": ["None", "auto"],
        "key": [0],
    }
    cell = table.sel(f="nuclear() #2", X=1, option="auto")
    assert (cell["value"].item(), cell["said"].item()) == (5, "auto")
    table.to_netcdf(tmp_path / "table.nc")


@pytest.mark.skipif(worker_count() < 2, reason="needs two cores")
def test_cells_run_side_by_side_under_the_callers_settings(x64):
    meeting = threading.Barrier(2, timeout=60)
    table = aj.experiment(lambda a: {"x": jnp.ones(()) * meeting.wait()}, {"a": [0, 1]})
    assert table["x"].dtype == np.float64 and table["x"].sum() == 1
    alone = aj.experiment(lambda a: {"id": threading.get_ident()}, {"a": [0, 1]}, workers=1)
    assert (alone["id"] == threading.get_ident()).all()


def test_a_cell_that_raises_is_recorded_and_runs_again_on_resuming(tmp_path):
    axes, path = {"a": [0, 1, 2], "b": range(6)}, tmp_path / "run.npz"
    with pytest.warns(RuntimeWarning, match="6 of 18 cells raised, first a=0, b=0: ZeroDiv"):
        table = aj.experiment(lambda a, b: {"q": b // a}, axes, checkpoint=path)
    assert table["q"].sel(a=0).isnull().all() and table["q"].sel(a=2, b=4) == 2
    np.testing.assert_array_equal(table["failure"].str.contains("by zero"), table["q"].isnull())
    mended = aj.experiment(lambda a, b: {"q": -1}, axes, checkpoint=path)
    np.testing.assert_array_equal(mended["q"], table["q"].fillna(-1))
    assert "failure" not in mended


def test_if_the_first_cells_all_raise_so_does_the_call():
    calls = []
    with pytest.raises(KeyError, match="typo"):
        aj.experiment(lambda a: calls.append(a) or {}["typo"], {"a": range(99)}, workers=1)
    assert len(calls) == 5


@pytest.mark.parametrize("workers", [1, None])
def test_ctrl_c_keeps_the_finished_cells(workers, tmp_path, capsys):
    def interrupted(a):
        if a == 6:
            raise KeyboardInterrupt
        return {"x": np.float32(a), "first": True}

    options = {"axes": {"a": range(9)}, "checkpoint": tmp_path / "run.npz", "workers": workers}
    with pytest.raises(KeyboardInterrupt):
        aj.experiment(interrupted, **options)
    table = aj.experiment(lambda a: {"x": np.float32(a), "first": False}, **options, progress=True)
    assert table["x"].values.tolist() == list(range(9)) and table["x"].dtype == np.float32
    assert table["a"][table["first"]].values.tolist() == [0, 2, 4]
    assert "3/9" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


def own(f):
    return {"mine": aj.surrogates.from_function(f)}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([1, 2], [1, 3]),
        ({"x": 1}, {"x": 2}),
        ({"x": 1}, {"y": 1}),
        ([np.eye(40)], [np.diag(np.arange(40) != 20) * 1.0]),
        ([{"M": scipy.sparse.eye_array(3)}], [{"M": 2 * scipy.sparse.eye_array(3)}]),
        ({"f": aj.surrogates.arctan(1)}, {"f": aj.surrogates.arctan(1 + 1e-9)}),
        (own(jnp.tanh), own(jnp.log1p)),
    ],
)
def test_a_checkpoint_of_other_axes_is_refused(before, after, tmp_path):
    path = tmp_path / "run.npz"
    aj.experiment(lambda a: {"x": 1}, {"a": before}, checkpoint=path)
    assert (aj.experiment(lambda a: {"x": 2}, {"a": before}, checkpoint=path)["x"] == 1).all()
    with pytest.raises(ValueError, match="experiment with other axes"):
        aj.experiment(lambda a: {"x": 1}, {"a": after}, checkpoint=path)


class Plain:
    def __init__(self, c):
        self.c, self.itself = c, self

    def method(self):
        return self.c


@dataclasses.dataclass
class Holder:
    array: np.ndarray


def reading_a_global(c):
    return eval("lambda A, tau: A / (1 + c * tau)", {"c": c})


HOLDING = {
    "class": Plain,
    "method": lambda c: Plain(c).method,
    "dataclass": lambda c: Holder(np.where(np.arange(5000) == 2500, c, 0)),
    "mask": lambda c: np.ma.array(np.ones(4), mask=np.arange(4) == c),
    "headings": lambda c: pd.DataFrame({f"x{c}": [1.0, 2.0], "name": ["a", "b"]}),
    "coordinates": lambda c: xr.DataArray([1.0, 2.0], {"t": [0, c]}),
    "estimator": lambda c: PCA().fit(np.eye(3) * c),
    "generator": np.random.default_rng,
    "closure": lambda c: aj.penalties.from_prox(jnp.sum, lambda A, tau: A - c * tau),
    "global": lambda c: aj.penalties.from_prox(jnp.sum, reading_a_global(c)),
    "surrogate": lambda c: aj.surrogates.from_function(lambda s: jnp.minimum(s, 1e4 * c)),
    "jit": lambda c: jax.jit(lambda x: np.sin(c) * x),
    "partial": lambda c: functools.partial(np.add, Plain(c)),
}


@pytest.mark.parametrize("make", HOLDING.values(), ids=HOLDING)
def test_a_checkpoint_knows_all_that_a_value_holds(make, tmp_path):
    def run(c, x):
        axes = {"a": {"name": make(c)}}
        return aj.experiment(lambda a: {"x": x}, axes, checkpoint=tmp_path / "run.npz")["x"].item()

    assert (run(1, 10), run(1, 20)) == (10, 10)
    with pytest.raises(ValueError, match="experiment with other axes"):
        run(2, 30)


def test_a_fingerprint_ignores_what_differs_between_processes():
    first, second, shared = set([0, 8]), set([8, 0]), [1.0]  # noqa: C405
    assert list(first) != list(second)
    assert fingerprint([first, shared, shared]) == fingerprint([second, [1.0], [1.0]]) != ""


def test_what_cannot_be_identified_runs_again_and_an_older_file_resumes(tmp_path):
    path, axes = tmp_path / "run.npz", {"b": [0], "a": {"known": 1, "lock": threading.Lock()}}
    with pytest.warns(RuntimeWarning, match="axis a cannot be copied"):
        aj.experiment(lambda a, b: {"x": 1}, axes, checkpoint=path)
        with pytest.warns(RuntimeWarning, match="a=lock cannot be pickled"):
            table = aj.experiment(lambda a, b: {"x": 2}, axes, checkpoint=path)
    assert table["x"].values.tolist() == [[1, 2]]
    with np.load(path) as stored:
        older = {name: stored[name] for name in stored if name != "fingerprints"}
    np.savez(path, **older)
    with pytest.warns(RuntimeWarning, match="did not record all"):
        assert aj.experiment(lambda a, b: {"x": 3}, axes, checkpoint=path).equals(table)


@pytest.mark.parametrize("vectorize", [False, "seed"])
def test_a_cells_changes_reach_no_other_cell(vectorize):
    def trial(model, data, other, seed):
        model.c += 1
        data["X"] *= 2
        return {"x": model.c + data["X"].sum() + 0 * seed}

    axes = {"model": [Plain(0)], "data": [{"X": np.ones(2, int)}], "other": ["p", "q"]}
    table = aj.experiment(trial, axes | {"seed": range(4)}, vectorize=vectorize)
    assert (table["x"] == 5).all() and axes["model"][0].c == 0


@pytest.mark.parametrize("capture", [lambda log: lambda x: log.append(x), lambda log: log.append])
def test_changes_to_what_a_function_captured_are_reported(capture):
    axes = {"f": {"f": capture([])}, "i": range(3)}
    with pytest.warns(RuntimeWarning, match="a function on the axis f has captured"):
        aj.experiment(lambda f, i: {"done": f(i) is None}, axes)


def test_copies_of_a_distribution_still_draw_from_the_global_generator(tmp_path):
    axes, path = {"law": {"normal": scipy.stats.norm()}, "draw": range(3)}, tmp_path / "run.npz"
    first, second = (
        aj.experiment(lambda law, draw: {"x": law.rvs()}, axes, checkpoint=path) for _ in range(2)
    )
    assert len(np.unique(first["x"])) == 3 and first.equals(second)


def test_none_stays_none_among_numbers():
    table = aj.experiment(lambda a: {"x": 1}, {"a": [2, 5, None]})
    assert repr(table["a"].values.tolist()) == "[2, 5, None]"


@pytest.mark.parametrize("odd", [None, 1.0, {"y": 1, "x": None}, {"y": 1, "x": "none"}])
def test_a_cell_that_returns_no_measures_has_failed(odd):
    with pytest.warns(RuntimeWarning, match="1 of 9 cells raised, first a=3: TypeError"):
        table = aj.experiment(lambda a: odd if a == 3 else {"x": a}, {"a": range(9)})
    np.testing.assert_array_equal(table["x"], [0, 1, 2, np.nan, 4, 5, 6, 7, 8])
    assert "y" not in table


DAYS = np.array(["2024-01-01", "2024-01-02"], "M8[ns]")


@pytest.mark.parametrize(
    ("values", "label", "received"),
    [
        ([2, 5, None], 5, "5"),
        ([2, 5, None], None, "None"),
        ([0.5, "auto"], 0.5, "0.5"),
        ([1, 10**30], 10**30, str(10**30)),
        (np.float32([0.1, 0.2]), 0.1, "0.10000000149011612"),
        (list(jnp.array([0.1, 0.2])), 0.1, "0.1"),
        (pd.period_range("2024-01", periods=2, freq="M"), pd.Period("2024-02"), "2024-02"),
        (DAYS, "2024-01-02", "2024-01-02T00:00:00.000000000"),
        (DAYS.astype("M8[D]"), DAYS[1], "2024-01-02"),
        (pd.DatetimeIndex(DAYS, tz="UTC"), "2024-01-02", "2024-01-02 00:00:00+00:00"),
        (DAYS - DAYS[0], np.timedelta64(1, "D"), "86400000000000 nanoseconds"),
        ([datetime.date(2024, 1, 1)], datetime.date(2024, 1, 1), "2024-01-01"),
    ],
)
@pytest.mark.filterwarnings("ignore:Converting non-nanosecond")  # From xarray before 2025.
def test_axis_values_keep_their_meaning(values, label, received, tmp_path):
    table = aj.experiment(lambda a: {"said": str(a)}, {"a": values}, checkpoint=tmp_path / "run")
    assert table["said"].sel(a=label).item() == received


@pytest.mark.parametrize(
    "values", [[1, 10**10], [1e-60], [1e60], [1.7e9, 1.7e9 + 1], [np.array([1, 2**31])], [10**30]]
)
def test_values_that_tracing_would_change_are_refused(values):
    with pytest.raises(ValueError, match="would turn into another value"):
        aj.experiment(lambda a: {"x": jnp.sum(a)}, {"a": values}, vectorize=True)


def test_with_64_bits_large_values_are_traced(x64):
    assert aj.experiment(lambda a: {"x": a}, {"a": [10**10]}, vectorize=True)["x"] == 10**10


def test_vmap_traces_once_for_each_group_and_agrees_with_threads():
    def trial(f, size, mode, seed):
        calls.append(1)
        sigma = jax.random.uniform(jax.random.key(seed), (size,))
        return {"value": getattr(jnp, mode)(f(sigma))}

    calls, surrogates = [], [aj.surrogates.arctan(), aj.surrogates.arctan(2), aj.surrogates.mcp()]
    axes = {"f": surrogates, "size": [3], "mode": ["sum", "max"], "seed": range(5)}
    lanes = aj.experiment(trial, axes, vectorize=["f", "seed"], chunk_size=4)
    assert len(calls) == 4
    np.testing.assert_allclose(lanes["value"], aj.experiment(trial, axes)["value"], rtol=1e-6)
    with pytest.raises(TypeError, match="list only the others in vectorize"):
        aj.experiment(trial, axes, vectorize=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trial": lambda a, b: a}, "not a dict of scalars"),
        ({"trial": lambda a, b: {"Z": np.ones(2)}}, r"shape \(2,\) under 'Z'"),
        ({"trial": lambda a, b: {"Z": jnp.ones(2)}, "vectorize": True}, "under 'Z'"),
        ({"trial": lambda a, b: {"Z": None}}, "NoneType under 'Z'"),
        ({"trial": lambda a, b: {"Z": "" if a > 1 else 0}}, "under 'Z'.*in every"),
        ({"trial": lambda a, b: {"a": a}}, "the key 'a'"),
        ({"trial": lambda a: {"x": a}}, "cannot be called with the axes"),
        ({"axes": {"a": 1, "b": [1]}}, "The axis a is 1"),
        ({"axes": {"a": "l1", "b": [1]}}, "The axis a is 'l1'"),
        ({"axes": {"a": [], "b": [1]}}, "a is empty"),
        ({"axes": [1]}, "Pass a dict"),
        ({"vectorize": "c"}, "vectorize is 'c'"),
        ({"checkpoint": "no/such/folder/run.npz"}, "folder does not exist"),
        ({"checkpoint": __file__}, "not the checkpoint of an experiment"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        aj.experiment(**{"trial": product, "axes": AXES} | changes)


def test_a_fingerprint_follows_the_users_own_modules_classes_and_attributes():
    def kinds(k):
        module = types.ModuleType("__main__")
        exec(f"def helper(x): return {k} * x", vars(module))
        base = type("Base", (), {"ranks": [k]})

        def function():
            return function.k

        function.k = k
        return [lambda x: module.helper(x), type("Derived", (base,), {})(), function]

    for one, same, other in zip(*(map(fingerprint, kinds(k)) for k in (1, 1, 5)), strict=True):
        assert one == same != other
