"""Reading each format. Most files in cases/ hold the 60 x 12 table of clean.csv in some form."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from arm_jax.datasets import load_file

CASES = Path(__file__).with_name("cases")
CLEAN = np.loadtxt(CASES / "clean.csv", delimiter=",", skiprows=1).T
TRUTH = np.loadtxt(CASES / "truth.txt")
SAME_AS_CLEAN = ["clean.csv", "id_patientno.csv", "coordinate.mtx", "rows.libsvm"] + [
    f"table.{suffix}" for suffix in ("csv.gz", "xlsx", "parquet", "h5")
]
ROWS = np.array([[0.5, -1.25, 3], [2.5, 0.75, 34], [-1.5, 2.25, 5.6], [3, -0.5, 7.8]])
FRAME = pd.DataFrame(ROWS, columns=list("abc"))


@pytest.fixture(autouse=True)
def in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(contents, name="data", **options):
    Path(name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return load_file(name, **options)


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_every_format_gives_the_same_samples(name):
    data = load_file(CASES / name)
    np.testing.assert_allclose(data.X, CLEAN, rtol=1e-15)
    np.testing.assert_array_equal(data.labels, TRUTH if name == "rows.libsvm" else None)


def test_readings_below_a_limit_are_named_even_with_missing():
    for missing in (False, True):
        with pytest.raises(ValueError, match=r"line 2, column 3 \('m3'\): '<LOD'") as error:
            load_file(CASES / "below_limit.csv", missing=missing)
        assert "--missing" not in str(error.value)


def test_gaps_need_missing():
    with pytest.raises(ValueError, match="line 2, column 1.*--missing"):
        load_file(CASES / "gaps.csv")
    expected = pd.read_csv(CASES / "gaps.csv").to_numpy().T
    np.testing.assert_array_equal(load_file(CASES / "gaps.csv", missing=True).X, expected)


WRITERS = {
    "csv": lambda name, rows: pd.DataFrame(rows).add_prefix("f").to_csv(name, index=False),
    "xlsx": lambda name, rows: pd.DataFrame(rows).add_prefix("f").to_excel(name, index=False),
    "parquet": lambda name, rows: pd.DataFrame(rows).add_prefix("f").to_parquet(name),
    "npy": np.save,
    "npz": np.savez,
    "sparse.npz": lambda name, rows: scipy.sparse.save_npz(name, scipy.sparse.coo_array(rows)),
    "mat": lambda name, rows: scipy.io.savemat(name, {"X": rows}),
    "v4.mat": lambda name, rows: scipy.io.savemat(name, {"X": rows}, format="4"),
    "h5": lambda name, rows: write_hdf5(name, {"X": rows}),
    "mtx": scipy.io.mmwrite,
    "svm": lambda name, rows: Path(name).write_text(
        "".join("1 1:{} 2:{} 3:{}\n".format(*row) for row in rows)
    ),
}


def write_hdf5(name, arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


def saved(suffix, rows=ROWS):
    WRITERS[suffix](f"saved.{suffix}", rows)
    return Path(f"saved.{suffix}").read_bytes()


@pytest.mark.parametrize("suffix", WRITERS)
def test_any_format_can_be_compressed_or_piped(suffix, monkeypatch):
    contents = saved(suffix)
    for pack in (bytes, gzip.compress, bz2.compress, lzma.compress):
        np.testing.assert_array_equal(read(pack(contents)).X, ROWS.T)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(contents)))
    np.testing.assert_array_equal(load_file("-").X, ROWS.T)
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(gzip.compress(contents))
    with os.fdopen(reading):
        np.testing.assert_array_equal(load_file(f"/dev/fd/{reading}").X, ROWS.T)


@pytest.mark.parametrize("suffix", WRITERS)
def test_missing_admits_gaps_in_any_format_but_no_infinity(suffix):
    gaps = np.where(ROWS == 0.75, np.nan, ROWS)
    with pytest.raises(ValueError, match="--missing"):
        read(saved(suffix, gaps))
    np.testing.assert_array_equal(read(saved(suffix, gaps), missing=True).X, gaps.T)
    with pytest.raises(ValueError, match="inf"):
        read(saved(suffix, np.where(ROWS == 34, np.inf, gaps)), missing=True)


@pytest.mark.parametrize("name", ["coordinate.mtx", *SAME_AS_CLEAN[-4:]])
def test_a_truncated_file_is_explained(name):
    with pytest.raises(ValueError, match=f"{name} cannot be read"):
        read((CASES / name).read_bytes()[:1500], name)


@pytest.mark.parametrize(
    ("suffix", "module"), [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet")]
)
def test_a_missing_library_names_its_extra(suffix, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"arm-jax\[{suffix}\]"):
        load_file(CASES / f"table.{suffix}")


def test_an_archive_of_files_is_refused():
    with zipfile.ZipFile("data.zip", "w") as archive:
        archive.write(CASES / "clean.csv", "clean.csv")
    with pytest.raises(ValueError, match="Unpack"):
        load_file("data.zip")


@pytest.mark.parametrize(
    ("body", "rows"),
    [
        ("array real general\n% note\n2 3\n1\n2\n3\n4\n5\n6", [[1, 3, 5], [2, 4, 6]]),
        ("coordinate integer symmetric\n2 2 2\n1 1 4\n2 1 7\n", [[4, 7], [7, 0]]),
        ("coordinate pattern general\n2 3 2\n1 3\n2 1\n", [[0, 0, 1], [1, 0, 0]]),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_matrix_market(body, rows, encoding):
    assert read(f"%%MatrixMarket matrix {body}".encode(encoding)).X.T.tolist() == rows


@pytest.mark.parametrize(("field", "value"), [("real", "0,5"), ("real", "1D2"), ("integer", "1.5")])
def test_a_matrix_market_number_is_never_read_in_part(field, value):
    with pytest.raises(ValueError, match="(?i)line 4"):
        read(f"%%MatrixMarket matrix array {field} general\n2 2\n1\n{value}\n3\n4\n")


@pytest.mark.parametrize(
    "text",
    [
        "+1 1:.5 3:2\n-1 2:4\n-1\n",
        "1 0:.5 2:2\r\n0 1:4\r\n0 0:0\r\n",
        "# made, by hand\n2 qid:1 1:.5 3:2 # first one\n1 qid:1 2:4\n\n1 qid:2 1:0",
    ],
)
def test_libsvm(text):
    data = read(text)
    assert data.X.T.tolist() == [[0.5, 0, 2], [0, 4, 0], [0, 0, 0]]
    assert data.labels.tolist() == [1, 0, 0]


def test_libsvm_targets_that_are_no_classes():
    assert read("0.3 1:1 2:2\n1.7 1:3\n").labels is None
    with pytest.raises(ValueError, match="one numeric label"):
        read("1,2 1:1 2:2\n1 1:3\n")


def test_hdf5_groups():
    words = np.array(list("abab"), dtype=h5py.string_dtype())
    write_hdf5("one.h5", {"run/X": ROWS.T, "run/labels": words, "version": 2})
    data = load_file("one.h5")
    assert (data.X.tolist(), data.labels.tolist()) == (ROWS.T.tolist(), [0, 1, 0, 1])
    arrays = {"a/X": -ROWS, "a/y": [0, 1, 0, 1], "b/X": ROWS, "b/y": [0, 0, 1, 1]}
    write_hdf5("two.h5", arrays)
    with pytest.raises(ValueError, match=r"--variable.*a/X \(4 x 3\), b/X"):
        load_file("two.h5")
    for variable in ("b/X", "/b/X"):
        data = load_file("two.h5", variable=variable)
        assert (data.X.tolist(), data.labels.tolist()) == (ROWS.T.tolist(), [0, 0, 1, 1])


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_sparse_matrix_in_hdf5(form):
    matrix = scipy.sparse.coo_array(ROWS[:3]).asformat(form)
    with h5py.File("data.h5ad", "w") as file:
        file.update({f"X/{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")})
        file["X"].attrs.update({"shape": matrix.shape, "encoding-type": f"{form}_matrix"})
    np.testing.assert_array_equal(load_file("data.h5ad").X, ROWS[:3].T)


def test_parquet_index_categories_and_dates():
    frame = FRAME.astype("float32").assign(
        kind=pd.Categorical(list("xyxy")),
        batch=pd.Categorical([7, 7, 9, 8]),
        day=pd.date_range("2024-01-01", periods=4),
    )
    frame.set_axis([0.5, 9, 2, 4]).to_parquet("data.parquet")
    data = load_file("data.parquet", ignore="day")
    np.testing.assert_array_equal(data.X, ROWS.T.astype(np.float32))
    assert (data.names, data.labels.tolist()) == (["0.5", "9.0", "2.0", "4.0"], [0, 1, 0, 1])
    assert len(load_file("data.parquet").X) == 3


def test_parquet_nulls_vectors_and_samples_in_columns():
    FRAME.assign(n=pd.array([1, None, 1, 5], "Int64")).to_parquet("nulls.parquet")
    np.testing.assert_array_equal(load_file("nulls.parquet", missing=True).X[3], [1, np.nan, 1, 5])
    pd.DataFrame({"embedding": list(ROWS)}).to_parquet("vectors.parquet")
    np.testing.assert_array_equal(load_file("vectors.parquet").X, ROWS.T)
    FRAME.set_axis(list("wxyz")).to_parquet("genes.parquet")
    data = load_file("genes.parquet", samples="columns")
    assert (data.X.tolist(), data.names) == (ROWS.tolist(), list("abc"))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def test_a_sheet_with_a_title_a_margin_dates_and_a_total():
    days = [datetime.date(2024, 1, day) for day in (1, 2, 5, 9)]
    body = [[None, day, *row] for day, row in zip(days, ROWS.tolist(), strict=True)]
    rows = [["Results of 2024"], [], [None, "day", *"abc"], *body, [None, "Total", "=SUM(C4:C7)"]]
    data = load_file(workbook(About=[["Version", 2], ["Runs", 4]], Data=rows))
    np.testing.assert_array_equal(data.X, ROWS.T)
    assert data.names[2] == "2024-01-05"
    assert "Sheet: 'Data'; set aside: 'About'." in data.notes


def test_several_sheets_need_a_choice():
    book = workbook(May=(-ROWS).tolist(), June=ROWS.tolist())
    with pytest.raises(ValueError, match="--variable NAME from: 'May', 'June'"):
        load_file(book)
    with pytest.raises(ValueError, match="sheet 'July'"):
        load_file(book, variable="July")
    np.testing.assert_array_equal(load_file(book, variable="June").X, ROWS.T)


def test_formulas_are_read_by_their_stored_results():
    book = workbook(Data=[list("abcd"), *([*row, "=1+1"] for row in ROWS.tolist())])
    with pytest.raises(ValueError, match="sheet 'Data', row 2, column 4.*no stored result"):
        load_file(book, missing=True)
    with zipfile.ZipFile(book) as old, zipfile.ZipFile("computed.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f>(<v ?/>|<v></v>)", b"</f><v>2</v>", old.read(name)))
    assert load_file("computed.xlsx").X[3].tolist() == [2] * 4
