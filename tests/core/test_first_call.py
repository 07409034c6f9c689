"""A new process as users have it: with the compiler options that the library ships.

The rest of the suite sets XLA_FLAGS to compile without optimisation, which overrides them.
"""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj
from arm_jax.solver import _programs

SESSION = """
import pickle, sys, jax, numpy as np
compiled = []
def note(event, seconds, **details):
    # The barrier is the probe for compiler options; how often it runs depends on XLA's version.
    if event.endswith("backend_compile_duration") and "barrier" not in details["fun_name"]:
        compiled.append(details["fun_name"])
jax.monitoring.register_event_duration_secs_listener(note)
import arm_jax as aj
from arm_jax._core._internals import _compile
rng, counts = np.random.default_rng(0), []
for m, n, k in [(9, 30, 2), (12, 37, 3)]:
    X = rng.normal(size=(m, n))
    for call in (
        lambda: aj.cluster(X, k, preset="motion"),
        lambda: aj.solve(X, 0.5),
        lambda: aj.cluster(X, k),
        lambda: aj.complete(np.where(X > 1.5, np.nan, X)),
    ):
        before = len(compiled)
        repr(call())
        counts.append(len(compiled) - before)
slow = {"pandas", "matplotlib", "h5py", "sklearn", "optax"} & set(sys.modules)
X, M = pickle.load(sys.stdin.buffer)
found = {
    "counts": counts,
    "compiled": compiled,
    "slow imports": slow,
    "options": _compile._accepted_options(),
    "Z": np.asarray(aj.solve(X, 0.5).Z),
    "labels": np.asarray(aj.cluster(X, 3, lam=0.5).labels),
    "completed": np.asarray(aj.complete(M).matrix),
}
pickle.dump(found, sys.stdout.buffer)
"""

RNG = np.random.default_rng(0)
# Three planes with 60 samples each: too many for the unoptimised program of tiny problems.
PLANES = np.hstack([RNG.normal(size=(20, 2)) @ RNG.normal(size=(2, 60)) for _ in range(3)])
LOW_RANK = RNG.normal(size=(12, 2)) @ RNG.normal(size=(2, 37))
WITH_GAPS = np.where(RNG.random(LOW_RANK.shape) < 0.85, LOW_RANK, np.nan)


@pytest.fixture(scope="module")
def session():
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    data = pickle.dumps((PLANES, WITH_GAPS))
    command = [sys.executable, "-c", SESSION]
    return pickle.loads(subprocess.check_output(command, input=data, env=env, timeout=300))


def test_first_calls_compile_few_programs_which_other_shapes_share(session):
    # The solver, and three tiny programs for the key and the k-means draws.
    assert session["counts"][0] <= 4, session["compiled"]
    assert session["counts"][1:] == [0, 2, 1, 0, 0, 0, 0], session["compiled"]
    assert not session["slow imports"]


def test_the_shipped_options_give_the_results_of_the_suites_own(session):
    if jax.default_backend() == "cpu":
        assert session["options"]["xla_backend_optimization_level"] == 1
    np.testing.assert_allclose(session["Z"], aj.solve(PLANES, 0.5).Z, atol=1e-4)
    np.testing.assert_array_equal(session["labels"], np.arange(180) // 60)
    np.testing.assert_allclose(session["completed"], LOW_RANK, atol=1e-3)


def test_a_tiny_problem_is_compiled_without_optimising(monkeypatch):
    monkeypatch.setattr(_programs, "in_one_piece", None)
    X = np.random.default_rng(0).normal(size=(12, 60)).astype("f")
    assert aj.solve(X, 0.5, max_iter=50).n_iter > 0


def test_nothing_is_padded_under_the_users_jit(monkeypatch):
    lengths, eigh = set(), jnp.linalg.eigh
    monkeypatch.setattr(jnp.linalg, "eigh", lambda G, **k: lengths.add(len(G)) or eigh(G, **k))
    jax.eval_shape(lambda X: aj.solve(X, 1.0).objective, np.ones((7, 33), "f"))
    assert lengths == {7}  # Outside `jit`, the Gram matrix would be padded to 16 x 16.
