"""Runs the example notebook in a real kernel, and reads what each cell shows."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_each_cell_shows_its_result_once(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    notebook = nbformat.read(ROOT / "docs/notebook.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    def shown(words, kind):
        (cell,) = (c for c in notebook.cells if c.cell_type == "code" and words in c.source)
        assert [out.text for out in cell.outputs if out.output_type == "stream"] == []
        return [out.data[kind] for out in cell.outputs if kind in out.data]

    assert len(shown("plot.figure", "image/png")) == len(shown("plot.curves", "image/png")) == 1
    assert "<table" in shown("mcq.fit(", "text/html")[0]
    assert "M/M/1_error" in shown("mcq.compare", "text/html")[0]
    progress, table = shown("run_sweep", "text/html")
    assert progress.startswith("Computed 5 of 5 points")
    assert table.count("<table") == 2
    progress, table = shown("mcq.find", "text/html")
    assert progress.startswith("Made ")
    assert "wait &lt;= 2" in table
