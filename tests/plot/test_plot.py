import collections
import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import stats

import arm_jax as aj
from arm_jax import plot


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.fixture(scope="module")
def solution():
    return aj.solve([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]], lam=10.0)


def grid(values, status=0, scored=True, **axes):
    values = np.asarray(values, float)
    named = {name: np.asarray(points) for name, points in axes.items()}
    status = np.broadcast_to(status, values.shape)
    return aj.Sweep(named, values, values, values, values, status, values / 100 if scored else None)


def test_affinity_is_ordered_by_label(ax):
    W = [[1, 0, -2], [0, 3, 0], [4, 0, 5]]
    assert plot.affinity(W, ["b", "a", "b"], ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array(), [[3, 0, 0], [0, 1, 2], [0, 4, 5]])
    assert ax.lines[0].get_ydata()[0] == 0.5
    assert ax.images[0].colorbar.ax.get_ylabel() == "affinity"


def test_new_axes_take_the_style_and_change_no_setting(solution):
    before = pyplot.rcParams["axes.prop_cycle"]
    axes = plot.convergence(solution)
    pyplot.close(axes.figure)
    assert pyplot.rcParams["axes.prop_cycle"] == before
    with pyplot.style.context(plot.STYLE):
        assert to_hex(axes.lines[0].get_color()) == to_hex("C0")


@pytest.mark.parametrize("W", [np.zeros((3, 3)), np.eye(3), [[2.0]]])
def test_affinity_without_links_makes_its_own_axes(W):
    axes = plot.affinity(W)
    low, high = axes.images[0].get_clim()
    pyplot.close(axes.figure)
    assert low == 0 < high


def test_convergence_shows_the_steps_taken(solution, ax):
    x, y = plot.convergence(solution, ax, label="run").lines[0].get_data()
    steps = int(solution.n_iter)
    assert steps < len(solution.history.objective)
    np.testing.assert_array_equal(x, np.arange(1, steps + 1))
    np.testing.assert_array_equal(y, np.asarray(solution.history.objective)[:steps])
    assert ax.get_legend().get_texts()[0].get_text() == "run"


def test_convergence_takes_any_history(ax):
    Record = collections.namedtuple("Record", ["change", "signed_gap"])
    run = aj.iterate(lambda _, x: (x / 2, Record(x, x - 0.1)), None, 1.0, tol=0.01)
    np.testing.assert_array_equal(plot.convergence(run, ax).lines[0].get_ydata(), 0.5 ** np.r_[:8])
    assert (ax.get_ylabel(), ax.get_yscale()) == ("change", "log")
    assert plot.convergence(run, measure="signed_gap").get_yscale() == "linear"


def test_intervals_are_students_and_leave_out_failed_cells(ax):
    values = np.random.default_rng(0).normal(size=(5, 2, 3))
    values[0, 1, 0] = np.nan
    axes = {"seed": range(5), "f": ["a", "b"], "rank": [8, 2, 4]}
    table = xr.DataArray(values, axes, name="error")
    plot.intervals(table, x="rank", hue="f", over="seed", ax=ax)
    bars = ax.containers[1].lines[2][0].get_segments()
    sample = values[1:, 1, 0]
    expected = stats.t.interval(0.95, 3, sample.mean(), stats.sem(sample))
    np.testing.assert_allclose(bars[-1], np.c_[[8, 8], expected])
    assert ax.get_legend_handles_labels()[1] == ["a", "b"] and ax.get_ylabel() == "error"
    assert [tick.get_text() for tick in plot.intervals(table, "f").get_xticklabels()] == ["a", "b"]
    with pytest.raises(ValueError, match="axis f is neither"):
        plot.intervals(table, "rank", over="seed")


def test_a_jump_is_drawn_as_a_jump_and_a_steep_slope_is_not(ax):
    surrogates = {"rank": aj.surrogates.rank(), "steep": aj.surrogates.mcp(gamma=2.002)}
    hard, steep = plot.shrinkage(surrogates, tau=2.0, ax=ax).lines[:2]
    x, y = hard.get_data()
    (gap,) = np.flatnonzero(np.isnan(y))
    np.testing.assert_allclose([x[gap], y[gap - 1], y[gap + 1]], [2, 0, 2], atol=1e-4)
    assert hard.get_markevery() == [gap - 1, gap + 1] and np.isfinite(steep.get_ydata()).all()


