"""The name that `named` gives a surrogate, and the ranges that `within` gives its parameters."""

import pickle

import jax
import numpy as np
import pytest

import arm_jax as aj
from arm_jax.surrogates import arctan, from_function, graduated, schatten

X = np.random.default_rng(0).normal(size=(3, 5))


def ratio(s, a):
    return s / (s + a)


@pytest.fixture(scope="module")
def mine():
    return from_function(ratio, a=1.0).named("mine").within(a=(0.5, 4))


@pytest.mark.parametrize(
    "carried",
    [
        lambda f: f.replace(a=4.0).replace(a=0.5).replace(a=1.0),
        lambda f: pickle.loads(pickle.dumps(f)),
        lambda f: jax.tree.map(lambda leaf: leaf, f),
        graduated,
        aj.penalties.spectral,
    ],
)
def test_the_name_and_the_ranges_survive_copying_and_wrapping(mine, carried):
    assert "mine(a=1)" in repr(carried(mine))
    with pytest.raises(ValueError, match=r"a of \w+ must be at least 0.5 and at most 4, but is 5"):
        carried(mine).replace(a=5)


def test_a_range_narrows_that_of_a_built_in():
    assert schatten().within(p=(0.25, 7)).ranges["p"] == (0.25, 1, True)
    assert arctan().within(scale=(0, 2)).ranges["scale"] == (0, 2, False)
    assert arctan().within(scale=(1, 2)).within(scale=(None, 3)).ranges["scale"] == (0, 3, False)
    ranges = graduated().within(scale=(1, 2)).within(start=(5, 50)).ranges
    assert (ranges["scale"], ranges["start"]) == ((1, 2, True), (5, 50, True))


def test_a_name_needs_no_program_and_a_traced_value_is_checked(programs):
    limited = arctan().within(scale=(0.5, 4))
    limited.prox(3.0, 1.0), aj.prox_spectral(X, 1.0, limited)
    programs.clear()
    limited.named("a").prox(3.0, 1.0), aj.prox_spectral(X, 1.0, limited.named("b"))
    assert not programs
    valid = jax.vmap(lambda scale: limited.replace(scale=scale).parameters_in_range)
    assert valid(np.array([0.4, 0.5, 4, 5])).tolist() == [False, True, True, False]


def test_tables_show_the_name_and_a_sweep_keeps_to_the_range(mine, tmp_path):
    table = aj.experiment(lambda f: {"value": f(1.0)}, {"f": [mine]})
    assert table["value"].sel(f="mine") == 0.5
    with pytest.raises(ValueError, match="a must be at least 0.5 and at most 4"):
        aj.sweep(X, 1.0, surrogate=mine, a=[1, 5])
    listed = [arctan().named("one"), arctan(2).named("two"), arctan(3).named("two")]
    for _ in range(2):
        found = aj.sweep(X, 1.0, surrogate=listed, max_iter=3, checkpoint=tmp_path / "sweep.npz")
        assert found.axes["surrogate"].tolist() == ["one", "two(scale=2)", "two(scale=3)"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.named(3), "Pass a string"),
        (lambda f: f.within(b=(0, 1)), "no parameter 'b'"),
        (lambda f: f.within(a=2), r"Pass \(low, high\)"),
        (lambda f: f.within(a=(2, 0)), "no room"),
        (lambda f: f.within(a=(np.nan, 2)), "no room"),
        (lambda f: f.within(a=(2, 3)), "Widen the range"),
    ],
)
def test_mistakes_are_named(mine, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(mine)
