"""The demos run as notebooks, draw their pictures, and give the right numbers."""

import json

import nbformat
import pytest

from benchmarks.references import REFERENCES
from scripts.notebooks import DEMOS, execute, notebook_of

NAMES = sorted(path.stem for path in DEMOS.glob("*.py"))


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return sum("image/png" in output.get("data", ()) for output in outputs)


def stored(name):
    return nbformat.read(DEMOS / f"{name}.ipynb", 4)


def variables_of(name, *names):
    notebook, values = notebook_of(name), ", ".join(names)
    last = f"import json; print(json.dumps([{values}], default=lambda x: x.to_dict()))"
    notebook.cells.append(nbformat.v4.new_code_cell(last))
    assert pictures(execute(notebook)) == pictures(stored(name))
    return json.loads(notebook.cells[-1].outputs[0].text)


def holds(result, name, true):
    G = result["quantities"][name]
    return result["converged"] and not result["warnings"] and abs(G["mean"] - true) <= G["error"]


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_notebook_is_its_script_with_pictures(name):
    sources = [[cell.source for cell in book.cells] for book in (stored(name), notebook_of(name))]
    assert sources[0] == sources[1], "run make demos"
    assert pictures(stored(name)) > 0


def test_the_square():
    paper, adaptive, cubic = variables_of("square", "paper", "adaptive", "cubic")
    true = REFERENCES["square"]["G"]
    assert holds(paper, "G", true.mean)
    assert holds(adaptive, "G", true.mean)
    G = cubic["quantities"]["G"]
    assert abs(G["mean"] - true.mean) <= G["error"] + true.uncertainty < 2e-9


def test_the_l_shape():
    result, slopes = variables_of("lshape", "result", "slopes")
    assert holds(result, "G", REFERENCES["lshape"]["G"].mean)
    assert slopes == pytest.approx({"uniform": -2 / 3, "graded": -1}, abs=0.1)


@pytest.mark.slow
def test_the_weir():
    result, even = variables_of("weir", "result", "even")
    assert holds(result, "head below the pile", 2)  # by symmetry
    # The mean flow lies between those for the harmonic and the arithmetic mean, exp(∓ 0.5 / 2).
    ratio = result["quantities"]["seepage"]["mean"] / even["quantities"]["seepage"]["mean"]
    assert 1 < ratio < 1.284


def test_the_heat_sink():
    (result,) = variables_of("heat_sink", "result")
    means = {name: G["mean"] for name, G in result["quantities"].items()}
    assert (result["converged"], result["warnings"]) == (True, [])
    assert means["heat to the air"] == pytest.approx(10, rel=1e-8)
    # That fixes the mean temperature of the 76.44 cm² in the air.
    assert means["tip temperature"] < 10 / (0.01 * 76.44) < means["chip temperature"]
    assert {index["solver"] for index in result["indices"]} == {"batched"}
