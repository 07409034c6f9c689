"""How the time to read a file grows with its size: python -m benchmarks.reading"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from arm_jax.datasets import load_file
from benchmarks._process import in_turns
from benchmarks._table import Rows, run_parts


def _frame(X: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("f")


def _to_hdf5(path: Path, X: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["X"] = X


WRITERS: dict[str, Callable[[Path, np.ndarray], Any]] = {
    "csv": lambda path, X: _frame(X).to_csv(path, index=False),
    "xlsx": lambda path, X: _frame(X).to_excel(path, index=False),
    "parquet": lambda path, X: _frame(X).to_parquet(path),
    "mtx": lambda path, X: scipy.io.mmwrite(path, scipy.sparse.coo_array(X)),
    "npz": lambda path, X: scipy.sparse.save_npz(path, scipy.sparse.csr_array(X)),
    "h5": _to_hdf5,
}


def growth() -> Rows:
    """Seconds for `load_file` on a table of 50 columns."""
    yield "Format", "3,000 rows", "30,000 rows", "Ratio"
    X = np.random.default_rng(0).normal(size=(30_000, 50)).round(4)
    with tempfile.TemporaryDirectory() as folder:
        for suffix, write in WRITERS.items():
            path, times = Path(folder, f"table.{suffix}"), []
            for count in (3_000, 30_000):
                write(path, X[:count])
                times.append(in_turns({"read": lambda: load_file(path)}, 1)["read"])  # noqa: B023
            yield suffix, *(f"{x:.3f}" for x in times), f"{times[1] / times[0]:.1f}"


if __name__ == "__main__":
    run_parts({"growth": growth}, __doc__)
