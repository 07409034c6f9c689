import contextvars
import threading

import jax
import numpy as np
import pytest

from arm_jax._core import _parallel, is_abstract, map_in_flight


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(_parallel, "worker_count", lambda: 2)


def seen_by_calls(read):
    """What `read` gives in two calls, and whether those ran in other threads."""
    seen = []
    list(map_in_flight(lambda _: seen.append((read(), threading.get_ident())), range(2), 2))
    values, threads = zip(*seen, strict=True)
    return list(values), threading.get_ident() not in threads


SETTINGS = {
    "disable_jit": True,
    "debug_nans": True,
    "debug_infs": True,
    "enable_x64": True,
    "numpy_dtype_promotion": "strict",
    "numpy_rank_promotion": "warn",
    "default_matmul_precision": "highest",
    "default_prng_impl": "rbg",
    "transfer_guard": "log",
    "default_device": "cpu",
}


@pytest.mark.parametrize("name", SETTINGS)
def test_workers_inherit_jax_settings(name):
    with getattr(jax, name)(SETTINGS[name]):
        assert seen_by_calls(lambda: jax.config.values) == ([jax.config.values] * 2, True)


def test_workers_inherit_errstate_and_context_variables():
    variable = contextvars.ContextVar("variable")
    variable.set(7)
    with np.errstate(divide="raise"):
        seen = seen_by_calls(lambda: (np.geterr()["divide"], variable.get()))
    assert seen == ([("raise", 7)] * 2, True)


def test_what_cannot_be_inherited_stays_in_the_calling_thread():
    with jax.set_mesh(jax.sharding.Mesh(jax.devices()[:1], "x")):
        seen = seen_by_calls(lambda: jax.sharding.get_abstract_mesh().axis_names)
    assert seen == ([("x",)] * 2, False)

    own = jax.make_user_context(0)
    with own(1):
        assert seen_by_calls(lambda: own.value) == ([1, 1], False)

    traced = []
    jax.jit(lambda: traced.append(seen_by_calls(is_abstract)))()
    assert traced == [([True, True], False)]
