import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

# Workers run side by side, and BLAS threads would only compete with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("ARM_JAX_NO_CACHE", "1")  # The tests leave the user's cache alone.
# Compiling dominates the suite. XLA aborts on flags that it does not know, hence the version test.
if version("jaxlib").startswith(("0.10.", "0.12.")):
    _flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    if version("jaxlib").startswith("0.10."):
        _flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", _flags)
# Pytest's stacks are deep, and JAX would record one for every operation.
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Workers and child processes share what any of them compiles. Each run starts with nothing.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.03"
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)

import hypothesis
import jax
import jaxlib._jax
import numpy as np
import pytest

getattr(jaxlib._jax, "set_tracebacks_enabled", bool)(False)
gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects, so collect garbage rarely.

# Users who ask JAX to be strict must not trip over our code.
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],  # Shrinking can take an hour.
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start the files of few, long tests first, so that no worker is left with them at the end."""
    long = {"test_contract.py", "test_notebooks.py", "test_meshes.py", "test_examples.py"}
    long |= {"test_transformers.py", "test_tune.py", "test_many.py", "test_first_call.py"}
    items.sort(key=lambda item: item.path.name not in long)


@pytest.fixture
def x64():
    """Run the test with float64 enabled. Without this, tests see JAX's default, float32."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request, x64):
    """Both dtypes. float64 stays enabled, so that an accidental promotion shows."""
    return request.param


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("ARM_JAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the benchmark data: set ARM_JAX_DATA to its folder")
    return Path(folder)


@pytest.fixture
def traces(monkeypatch):
    """A list that grows by one whenever a solver's loop is traced, and so compiled."""
    from arm_jax.solver import _loop

    calls, take_step = [], _loop._take_step
    monkeypatch.setattr(_loop, "_take_step", lambda *args: calls.append(1) or take_step(*args))
    return calls


@pytest.fixture
def programs():
    """A list that grows by one whenever XLA compiles anything, however small."""
    compiled = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield compiled
    jax.monitoring.unregister_event_duration_listener(note)