def test_surrogates_are_drawn_under_their_names(ax):
    mine = aj.surrogates.arctan(40.0).named("mine")
    listed = [mine, aj.surrogates.rank(), aj.surrogates.truncated_nuclear(2)]
    smooth, step, last = plot.surrogate(listed, ax=ax, lw=1).lines
    x, y = smooth.get_data()
    np.testing.assert_allclose(y, np.arctan(x / 40), rtol=1e-5)
    assert x[-1] == pytest.approx(200, rel=0.15)
    np.testing.assert_array_equal(step.get_ydata()[:4], [0, np.nan, 1, 1])
    np.testing.assert_allclose(last.get_ydata(), x, rtol=1e-6)
    plot.surrogate([mine, mine.replace(scale=2)], ax=ax)
    names = ["mine", "rank()", "truncated_nuclear(keep=2)", "mine(scale=40)", "mine(scale=2)"]
    assert ax.get_legend_handles_labels()[1] == names
    assert len({line.get_linestyle() for line in ax.lines[:4]}) == 4


@pytest.fixture(scope="module")
def batch(solution):
    """A batch of 4 x 3 runs. Run k, counted by rows, has k + 1 steps and k + 1 times the mu."""
    counts = np.arange(1, 13, dtype=np.int32).reshape(4, 3)
    runs = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (4, 3, *leaf.shape)), solution)
    history = runs.history._replace(mu=runs.history.mu * counts[..., None])
    return dataclasses.replace(runs, history=history, n_iter=counts)


def test_a_batch_can_be_indexed(batch, solution):
    assert batch[1, 2].n_iter == batch[1][-1].n_iter == 6 and "after 6 steps" in repr(batch[1, 2])
    np.testing.assert_array_equal(batch[1, 2].Z, solution.Z)
    assert batch[..., 1].n_iter.tolist() == [2, 5, 8, 11] == [row[1].n_iter for row in batch]
    assert batch[batch.n_iter > 10].E.shape == (2, *solution.E.shape)
    assert jax.jit(lambda i: batch[i, 0].n_iter)(2) == 7 and not np.iterable(solution)
    for index in (4, (0, 0, 0)):
        with pytest.raises(IndexError):
            batch[index]


@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("batch", "run [1, 2]"),
        ("dict", "b, run [2]"),
        ("solutions", "run [1, 2]"),
        ("sweep", "λ = 2, ρ = 1.2"),
    ],
)
def test_convergence_of_several_runs(batch, form, name, ax):
    solutions = np.empty((4, 3), object)
    for at in np.ndindex(4, 3):
        solutions[at] = batch[at]
    swept = grid(np.ones((4, 3)), lam=[1, 2, 3, 4], rho=[1, 1.1, 1.2])
    forms = {"batch": batch, "dict": dict(zip("abcd", batch, strict=True)), "solutions": solutions}
    forms["sweep"] = dataclasses.replace(swept, solutions=solutions)
    lines = plot.convergence(forms[form], ax, measure="mu", lw=1).lines
    np.testing.assert_array_equal(lines[5].get_ydata(), batch.history.mu[1, 2, :6])
    assert ax.get_legend().get_texts()[5].get_text() == name and ax.get_yscale() == "log"
    assert len({to_hex(line.get_color()) for line in lines}) == 12


def test_a_batch_takes_a_label_for_each_run(batch, ax):
    names = [f"λ = {lam}, ρ = {rho}" for lam in range(4) for rho in range(3)]
    line = plot.convergence(batch, ax, measure="mu", label=names).lines[5]
    np.testing.assert_array_equal(line.get_ydata(), batch.history.mu[1, 2, :6])
    assert line.get_label() == "λ = 1, ρ = 2" and ax.get_legend_handles_labels()[1] == names
    with pytest.raises(ValueError, match="3 names for 12 runs"):
        plot.convergence(batch, ax, label=names[:3])


