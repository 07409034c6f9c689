import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arm_jax as aj
from arm_jax._core import is_abstract, library_jit, record_function
from arm_jax._core._internals import _compile

KNOWN = {"xla_backend_optimization_level": 1}


@pytest.mark.parametrize(
    "refused", [{}, {"xla_gone": 1, "xla_gone_too": 1}, {"xla_cpu_enable_fast_math": "perhaps"}]
)
def test_options_that_xla_refuses_are_left_out(refused, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(_compile, "_CPU_OPTIONS", refused | KNOWN)
    assert _compile._accepted_options.__wrapped__() == KNOWN


def test_an_option_in_xla_flags_is_not_overridden(monkeypatch):
    jax.devices()  # XLA reads its flags when it starts, and must not see the one below.
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
    monkeypatch.setattr(_compile, "_CPU_OPTIONS", KNOWN)
    assert _compile._accepted_options.__wrapped__() == {}


def test_constants_are_abstract_under_jit_but_not_under_grad():
    seen = []

    def record(x):
        seen.append(is_abstract())
        return x

    jax.jit(record)(1.0)
    record(1.0)
    jax.grad(record)(1.0)
    jax.jit(jax.grad(record))(1.0)
    assert seen == [True, False, False, True]


def test_many_surrogates_evict_no_program_of_another_kind(monkeypatch):
    monkeypatch.setattr(_compile, "_MOST_KEPT", 2)
    traces = []
    apply = library_jit(lambda x, f=None: traces.append(f) or x)
    view, _ = record_function(jnp.negative, 2.0)
    for power in (2, 3, 4):
        own = aj.surrogates.from_function(lambda s, power=power: s**power)
        for f in (None, aj.surrogates.arctan(), view, own._astype(np.float32)):
            apply(2.0, f)
    assert len(traces) == 3 + 3


@pytest.fixture
def quick_collections():
    """Hide earlier tests' objects from `gc.collect`, which would take seconds to visit them."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.usefixtures("quick_collections")
def test_only_the_programs_of_the_least_recently_used_function_are_freed(monkeypatch):
    monkeypatch.setattr(_compile, "_MOST_KEPT", 2)
    traces, counts = [], []
    apply = library_jit(lambda x, f=abs: traces.append(1) or f(x))
    for power in (2, 3, 4):
        assert apply(2.0) == 2
        assert apply(2.0, record_function(jnp.negative, 2.0)[0]) == -2
        assert apply(2.0, record_function(lambda x, power=power: x**power, 2.0)[0]) == 2**power
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert len(traces) == 2 + 3 and len(set(counts)) == 1
