"""Sweeps over lists of surrogates, losses and penalties."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import arm_jax as aj

rng = np.random.default_rng(0)
X = np.hstack([rng.normal(size=(6, 2)) @ rng.normal(size=(2, 9)) for _ in range(2)])
X = (X + 0.2 * rng.normal(size=X.shape)).astype(np.float32)
LABELS, LAMS = np.repeat([0, 1], 9), [0.05, 0.3, 3.0]
SURROGATES = [aj.surrogates.arctan(), aj.surrogates.nuclear()]
LOSSES = ["l21", aj.penalties.huber(0.1)]


@pytest.fixture(scope="module")
def compared():
    return aj.sweep(X, LAMS, alpha=[1, 3], surrogate=SURROGATES, loss=LOSSES, labels=LABELS)


def test_the_new_axes_come_last_and_each_cell_is_what_cluster_gives(compared):
    assert list(compared.axes) == ["lam", "alpha", "surrogate", "loss"]
    assert compared.axes["loss"].tolist() == ["l21", "huber(delta=0.1)"]
    for i, a, s, e in np.ndindex(compared.shape):
        model = {"surrogate": SURROGATES[s], "loss": LOSSES[e]}
        single = aj.cluster(X, 2, lam=LAMS[i], alpha=[1, 3][a], **model)
        assert compared.objective[i, a, s, e] == pytest.approx(
            float(single.solution.objective), 1e-4
        )
        assert compared.error[i, a, s, e] == aj.clustering_error(LABELS, single.labels)


def test_each_surrogate_at_its_own_best(compared):
    best = compared.best(per="surrogate")
    assert list(best) == ["arctan(scale=1)", "nuclear()"]
    for index, options in enumerate(best.values()):
        error = aj.clustering_error(LABELS, aj.cluster(X, 2, **options).labels)
        assert options["surrogate"] is SURROGATES[index]
        assert error == compared.error[:, :, index].min()
    assert "nuclear(): lowest error" in repr(compared)


def test_one_plot_has_a_curve_and_a_legend_entry_for_each_model(compared):
    ax = compared.plot()
    handles, names = ax.get_legend_handles_labels()
    plt.close(ax.figure)
    lowest = 100 * compared.error[:, :, 1, 0].min(axis=1)
    assert len(names) == 4
    assert names[2] == f"nuclear(), l21: {lowest.min():.1f} % at λ = {LAMS[lowest.argmin()]:g}"
    np.testing.assert_allclose(handles[2].get_ydata(), lowest)


def test_a_plot_of_nmi_takes_the_highest(compared):
    ax = compared.plot("nmi")
    handles, names = ax.get_legend_handles_labels()
    plt.close(ax.figure)
    highest = compared.nmi[:, :, 1, 0].max(axis=1)
    assert names[2] == f"nuclear(), l21: {highest.max():.3f} at λ = {LAMS[highest.argmax()]:g}"
    np.testing.assert_allclose(handles[2].get_ydata(), highest)
    assert ax.get_ylabel() == "NMI\nhighest over α"


def test_names_survive_a_file_and_a_table(compared, tmp_path):
    compared.save(tmp_path / "run.npz")
    loaded = aj.Sweep.load(tmp_path / "run.npz")
    assert loaded.to_pandas().equals(compared.to_pandas())
    assert loaded.best()["surrogate"] == str(compared.best()["surrogate"])


def test_a_parameter_goes_to_the_models_that_have_it():
    named = dict(zip("ab", SURROGATES, strict=True))
    result = aj.sweep(X, 0.3, scale=[0.3, 1], delta=[0.1, 1], surrogate=named, loss=LOSSES)
    assert list(result.axes) == ["scale", "delta", "surrogate", "loss"]
    assert result.axes["surrogate"].tolist() == ["a", "b"]
    distinct = [len(set(result.objective[..., s, e].flat)) for s, e in np.ndindex(2, 2)]
    assert distinct == [2, 4, 1, 2]


def test_own_penalties_under_vmap_and_with_their_parameters():
    """With w = 1 the user's ridge is the built-in "fro", which has no parameter w."""
    ridge = aj.penalties.from_prox(
        lambda Z, w: w * jnp.sum(Z * Z), lambda A, tau, w: A / (1 + 2 * tau * w), w=1.0
    )
    found = aj.sweep(X, 1.0, w=[1, 2], penalty=[ridge, "fro"], loss="fro", vectorize=True).objective
    np.testing.assert_allclose(found[0, 0], found[:, 1], rtol=1e-3)
    assert found[1, 0] > 1.5 * found[0, 0]


def test_an_empty_list_is_refused():
    with pytest.raises(ValueError, match="surrogate is empty"):
        aj.sweep(X, LAMS, surrogate=[])


@pytest.mark.parametrize(
    "errors, marked", [([1, 2, 3], True), ([3, 2, 1], True), ([2, 1, 3], False), ([0, 1, 2], False)]
)
def test_a_best_lam_at_an_end_of_the_grid_is_marked(errors, marked, compared):
    cells = {name: np.zeros(3, int) for name in ("objective", "n_iter", "rank", "kkt_residual")}
    axes, error = {"lam": np.array([0.1, 1, 10])}, np.array(errors) / 10
    result = aj.Sweep(axes=axes, status=compared.status.ravel()[:3], error=error, **cells)
    assert ("at an end of its grid" in repr(result)) == marked
