import os
import shutil
import sys
from pathlib import Path

import pytest
from cases import ROOT

nbformat = pytest.importorskip("nbformat", reason="install pyestim[test] to run the notebook")
nbclient = pytest.importorskip("nbclient", reason="install pyestim[test] to run the notebook")

NOTEBOOK = ROOT / "examples" / "from_file_to_report.ipynb"


def test_the_notebook_is_kept_without_outputs():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    assert "simulated" in notebook.cells[0].source


def test_the_notebook_goes_from_the_file_to_the_report(tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "batch_runs.csv", tmp_path)
    # The kernel is to be this Python, with the backend that a notebook has by default.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    for source in ("fit.plot.qq();", "fit.theta.tolist()"):
        notebook.cells.append(nbformat.v4.new_code_cell(source))
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}
    ).execute()

    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    pictures = [sum("image/png" in out.get("data", ()) for out in cell.outputs) for cell in cells]
    assert pictures == [int("fit.plot." in cell.source) for cell in cells]  # each shown once
    fitted = next(cell for cell in cells if "pyestim.fit(" in cell.source)
    assert "1 missing, dropped" in fitted.outputs[-1].data["text/html"]
    estimates = cells[-1].outputs[0].data["text/plain"].strip("[]").split(",")
    assert [float(value) for value in estimates] == pytest.approx([0.06, 0.025, 1, 2], rel=0.05)
    report = (tmp_path / "batch_report.html").read_text(encoding="utf-8")
    assert "A → B → C, simulated runs" in report
    assert report.count("<strong>Yes</strong>") == 3
