"""A user's own loop over `alm_step`, pickled halfway by an earlier release, goes on where it was.

Each file holds a problem, its state after five steps, and the Z and E that the release itself gave
after five more. The run with l1 has 28 rows, for which those releases kept a wider warm start.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

import arm_jax as aj


@pytest.mark.parametrize("loss", ["l1", "l21"])
@pytest.mark.parametrize("release", ["50eb84d", "8b84ec4"])
def test_a_paused_run_reaches_the_iterates_of_its_release(release, loss):
    run = pickle.loads((Path(__file__).with_name(release) / "paused_runs.pkl").read_bytes())[loss]
    problem, state = run["problem"], run["state"]
    assert type(problem) is aj.Problem and f"lam=0.5, rho=1.05, loss={loss}" in repr(problem)
    for _ in range(5):
        state, _ = aj.alm_step(problem, state)
    np.testing.assert_allclose(problem.expand(state.Z), run["Z"], atol=1e-5)
    np.testing.assert_allclose(problem.expand_error(state.E), run["E"], atol=1e-4)
