import itertools
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from paper_figures import protocol, store, timing, trials
from paper_figures.__main__ import main
from paper_figures.store import Score
from paper_figures.study import Study
from paper_figures.trials import METHODS, Run

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "paper_figures" / "results"


@pytest.fixture
def run(tmp_path):
    return lambda command: main([*command.split(), "--output", str(tmp_path)])


@pytest.fixture
def drawn(monkeypatch):
    """The figures by name. They are collected here instead of being written to files."""
    figures = {}
    monkeypatch.setattr(Study, "write_figure", lambda _, name, f: figures.update({name: f}) or [])
    return figures


def test_without_data_two_figures_are_drawn_and_the_rest_say_why_not(no_data, run, drawn, capsys):
    assert run("") == 0
    assert sorted(drawn) == ["figure1", "figure5"]
    assert "Synthetic stand-in" in drawn["figure5"].get_suptitle()
    assert len(re.findall("skipped.*arm-jax fetch", capsys.readouterr().err)) == 9
    assert run("table2") == 1


def test_figures_are_saved_in_both_formats(run, tmp_path):
    assert run("figure1") == 0
    assert (tmp_path / "figure1.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "figure1.pdf").read_bytes().startswith(b"%PDF")


def test_figures_of_the_benchmarks(small_data, run, drawn, monkeypatch):
    extra = itertools.cycle([0, 1, 2])
    monkeypatch.setattr(timing, "seconds", lambda run, trial: trial.n_clusters + next(extra))
    assert run("figure2 figure3 figure4 figure5 figure6 figure7") == 0
    assert [ax.images[0].get_array().shape for ax in drawn["figure3"].axes] == [(20, 20), (40, 40)]
    X, E, XZ = (ax.images[0].get_array() for ax in drawn["figure4"].axes[:3])
    assert abs(X - E - XZ).max() < 1e-3
    assert "Yale" in drawn["figure5"].get_suptitle()
    times = drawn["figure6"].axes[0]
    assert times.lines[0].get_ydata().tolist() == [3, 4, 6, 9, 11]
    assert times.collections[0].get_segments()[0].tolist() == [[2, 2], [2, 4]]
    assert len(drawn["figure7"].axes[0].collections) == 3


def test_table2_and_figure8_are_measured(small_data, run, drawn, tmp_path, capsys):
    assert run("table2 figure8 --methods arm lrr") == 0
    rows = pd.read_csv(tmp_path / "table2.csv").set_index(["method", "clusters", "statistic"])
    for method in ("ARM", "LRR"):
        assert rows.measured[method].tolist() == [12.5, 12.5, 0, 0, 6.25, 0]
    printed = capsys.readouterr().out
    assert "| all | mean | 6.25 *(2.56)* | 6.25 *(1.48)* |" in printed
    assert "4 of 155" in printed
    assert "a sample of the trials ran (seed 0)" in printed
    assert pd.read_csv(tmp_path / "figure8.csv").mean_error.tolist() == [6.25] * 9
    assert "a sample of 4" in drawn["figure8"].axes[0].get_title()


def test_quick_mode_and_the_choice_of_trials(small_data, run, tmp_path, monkeypatch):
    monkeypatch.setattr(Run, "cluster", lambda run, trial: trial.labels)
    assert run("table1 --quick --clusters 2 10 --methods SSC --dtype float32 float64") == 0
    table = (tmp_path / "table1.md").read_text(encoding="utf-8")
    assert "| SSC, float32 | SSC, float64 |" in table
    assert re.findall(r"trials \| (\d+ of \d+)", table) == ["4 of 163", "1 of 3"]


def test_the_comparison_is_measured_and_resumes(small_data, run, drawn, tmp_path, monkeypatch):
    def outcomes(run, benchmark, pending, total):
        """Only geman is ever right, at twice or ten times the paper's lambda."""
        for trial in map(benchmark.load, pending):
            right = run.method == "geman" and run.lam in (4, 1e-4)
            yield trial, trial.labels if right else 0 * trial.labels

    monkeypatch.setattr(trials, "_outcomes", outcomes)
    assert run("comparison --quick") == 0
    text = (tmp_path / "comparison.md").read_text(encoding="utf-8")
    rows = pd.read_csv(tmp_path / "comparison.csv").set_index(["benchmark", "surrogate"])
    assert len(rows) == 24
    assert rows.difference[rows.difference != 0].index.unique("surrogate").tolist() == ["geman"]
    assert rows.loc["faces", "geman"].tolist() == [3, 1e-4, 0, 0, -50, 0]
    assert len(drawn["comparison"].axes[0].containers) == 11

    monkeypatch.delattr(trials, "_outcomes")
    assert run("comparison --saved") == 0
    assert (tmp_path / "comparison.md").read_text(encoding="utf-8") == text
    cut_short = tmp_path / "comparison/trials/faces/geman-float32-lam0.0001.csv"
    cut_short.write_text(cut_short.read_text().rstrip())
    assert run("comparison --saved") == 1


def test_mistakes_get_a_message(run, tmp_path, capsys):
    with pytest.raises(SystemExit):
        run("figure9")
    assert run("table1 figure6 figure8 comparison --saved") == 1
    (tmp_path / "file").touch()
    assert main(["figure1", "--output", str(tmp_path / "file")]) == 1
    said = capsys.readouterr().err
    assert "no item 'figure9'" in said
    assert said.count("--saved.") == 4
    assert "figure1: error" in said


@pytest.mark.parametrize(
    ("item", "page"), [("table1", "results"), ("table2", "results"), ("comparison", "comparison")]
)
def test_published_tables_follow_from_the_trials(item, page, no_data, run, drawn, tmp_path):
    for folder in ("trials", "comparison"):
        shutil.copytree(RESULTS / folder, tmp_path / folder)
    assert run(f"{item} --saved") == 0
    for name in (f"{item}.csv", f"{item}.md"):
        text = (tmp_path / name).read_text(encoding="utf-8")
        assert text == (RESULTS / name).read_text(encoding="utf-8")
    manual = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    assert " ".join(text.split()) in " ".join(manual.split())  # The manual may wrap long lines.


@pytest.mark.parametrize("method", METHODS)
def test_published_trials_are_what_the_code_gives_today(method, data_dir, tmp_path):
    protocol.load.cache_clear()
    motion, measured = protocol.load("motion"), Run("motion", method, "float64")
    published = store.read(measured.path(RESULTS), Score)
    small = [name for name, score in published.items() if score.samples <= 41]
    assert small
    assert trials.measure(measured, motion, small, tmp_path) == [published[name] for name in small]
