import csv
import gzip
import io
import re
import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import arm_jax as aj
from arm_jax import cli
from arm_jax._commands import demo, output
from arm_jax.datasets import read_file, union_of_subspaces

FIXED = "-k 3 --preset motion"


@pytest.fixture(scope="module")
def data():
    return union_of_subspaces(0)


@pytest.fixture(autouse=True)
def table(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(np.asarray(data.X).T).add_prefix("f")
    frame = frame.assign(name=[f"=é{i}" for i in range(120)], label=np.asarray(data.labels))
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        try:
            returned = cli.main(command.split())
        except SystemExit as exit:
            returned = exit.code
        captured = capsys.readouterr()
        assert returned == status, captured.err
        return captured

    return run


def error_of(data, labels):
    return float(aj.clustering_error(data.labels, np.array(labels, dtype=int)))


def test_labels_go_to_standard_output_and_the_notes_to_standard_error(run, data):
    out, err = run(f"cluster data.csv {FIXED}")
    assert error_of(data, out.splitlines()) == 0
    for fact in ["120 samples, 30 features", "'name' (text), 'label' (labels)", "labels: 0.00 %"]:
        assert fact in err


def test_true_labels_change_only_the_reported_error(run, table):
    expected = run(f"cluster data.csv {FIXED}").out
    table.loc[:11, "label"] = 1
    table.to_csv("data.csv", sep=";", decimal=",", encoding="utf-16")
    out, err = run(f"cluster data.csv {FIXED}")
    assert out == expected
    assert "labels: 10.00 %" in err
    sides = table.label, out.split()
    nmi, ari = normalized_mutual_info_score(*sides), adjusted_rand_score(*sides)
    assert f"NMI {nmi:.3f}, ARI {ari:.3f}" in err


def test_no_parameters_are_needed(run, data):
    scipy.io.savemat("data.mat", {"X": data.X, "gnd": data.labels})
    out, err = run("cluster data.mat")
    assert error_of(data, out.splitlines()) == 0
    assert "Variable: X (30 x 120)" in err


def test_options_reach_the_method(run, monkeypatch):
    def record(X, k, *, key, **settings):
        raise ValueError(f"{k} {settings} {key[None].dtype} {aj.prox_l1(X, 1.0).dtype}")

    monkeypatch.setattr(aj, "cluster", record)
    err = run("cluster data.csv -k 2 --lam 0.5 --loss l1 --float64", status=1).err
    assert re.search(r"2 \{'lam': 0.5, 'loss': 'l1'\} key.* float64", err)


def test_output_files(run, data):
    assert run(f"cluster data.csv {FIXED} -o out.csv --plot out.png").out == ""
    written = pd.read_csv("out.csv")
    assert list(written) == ["sample", "name", "cluster", "outlier_score"]
    assert error_of(data, written.cluster) == 0
    assert written.name[5] == "'=é5"
    with Image.open("out.png") as picture:
        assert np.asarray(picture).std() > 0
    for name, read in [("out.npy", np.load), ("out.txt", np.loadtxt)]:
        run(f"cluster data.csv {FIXED} -o {name}")
        np.testing.assert_array_equal(read(name), written.cluster)


def test_standard_input_to_standard_output(run, data, monkeypatch):
    packed = gzip.compress(Path("data.csv").read_bytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    out, err = run(f"cluster - {FIXED} -o -")
    assert error_of(data, out.splitlines()) == 0
    assert "Read standard input: 120 samples" in err


LAID_OUT = 'a,name,b,label,é\n{},007,{},x,{}\n{},Anna,{},y,{}\n{},"p,q",{},x,{}\n'


def transposed(text):
    lines = io.StringIO()
    csv.writer(lines, lineterminator="\n").writerows(
        zip(*csv.reader(io.StringIO(text)), strict=True)
    )
    return lines.getvalue()


@pytest.mark.parametrize("samples", ["rows", "columns"])
def test_a_matrix_is_written_in_the_layout_of_the_input(samples, capsys):
    turn = transposed if samples == "columns" else str
    values = np.array([0.5, 1.25, -3, 7, np.nan, 2.5, 4, 0.1, 9])
    Path("in.csv").write_text(turn(LAID_OUT.format(*values)), encoding="utf-8")
    read, layout = read_file("in.csv", samples=samples, missing=True)
    assert layout.feature_headings == ["a", "b", "é"]
    result = 2 * np.nan_to_num(read.X, nan=4)
    expected = turn(LAID_OUT.format(*2 * np.nan_to_num(values, nan=4))).replace("007", "'007")

    for path in [None, *map(Path, ["out.csv", "out.TSV", "out.npy"])]:
        output.write_matrix(path, result.astype(np.float32), layout)
    assert capsys.readouterr().out == Path("out.csv").read_text("utf-8-sig") == expected
    assert Path("out.TSV").read_text("utf-8").count("\t") >= 15
    np.testing.assert_array_equal(read_file("out.TSV", samples=samples)[0].X, result)
    stored = result.T if samples == "rows" else result
    np.testing.assert_array_equal(np.load("out.npy"), stored.astype(np.float32))


def test_an_array_is_written_in_the_shape_of_the_input(capsys):
    stack = np.arange(12.0).reshape(3, 2, 2)
    np.save("in.npy", stack)
    read, layout = read_file("in.npy")
    output.write_matrix(Path("out.npy"), read.X, layout)
    np.testing.assert_array_equal(np.load("out.npy"), stack)
    output.write_matrix(None, read.X, layout)
    assert capsys.readouterr().out.splitlines()[1] == "4.0,5.0,6.0,7.0"


def test_a_written_matrix_holds_no_formulas(capsys):
    read, layout = read_file("data.csv")
    output.write_matrix(None, read.X, layout)
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).name[5] == "'=é5"


def test_names_stay_text_in_a_spreadsheet():
    risky = ["=1+1", "+1", "-A1", "@SUM(A1)", " =1", "007", "1e5", "3/4", "SEPT2"]
    safe = ["Anna", "12", "2.png", 'say "a,b"', "two\nlines"]
    names = [*risky, *safe, "a;=1", "\t=1"]
    output.write_labels(Path("out.csv"), np.zeros(len(names), int), names, np.zeros(len(names)))
    with Path("out.csv").open(newline="") as file:
        written = [row["name"] for row in csv.DictReader(file)]
    assert written == [*(f"'{name}" for name in risky), *safe, "a;'=1", "'\t'=1"]


def test_an_interrupted_write_keeps_the_old_output(run, monkeypatch):
    def interrupt(cell):
        assert len(list(Path().iterdir())) == 3  # The temporary file is open.
        raise KeyboardInterrupt

    Path("out.csv").write_text("old")
    monkeypatch.setattr(
        "arm_jax._commands.table.protect", lambda cell: interrupt(cell) if "=" in cell else cell
    )
    assert "interrupted" in run(f"cluster data.csv {FIXED} -o out.csv", status=130).err
    assert Path("out.csv").read_text() == "old"
    assert sorted(file.name for file in Path().iterdir()) == ["data.csv", "out.csv"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("missing.csv -k 2", 1, "no file or folder missing.csv"),
        (". -k 2", 1, "0 images"),
        ("data.csv -k 121", 1, "more clusters than the 120 samples"),
        ("data.csv --labels kind", 1, "--labels 'kind'"),
        ("data.csv -o ./data.csv", 1, "overwrite the input"),
        ("data.csv -o nowhere/out.csv", 1, "no folder"),
        ("data.csv -o out.xlsx", 1, "must end in"),
        ("data.csv -o .", 1, "is a folder"),
        ("data.csv --plot out.doc", 1, "must end in"),
        ("data.csv -k 0", 2, "1 or more"),
        ("data.csv --lam -1", 2, "positive number"),
        ("data.csv --lam nan", 2, "positive number"),
        ("data.csv --seed 99999999999", 2, "below"),
        ("data.csv --image-size 32", 2, "WIDTHxHEIGHT"),
    ],
)
def test_a_mistake_gets_a_message_and_no_output(run, arguments, status, message):
    out, err = run(f"cluster {arguments}", status)
    assert out == ""
    assert message in err