def test_a_first_change_from_zero_does_not_flatten_the_curve(solution, ax):
    change = np.array(solution.history.change)
    change[:3] = np.finfo(np.float32).max, 2, 0.5
    run = dataclasses.replace(solution, history=solution.history._replace(change=change), n_iter=3)
    low, high = plot.convergence(run, ax, measure="change").get_ylim()
    assert 0.1 < low < 0.5 and 2 < high < 10


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_the_bars_of_two_hues_stand_apart_on_an_axis_of_numbers(scale, ax):
    values = xr.DataArray(
        np.ones((2, 2, 1)) * [1, 2, 4], {"n": [1, 1000], "f": ["a", "b"]}, [*"nfs"]
    )
    plot.intervals(values, "n", "f", ax=ax).set_xscale(scale)
    ax.figure.draw_without_rendering()
    bars = [container.lines[2][0] for container in ax.containers]
    left, right = (bar.get_transform().transform(bar.get_segments()[0])[0, 0] for bar in bars)
    assert 5 < right - left < 20 and (left + right) / 2 == ax.transData.transform((1, 1))[0]
    assert ax.bbox.x0 < left


def bars_of(axes):
    return np.array(axes.containers[-1].lines[2][0].get_segments())[..., 1]


@pytest.mark.parametrize("kind", [bool, float])
def test_rates_get_binomial_intervals(kind, ax):
    solved = xr.DataArray(np.array([[0, 0, 0], [0, 1, 1], [1, 1, 1]], kind), dims=["rank", "seed"])
    wilson = [[0, 0.5615], [0.2077, 0.9385], [0.4385, 1]]
    np.testing.assert_allclose(bars_of(plot.intervals(solved, "rank", ax=ax)), wilson, atol=1e-4)


@pytest.mark.parametrize(("statistic", "middle"), [("median", 1e-4), ("mean", 0.12345679)])
def test_bars_stay_on_logarithmic_axes(statistic, middle, ax):
    errors = xr.DataArray([np.geomspace(1e-8, 1, 9)] * 2, {"n": [10, 1000], "seed": range(9)})
    ax.set(xscale="log", yscale="log")
    plot.intervals(errors, "n", statistic=statistic, ax=ax, ms=3)
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), middle)
    low, high = bars_of(ax)[0]
    assert 1e-8 <= low < middle < high <= 1 and ax.lines[0].get_markersize() == 3
    ax.set_xticks([10, 1000])
    assert plot.intervals(errors, "n", ax=ax).get_xticks().tolist() == [10, 1000]


@pytest.mark.parametrize(
    ("surrogate", "weight", "top"),
    [(aj.surrogates.nuclear(), 1, 40), (aj.surrogates.arctan(), 2 / np.pi, 1.9364)],
)
def test_rank_surface_has_the_surrogates_height(surrogate, weight, top, monkeypatch):
    axes, drawn = Figure().add_subplot(projection="3d"), []
    monkeypatch.setattr(axes, "plot_surface", lambda x, y, z, **_: drawn.append(z))
    plot.rank_surface(surrogate, axes, weight=weight)
    corners = drawn[0][::48, ::48]
    np.testing.assert_allclose(corners, [[0, top / 2], [top / 2, top]], rtol=1e-4)
    assert axes.get_zlabel() == "penalty"


@pytest.mark.parametrize("scored", [True, False])
def test_heat_map_marks_cells_without_a_result(scored, ax):
    status = [[0, 1, 2], [-1, 0, 0]]
    result = grid([[1, 2, 3], [4, 5, 6]], status, scored, lam=[1, 2], rho=[1.0, 1.1, 1.2])
    shown = result.plot(ax=ax).images[0]
    np.testing.assert_allclose(shown.get_array().filled(-1).T, [[1, 2, -1], [-1, 5, 6]])
    assert ax.collections[0].get_offsets().tolist() == [[0, 2], [1, 0]]
    assert ("error" if scored else "objective") in shown.colorbar.ax.get_ylabel()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("λ", "ρ")


