"""Every notebook opens with its outputs, and runs without the benchmark data."""

import ast
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def run(source, namespace, name):
    """Run a cell as a kernel would, but in this process, so that notebooks share compiled programs.

    A number that a comment offers "for a faster run" replaces the one before it.
    """
    cell = ast.parse(re.sub(r"\d+  # For a faster run, use ", "", source))
    shown = cell.body.pop().value if isinstance(cell.body[-1], ast.Expr) else ast.Constant(None)
    exec(compile(cell, name, "exec"), namespace)
    repr(eval(compile(ast.fix_missing_locations(ast.Expression(shown)), name, "eval"), namespace))


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output for output in outputs if output.output_type == "error"] == []

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ARM_JAX_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    namespace = {"__name__": "__main__"}
    plt.close("all")
    with plt.rc_context():
        for number, cell in enumerate(cells, 1):
            run(cell.source, namespace, f"{path.name}, cell {number}")
    figures = [plt.figure(number) for number in plt.get_fignums()]
    assert figures
    for figure in figures:
        figure.draw_without_rendering()
    plt.close("all")
