import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image

import arm_jax as aj
from arm_jax import cli
from arm_jax._commands import demo, output
from arm_jax.datasets import union_of_subspaces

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


def test_labels_go_to_standard_output_and_the_account_to_standard_error(run, data):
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


def test_names_stay_text_in_a_spreadsheet():
    risky = ["=1+1", "+1", "-A1", "@SUM(A1)", " =1", "\t=1", "007", "1e5", "3/4", "SEPT2"]
    safe = ["Anna", "12", "2.png", 'say "a,b"', "two\nlines"]
    names = [*risky, *safe, "a;=1"]
    output.write_labels(Path("out.csv"), np.zeros(len(names), int), names, None)
    with Path("out.csv").open(newline="") as file:
        written = [row["name"] for row in csv.DictReader(file)]
    assert written == [*(f"'{name}" for name in risky), *safe, "a;'=1"]


def test_an_interrupted_write_keeps_the_old_output(run, monkeypatch):
    def interrupt(path, *_):
        path.write_text("half")
        raise KeyboardInterrupt

    Path("out.csv").write_text("old")
    monkeypatch.setattr(output, "_write_table", interrupt)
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


def test_values_beyond_float32_are_explained(run):
    np.save("large.npy", np.full((4, 3), 1e200))
    assert "--float64" in run("cluster large.npy -k 2", status=1).err


def test_a_picture_of_too_many_samples_is_refused_before_the_work(run):
    np.save("long.npy", np.ones((10_001, 2)))
    assert "Drop --plot" in run("cluster long.npy -k 2 --plot out.png", status=1).err


def test_a_file_cannot_steer_the_terminal(capsys):
    output.say("a\x1b[2Jb")
    assert capsys.readouterr().err == "a\\x1b[2Jb\n"


def test_demo_prints_measured_errors_and_saves_a_picture(run, monkeypatch):
    monkeypatch.setattr(demo, "_DRAWS", 1)
    monkeypatch.setattr(demo, "_LAMS", (1e-5, 1e-2))
    rows = re.findall(r"([\d.]+) % +([\d.]+) %", run("demo").out)
    data = demo._generate(0)
    nuclear = aj.cluster(data.X, 5, preset="faces", surrogate=aj.surrogates.nuclear())
    assert len(rows) == 2
    assert float(rows[0][1]) == pytest.approx(100 * error_of(data, nuclear.labels), abs=0.06)
    assert float(rows[0][0]) < 15
    with Image.open("arm-jax-demo.png") as picture:
        assert np.asarray(picture).std() > 0


def test_help_and_version(run):
    assert all(command in run("").out for command in ("cluster", "demo", "fetch"))
    assert "--decimal" in run("cluster --help").out
    environment = os.environ | {"PYTHONPATH": str(Path(aj.__file__).parents[1])}
    command = [sys.executable, "-m", "arm_jax", "--version"]
    assert subprocess.check_output(command, text=True, env=environment) == (
        f"arm-jax {aj.__version__}\n"
    )
