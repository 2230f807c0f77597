"""The demos run as notebooks, draw their pictures, and give the right numbers."""

import json
from math import hypot, sqrt

import nbformat
import pytest

import mifem_dolfinx as mifem
from benchmarks.references import REFERENCES
from scripts.notebooks import DEMOS, execute, notebook_of

NAMES = sorted(path.stem for path in DEMOS.glob("*.py"))
FLOWS = ("flow to the river", "flow to the upland")
NET_INFLOW = 5e-4 * hypot(1000, 4) - 1.2  # the mean rain on the sloping ground, less the well
# The cooler's faces in the air, in m²: its top, eight sides of fins, two of the base, and two ends.
AREA = 1e-6 * (60 * 40 + 8 * 24 * 40 + 2 * 6 * 40 + 2 * (60 * 6 + 4 * 4 * 24))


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


@pytest.mark.slow
def test_the_square():
    paper, adaptive, cubic = variables_of("square", "paper", "adaptive", "cubic")
    true = REFERENCES["square"]["G"]
    assert holds(paper, "G", true.mean)
    assert holds(adaptive, "G", true.mean)
    G = cubic["quantities"]["G"]
    assert abs(G["mean"] - true.mean) <= G["error"] + true.uncertainty < 2e-9


@pytest.mark.slow
def test_the_l_shape():
    result, slopes = variables_of("lshape", "result", "slopes")
    assert holds(result, "G", REFERENCES["lshape"]["G"].mean)
    assert slopes == pytest.approx({"uniform": -2 / 3, "graded": -1}, abs=0.1)


def means_of(result):
    return {name: G["mean"] for name, G in result["quantities"].items()}


def at_the_medians(name):
    """Solves a demo's problem once on level 0, with all inputs at their medians."""
    problem = mifem.load_problem(DEMOS / f"{name}.toml")
    result = mifem.estimate(problem, level=0, terms=0, samples=1, solver="petsc")
    assert result.warnings == []
    return means_of(result.to_dict())


def test_the_water_that_leaves_the_aquifer_is_the_rain_less_the_well():
    means = at_the_medians("aquifer")
    assert sum(means[name] for name in FLOWS) == pytest.approx(NET_INFLOW, rel=1e-7)
    assert 112 < means["head in the sand"] < means["head in the gravel"] < 115


def test_the_power_of_the_chip_reaches_the_air():
    means = at_the_medians("cooler")
    assert means["heat to the air"] == pytest.approx(30, rel=1e-7)
    # So power = film · area · (surface temperature − air), with the medians of film and air.
    film, air = 45 / sqrt(1 + 0.2**2), 40 - sqrt(25 * 17 / 2)
    assert means["surface temperature"] == pytest.approx(air + 30 / (film * AREA), rel=1e-7)
    assert means["surface temperature"] < means["chip temperature"] < means["highest temperature"]


@pytest.mark.slow
def test_the_aquifer():
    (result,) = variables_of("aquifer", "result")
    flows = [result["quantities"][name] for name in FLOWS]
    assert (result["converged"], result["warnings"]) == (True, [])
    assert abs(sum(G["mean"] for G in flows) - NET_INFLOW) <= sum(G["error"] for G in flows)


@pytest.mark.slow
def test_the_cooler():
    (result,) = variables_of("cooler", "result")
    assert holds(result, "heat to the air", 30)
    # The inputs are independent, and a lognormal h has E[1/h] = (1 + (std / mean)²) / mean.
    assert holds(result, "surface temperature", (15 + 40 + 23) / 3 + 30 / AREA * 1.04 / 45)
