import gc

import jax
import jax.numpy as jnp
import numpy as np

import arm_jax as aj
from arm_jax._core import _compile, library_jit, record_function


def test_many_surrogates_displace_no_solver(programs):
    aj.solve(np.eye(2), 1.0)
    for power in range(1, _compile._MOST_KEPT + 3):
        aj.surrogates.from_function(lambda s, power=power: s**power)
    programs.clear()
    aj.solve(np.eye(2), 1.0)
    assert programs == []


def test_only_the_programs_of_the_function_used_longest_ago_are_dropped(monkeypatch):
    monkeypatch.setattr(_compile, "_MOST_KEPT", 2)
    traces, counts = [], []
    apply = library_jit(lambda x, f=abs: traces.append(1) or f(x))
    for power in (2, 3, 4, 5):
        assert apply(2.0) == 2
        assert apply(2.0, record_function(jnp.negative, 2.0)[0]) == -2
        assert apply(2.0, record_function(lambda x, power=power: x**power, 2.0)[0]) == 2**power
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert len(traces) == 2 + 4 and len(set(counts)) == 1
