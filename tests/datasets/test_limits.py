"""What reading files does to a fresh process: its memory, its time, its imports and JAX's state.

One child process serves all the tests. Its memory and time are limited, since a damaged or
oversized file could crash the reader.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
from datasets.test_formats import CASES, ROWS

import arm_jax

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

READER = """
import json, resource, sys, psutil
import arm_jax.cli
from arm_jax._core import check_fits
from arm_jax.datasets import load_file

load_file("clean.csv")
imported = list(sys.modules)

import h5py, jax, openpyxl, pyarrow.parquet, scipy.io  # Before the limits, which are for reading.
messages = {}
for path in sys.argv[1:]:
    process = psutil.Process()
    memory, seconds = process.memory_info().data, sum(process.cpu_times()[:2])
    resource.setrlimit(resource.RLIMIT_DATA, (memory + 500 * 2**20, -1))
    resource.setrlimit(resource.RLIMIT_CPU, (int(seconds) + 3, -1))
    try:
        messages[path] = repr(load_file(path).X.shape)
    except ValueError as error:
        messages[path] = str(error)

check_fits("X", (2**13, 2**13), float, "")
try:  # The number of devices can be set only while no backend has started.
    jax.config.update("jax_num_cpu_devices", 3)
except RuntimeError:
    pass
print(json.dumps({"imported": imported, "messages": messages, "devices": jax.device_count()}))
"""
REFUSALS = {
    "huge.mtx": "limit",
    "tall.mtx": "limit",
    "empty.mtx": "empty matrix",
    "tall.npz": "limit",
    "hollow.h5": "limit",
    "XFD1.xlsx": "cell XFD1",
    "A1000000.xlsx": "cell A1000000",
    "lists.parquet": "limit",
    "damaged_sparse.npz": "damaged",
    "negative.npz": "damaged",
    "damaged.mat": "damaged",
}


def write_files(folder):
    for name in ("clean.csv", "huge.mtx", "damaged_sparse.npz"):
        (folder / name).write_bytes((CASES / name).read_bytes())
    (folder / "empty.mtx").write_text("%%MatrixMarket matrix array real general\n0 3\n")
    tall = scipy.sparse.coo_array(([1.0, 2, 3], ([0, 5, 9], [0, 1, 2])), (20_000_000, 50))
    scipy.io.mmwrite(folder / "tall.mtx", tall)
    scipy.sparse.save_npz(folder / "tall.npz", tall)
    with h5py.File(folder / "hollow.h5", "w") as file:
        file.create_dataset("X", (10**6, 1000), "f4", chunks=(10, 10))
    for cell in ("XFD1", "A1000000"):
        book = openpyxl.Workbook()
        for row in ROWS.tolist():
            book.active.append(row)
        book.active[cell] = 1
        book.save(folder / f"{cell}.xlsx")
    lists = pa.ListArray.from_arrays([0, 10**6, 2 * 10**6], np.zeros(2 * 10**6, np.int8))
    pyarrow.parquet.write_table(pa.table({"x": lists}), folder / "lists.parquet")

    matrix = scipy.sparse.csc_array(ROWS)
    matrix.indices[5] = -1
    scipy.sparse.save_npz(folder / "negative.npz", matrix)
    matrix.indices[5] = 10**6
    scipy.io.savemat(folder / "damaged.mat", {"X": matrix})


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write_files(folder)
    environment = os.environ | {"PYTHONPATH": str(Path(arm_jax.__file__).parents[1])}
    command = [sys.executable, "-c", READER, *REFUSALS]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def test_each_file_is_refused_within_seconds_and_500_megabytes(report):
    messages = report["messages"]
    assert {name: messages[name] for name in REFUSALS if REFUSALS[name] not in messages[name]} == {}


def test_starting_and_reading_a_csv_import_no_slow_library(report):
    slow = {"pandas", "matplotlib", "h5py", "sklearn", "PIL", "scipy.io", "openpyxl", "pyarrow"}
    assert slow & set(report["imported"]) == set()


def test_checking_that_a_large_array_fits_starts_no_backend(report):
    """A backend that has started would break a later `jax.distributed.initialize`."""
    assert report["devices"] == 3
