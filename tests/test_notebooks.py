"""Every notebook runs, leaves nothing behind, and is committed fit to be read."""

import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Run a notebook in the empty folder ``tmp_path / "work"``, with this interpreter."""
    kernel = tmp_path / "jupyter" / "kernels" / "tested"
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "tested", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    (tmp_path / "work").mkdir()
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that figures are shown, as for a user
    resources = {"metadata": {"path": str(tmp_path / "work")}}
    return lambda notebook: NotebookClient(
        notebook, kernel_name="tested", timeout=600, resources=resources
    ).execute()


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def pictures(notebook):
    """How many each code cell shows."""
    return [
        sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in code_cells(notebook)
    ]


def test_there_are_notebooks():
    assert len(NOTEBOOKS) >= 5


@each_notebook
def test_a_notebook_runs_and_shows_its_committed_pictures(path, execute, tmp_path):
    committed = nbformat.read(path, as_version=4)
    fresh = execute(nbformat.read(path, as_version=4))
    assert pictures(fresh) == pictures(committed)
    assert not list((tmp_path / "work").iterdir())


@each_notebook
def test_a_notebook_is_committed_small_and_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stat().st_size < 200_000
    assert all(cell.execution_count for cell in code_cells(notebook))
    for output in (output for cell in code_cells(notebook) for output in cell.outputs):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert output.output_type != "error"
        assert not re.search(r"compiling|site-packages|(?<![\w.])/(tmp|home|Users)/", text)


def test_a_plot_shows_exactly_once(execute):
    sources = [
        "import spinkernel as sk\ntracked = sk.track(sk.cosy(), 5)\nsk.plot(tracked)",
        "sk.plot(tracked);",
        "figure = sk.plot(tracked)",
        "figure",
        "import matplotlib.pyplot as plt\nsk.plot(tracked, plt.subplots()[1])",
        "sk.resonance_width(sk.cosy(wf_angle=1)).plot()",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    assert pictures(execute(notebook)) == [1] * len(sources)