@pytest.mark.parametrize(
    ("size", "flags", "dtype"),
    [
        (1e200, "", "float64"),
        (1e-200, "", "float64"),
        (np.float32(1e38), "", "float64"),
        (np.float32(1), "--float64", "float64"),
        (1e20, "", "float32"),
    ],
)
def test_the_precision_suits_the_values(size, flags, dtype, run, monkeypatch):
    def record(X, k, **settings):
        raise ValueError(f"computed in {jax.numpy.asarray(X).dtype}")

    monkeypatch.setattr(aj, "cluster", record)
    np.save("sized.npy", np.full((4, 3), size))
    err = run(f"cluster sized.npy -k 2 {flags}", status=1).err
    assert f"computed in {dtype}" in err
    assert ("--float64 applies" in err) == (dtype == "float64" and not flags)


def test_a_picture_of_too_many_samples_is_refused_before_the_work(run):
    np.save("long.npy", np.ones((10_001, 2)))
    assert "Drop --plot" in run("cluster long.npy -k 2 --plot out.png", status=1).err


def test_control_characters_from_a_file_are_escaped_in_messages(capsys):
    output.say("a\x1b[2Jb")
    assert capsys.readouterr().err == "a\\x1b[2Jb\n"


def test_demo_prints_measured_errors_and_saves_a_picture(run, monkeypatch):
    monkeypatch.setattr(demo, "_DRAWS", 2)
    tasks = [task._replace(lams=task.lams[3:5]) for task in demo._TASKS]
    monkeypatch.setattr(demo, "_TASKS", tasks)
    printed = run("demo").out
    rows = np.array(re.findall(r"([\d.]+) %[ *]+([\d.]+) %", printed), float)
    options = {"preset": "faces", "lam": tasks[1].lams[0], "surrogate": aj.surrogates.nuclear()}
    draws = map(demo._generate, range(2))
    nuclear = [error_of(data, aj.cluster(data.X, 5, **options).labels) for data in draws]
    assert rows.shape == (4, 2)
    assert rows[2, 1] == pytest.approx(100 * np.mean(nuclear), abs=0.06)
    assert rows[:2, 0].min() < rows[:2, 1].min() / 2
    assert printed.count("% *") == 4
    with Image.open("arm-jax-demo.png") as picture:
        assert np.asarray(picture).std() > 0


@pytest.mark.parametrize(
    ("nuclear", "winner"),
    [([8, 9, 11], "arctan"), ([1, 2, 4], "the nuclear norm"), ([3, 9, 7], "neither")],
)
def test_the_demos_verdict_follows_the_errors_at_each_best_lambda(nuclear, winner):
    errors = np.array([[[5, 6.1, 8], [50, 50, 50]], [[50, 50, 50], nuclear]])
    assert f"best, {winner} is clearly better" in demo._verdict(errors)


def test_help_and_version(run, capsys, monkeypatch):
    assert all(command in run("").out for command in ("cluster", "demo", "fetch"))
    assert "--decimal" in run("cluster --help").out
    monkeypatch.setattr(sys, "argv", ["arm-jax", "--version"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("arm_jax", run_name="__main__")
    assert capsys.readouterr().out == f"arm-jax {aj.__version__}\n"