def test_data_sets_are_averaged_and_further_axes_give_their_lowest(ax):
    values = np.random.default_rng(0).random((3, 2, 1, 4, 2))
    result = grid(values, dataset=range(3), lam=[1, 2], rho=[1], mu0=range(1, 5), alpha=[1, 2])
    shown = plot.sweep(result, ax=ax).images[0]
    np.testing.assert_allclose(shown.get_array().T, values.mean(axis=0).min(axis=-1)[:, 0])
    assert "mean of 3 data sets\nlowest over α" in shown.colorbar.ax.get_ylabel()


def test_one_parameter_gives_a_sorted_curve(ax):
    curve, crosses = plot.sweep(grid([3, 1, 2], [0, 0, 2], lam=[10, 0.1, 1]), ax=ax).lines
    np.testing.assert_allclose(curve.get_data(), [[0.1, 1, 10], [1, np.nan, 3]])
    assert crosses.get_xdata().tolist() == [1]
    assert ax.get_xscale() == "log"


@pytest.mark.parametrize(
    "result",
    [grid(7), grid([7], lam=[1]), grid([7, 7], dataset=[0, 1]), grid([7, 7], weights=np.eye(2))],
)
def test_sweeps_with_no_numeric_axis_that_varies(result, ax):
    np.testing.assert_allclose(plot.sweep(result, ax=ax).lines[0].get_ydata(), 7)


@pytest.mark.parametrize(("count", "beside"), [(5, False), (6, True)])
def test_a_long_legend_stands_beside_the_curves(count, beside, ax):
    plot.sweep(grid(np.ones((2, count)), lam=[1, 2], surrogate=list("abcdef"[:count])), ax=ax)
    assert (ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1) == beside


def test_a_sweep_that_failed_everywhere(ax):
    plot.sweep(grid(np.ones((2, 2)), 2, lam=[1, 2], rho=[1, 2]), "objective", ax)
    assert len(ax.collections[0].get_offsets()) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: plot.affinity(np.ones((2, 3)), ax=ax), "square"),
        (lambda ax: plot.affinity(np.eye(2), [0], ax), "one label each"),
        (lambda ax: plot.affinity(np.eye(2), ax=[ax]), "one Matplotlib Axes"),
        (lambda ax: plot.convergence([1, 2], ax), "result of a model"),
        (lambda ax: plot.convergence(grid(1), ax), "keep_solutions"),
        (lambda ax: plot.rank_surface(ax=ax), "projection"),
        (lambda ax: plot.sweep(grid(1), "speed", ax), "unknown"),
        (lambda ax: plot.sweep(grid(1, scored=False), "error", ax), "with labels"),
    ],
)
def test_bad_input(call, message, ax):
    with pytest.raises((TypeError, ValueError), match=message):
        call(ax)


def test_an_infinite_error_counts_in_the_median():
    table = xr.DataArray([[1.0, 2.0, np.inf, np.inf, 3.0]], dims=("x", "seed"))
    assert aj.plot.intervals(table, "x", statistic="median").lines[0].get_ydata() == [3]


def test_an_infinite_x_is_drawn_and_labelled(ax):
    table = xr.DataArray([[5.0, 7], [1, 3]], {"p": [np.inf, 1], "seed": range(2)})
    ax.set_xscale("log")
    plot.intervals(table, "p", ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 2], [1, 6]] and ax.get_xscale() == "linear"
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["1.0", "inf"]


@pytest.mark.parametrize(
    ("first", "scales"),
    [
        ([1, np.inf], {}),
        ([-np.inf, np.inf], {}),
        ([-1, -2], {"yscale": "log"}),
        ([1, 2], {"xscale": "log"}),
    ],
)
def test_a_point_that_cannot_be_drawn_is_named(first, scales, ax):
    ax.set(**scales)
    table = xr.DataArray([first, [2, 3]], {"p": [0, 1], "seed": range(2)})
    with pytest.warns(RuntimeWarning, match="1 of 2 points cannot be drawn, first p=0"):
        plot.intervals(table, "p", ax=ax)
