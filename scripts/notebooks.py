"""Runs the scripts in demos/, and saves each as a notebook with its pictures.

python -m scripts.notebooks [NAME ...]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import jupytext
import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

DEMOS = Path(__file__).parents[1] / "demos"
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook_of(name: str) -> nbformat.NotebookNode:
    notebook = jupytext.read(DEMOS / f"{name}.py")
    notebook.metadata = nbformat.from_dict({"kernelspec": KERNEL})
    for number, cell in enumerate(notebook.cells):
        cell.id = f"{name}-{number}"
    return notebook


def execute(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """What libraries say on standard error is about the machine, and is left out."""
    with TemporaryDirectory() as sockets:  # no port is opened
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{sockets}/kernel"}})
        NotebookClient(notebook, timeout=600, record_timing=False, config=config).execute(cwd=DEMOS)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.stem for path in DEMOS.glob("*.py")):
        nbformat.write(execute(notebook_of(name)), DEMOS / f"{name}.ipynb")
        print(f"Wrote demos/{name}.ipynb")
