"""Damaged and oversized files are refused.

They are read in a child process with limited memory and time, since a fault could crash the reader.
"""

import json
import subprocess
import sys

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
from datasets.test_formats import CASES, ROWS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

READER = """
import json, resource, sys, psutil
import h5py, jax, openpyxl, pyarrow.parquet, scipy.io
from arm_jax._core import check_fits
from arm_jax.datasets import load_file
report = {}
for path in sys.argv[1:]:
    process = psutil.Process()
    memory, seconds = process.memory_info().data, sum(process.cpu_times()[:2])
    resource.setrlimit(resource.RLIMIT_DATA, (memory + 500 * 2**20, -1))
    resource.setrlimit(resource.RLIMIT_CPU, (int(seconds) + 3, -1))
    try:
        report[path] = repr(load_file(path).X.shape)
    except ValueError as error:
        report[path] = str(error)
print(json.dumps(report))

# Checking that a large array fits must not start a JAX backend, which would break a later
# `jax.distributed.initialize`. The number of devices can be set only while none has started.
check_fits("X", (2**13, 2**13), float, "")
jax.config.update("jax_num_cpu_devices", 3)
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
    for name in ("huge.mtx", "damaged_sparse.npz"):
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


def test_each_is_refused_within_seconds_and_500_megabytes_and_no_backend_starts(tmp_path):
    write_files(tmp_path)
    output = subprocess.check_output([sys.executable, "-c", READER, *REFUSALS], cwd=tmp_path)
    report = json.loads(output)
    assert {name: text for name, text in report.items() if REFUSALS[name] not in text} == {}
