"""Every notebook opens with its outputs, and runs without the benchmark data."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def has_picture(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert has_picture(notebook)

    for cell in notebook.cells:  # Further draws run the same code again.
        cell.source = re.sub(r"(?m)^draws = range\(\d+\)$", "draws = range(1)", cell.source)
    monkeypatch.delenv("ARM_JAX_DATA", raising=False)
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    client = NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}})
    # Its imitation of output widgets writes to the kernel mid-cell, and a run then can stall.
    client.widget_registry = {}
    client.execute()
    assert has_picture(notebook)
    assert [output for output in outputs(notebook) if output.output_type == "error"] == []
