"""A file's own metadata, such as fill values and image tags, decides how it is read."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
from datasets.test_formats import CASES, CLEAN, FRAME, ROWS
from PIL import Image

import arm_jax as aj
from arm_jax.datasets import load_file


@pytest.fixture(autouse=True)
def in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["cells.h5ad", "parts.parquet"])
def test_containers_give_their_samples_and_no_classes(name):
    data = load_file(CASES / name)
    np.testing.assert_allclose(data.X, CLEAN, rtol=1e-6)
    assert data.labels is None


def test_a_fill_value_is_a_gap():
    with pytest.raises(ValueError, match="--missing"):
        load_file(CASES / "fill_value.h5")
    X = load_file(CASES / "fill_value.h5", missing=True).X
    known = ~np.isnan(X)
    assert not known.all()
    np.testing.assert_allclose(X[known], CLEAN[known], rtol=1e-6)


@pytest.mark.parametrize("mark", ["_FillValue", "missing_value"])
def test_packed_values_are_unpacked_after_their_gaps_are_found(mark):
    with h5py.File("a.nc", "w") as file:
        file["v"] = np.int16([[1, 2, 3], [4, -1, 6]])
        file["v"].attrs.update({mark: np.int16(-1), "scale_factor": 0.5, "add_offset": 100.0})
    X = load_file("a.nc", missing=True).X
    np.testing.assert_array_equal(X.T, [[100.5, 101, 101.5], [102, np.nan, 103]])


def test_named_types_and_links_are_no_obstacle():
    with h5py.File("a.h5", "w") as file:
        file["type"], file["X"] = np.dtype("f8"), ROWS
        file["alias"], file["nowhere"] = h5py.SoftLink("/X"), h5py.SoftLink("/gone")
    for variable in (None, "alias"):
        np.testing.assert_array_equal(load_file("a.h5", variable=variable).X, ROWS.T)


def test_a_virtual_array_needs_its_sources():
    with pytest.raises(ValueError, match=r"virtual, and its source \S+ is absent"):
        load_file(CASES / "virtual.h5")
    layout = h5py.VirtualLayout(ROWS.shape, float)
    with h5py.File("source.h5", "w") as source, h5py.File("a.h5", "w") as file:
        layout[:] = h5py.VirtualSource(source.create_dataset("X", data=ROWS))
        file.create_virtual_dataset("X", layout)
    np.testing.assert_array_equal(load_file("a.h5").X, ROWS.T)


def test_the_samples_of_a_10x_file_are_its_barcodes():
    genes = scipy.sparse.csc_array(ROWS.T)
    with h5py.File("a.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(genes, name)
        file["matrix/barcodes"], file["matrix/features/n"] = np.bytes_(list("ACGT")), [1, 1, 2]
    data = load_file("a.h5")
    np.testing.assert_array_equal(data.X, ROWS.T)
    assert list(data.names) == list("ACGT") and data.labels is None


def test_formulas_that_were_never_computed_are_refused():
    with pytest.raises(ValueError, match="(?i)formula.*save"):
        load_file(CASES / "formulas.xlsx")


def test_true_zeros_are_not_taken_for_uncomputed_formulas():
    book = openpyxl.Workbook()  # openpyxl too sets the flag that stored results may be stale.
    for row in [list("abc"), *(ROWS * [1, 0, 1]).tolist()]:
        book.active.append(row)
    book.save("a.xlsx")
    np.testing.assert_array_equal(load_file("a.xlsx").X.T, ROWS * [1, 0, 1])


def test_a_tiff_whose_white_is_zero_is_not_inverted():
    Path("pictures").mkdir()
    pixels = np.uint16([[0, 65535], [13107, 0]])
    Image.fromarray(pixels).save("pictures/1.tif")
    Image.fromarray(65535 - pixels).save("pictures/2.tif", tiffinfo={262: 0})
    X = load_file("pictures").X
    np.testing.assert_allclose(X[:, 1], X[:, 0], atol=1e-7)


def test_parts_of_different_tables_are_refused():
    shutil.copytree(CASES / "parts.parquet", "parts")
    FRAME.to_parquet("parts/z.parquet")
    with pytest.raises(ValueError, match="z.parquet has other columns"):
        load_file("parts")


@pytest.mark.parametrize("kind", ["m8[s]", "M8[s]"])
def test_not_a_time_is_never_a_number(kind):
    times = np.array([[1, 2, 3], [2, "NaT", 6]], kind)
    for given in (times, pd.DataFrame(times)):
        with pytest.raises((ValueError, TypeError), match="X"):
            aj.solve(given, 1.0)
    np.save("a.npy", times)
    with pytest.raises(ValueError, match="a.npy"):
        load_file("a.npy")
