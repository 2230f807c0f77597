"""report.html, and a result in a notebook."""

import json
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from helpers import CUBE, SQUARE, hierarchy_of, torsion_problem

import mifem_dolfinx as mifem
from benchmarks.models import Exponential
from mifem_dolfinx.commands.results import _limit_warnings
from mifem_dolfinx.mesh.grids import grid_of, read_vtu
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.options import Options
from mifem_dolfinx.report.decay import decays
from mifem_dolfinx.report.flatten import sections
from mifem_dolfinx.report.page import rebuild

HOSTILE = "</title><script>alert('$\\x{{7*7}}')</script>\"&"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(source if isinstance(source, str) else source.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    problem = replace(SQUARE, name=HOSTILE, quantities={HOSTILE: SQUARE.quantities["G"]})
    with matplotlib.rc_context({"text.usetex": True}):
        return folder, mifem.estimate(problem, N=5, output=folder, fields=True)


def test_the_report_holds_all_its_pictures_and_numbers(run):
    folder, result = run
    page, G = Page(folder / "report.html"), result.quantities[HOSTILE]
    assert result.warnings == []
    assert [address[:22] for address in page.addresses] == ["data:image/png;base64,"] * 5
    numbers = [str(G).split("  ")[0], f"{G.half_width:.1e}", f"{G.truncation_bias:.1e}"]
    numbers += [f"{i.samples:,}" for i in result.indices]
    numbers += [f"{i.mean[HOSTILE]:.1e}" for i in result.indices]
    numbers.append(f"{G.variance**0.5:.3g}")
    assert [number for number in numbers if f" {number} " not in page.text] == []


def test_names_stay_text_in_the_report_and_in_a_notebook(run):
    folder, result = run
    for page, count in [(Page(folder / "report.html"), 6), (Page(result._repr_html_()), 3)]:
        assert ("script" in page.tags, page.text.count(HOSTILE)) == (False, count)


def test_the_command_rebuilds_the_same_report_without_dolfinx(run, python, tmp_path):
    folder = shutil.copytree(run[0], tmp_path / "moved")
    (folder / "report.html").unlink()
    script = """
import sys
sys.modules.update(dolfinx=None, mpi4py=None, gmsh=None)
from mifem_dolfinx.cli.main import main
sys.exit(main())
"""
    process = python("-c", script, "report", folder, DISPLAY="", MPLBACKEND="TkAgg")
    assert process.returncode == 0, process.stderr
    assert (folder / "report.html").read_bytes() == (run[0] / "report.html").read_bytes()


def test_the_fitted_rates_are_those_of_linear_elements(run):
    in_h = decays(run[1].to_dict(), HOSTILE, 2)[0]
    assert in_h.rate("mean").exponent == pytest.approx(2, abs=0.02)
    assert decays(run[1].to_dict(), HOSTILE, None)[0].rate("mean").exponent == pytest.approx(
        -1, abs=0.01
    )


@pytest.mark.parametrize(
    ("model", "share"),
    [(Exponential(length=1), 0), (Exponential(mesh_error=lambda level: 0), 1)],
    ids=["mesh", "truncation"],
)
@pytest.mark.parametrize("options", [{"N": 3}, {"rtol": 1e-2}], ids=str)
def test_the_budget_names_the_source_of_the_bias(model, share, options):
    G = mifem.estimate(model, **options).quantities["G"]
    assert G.truncation_bias / G.bias == pytest.approx(share, abs=1e-6)


def test_the_sample_is_one_that_the_coefficient_can_be(tmp_path):
    coefficient = mifem.Coefficient(mean=[["x", 0], [0, "x"]], modes=["y"], transform="exp")
    problem = torsion_problem(1, coefficient=coefficient)
    mifem.estimate(problem, level=0, terms=1, samples=1, solver="petsc", output=tmp_path)
    grid = read_vtu(tmp_path / "report-coefficient.vtu")
    (x, y, _), (A,) = grid.points[grid.cells].mean(axis=1).T, grid.in_cells.values()
    factors = (np.log(A) - x) / y
    assert factors == pytest.approx(factors[0])
    assert 0 < abs(factors[0]) < 0.5


def test_a_cut_through_a_solid_has_its_area_and_its_values():
    grid = grid_of(hierarchy_of(CUBE).mesh(1))
    weights = np.array([1, 10, 100])
    for axis, (title, triangles, values, _) in enumerate(
        sections(grid, grid.points[grid.cells] @ weights)
    ):
        assert volumes(triangles).sum() == pytest.approx(1)
        place = (values - triangles @ np.delete(weights, axis)) / weights[axis]
        assert place == pytest.approx(float(title.split()[-1]), abs=1e-3)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Exponential(directions=2, length=2), {"N": 2}),
        (Exponential(), {"rtol": 1e-2, "method": "mc"}),
        (Exponential(unit=0), {"atol": 1}),
        (Exponential(), {"level": 0, "terms": 0, "samples": 1}),
    ],
    ids=["two directions", "mc", "zero", "one sample"],
)
def test_every_kind_of_result_gets_a_page(tmp_path, model, options):
    result = mifem.estimate(model, **options, output=tmp_path)
    assert result.warnings == []
    for page in (Page(tmp_path / "report.html"), Page(result._repr_html_())):
        assert str(result.quantities["G"]).split("  ")[1] in page.text
        assert not {"nan", "None"} & set(page.text.split())


def test_a_result_from_before_reports_gets_one(tmp_path):
    stored = json.loads(
        (Path(__file__).parents[1] / "stored/format-1/square/result.json").read_text()
    )
    del stored["reused"], stored["quantities"]["G"]["extrapolated"]
    (tmp_path / "result.json").write_text(json.dumps(stored))
    assert f"{stored['quantities']['G']['bias']:.1e}" in Page(rebuild(tmp_path)).text


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("result.json", None, "no such file"),
        ("result.json", "{", "damaged"),
        ("result.json", '{"format": 1, "indices": 3}', "not a result"),
        ("result.json", '{"format": 2}', "later version"),
        ("report-problem.json", '{"format": 1}', "report-problem.json: it is damaged"),
        ("report-problem.json", '{"format": 2}', "report-problem.json: it is from a later"),
        ("fields.vtu", "<VTKFile", "fields.vtu: it is damaged"),
    ],
)
def test_a_folder_that_is_amiss_is_named_and_keeps_its_report(run, tmp_path, name, text, cause):
    folder = shutil.copytree(run[0], tmp_path / "copy")
    (folder / name).unlink()
    if text:
        (folder / name).write_text(text)
    with pytest.raises(mifem.InputError, match=cause):
        rebuild(folder)
    assert (folder / "report.html").read_bytes() == (run[0] / "report.html").read_bytes()


def test_a_folder_without_the_statement_shows_its_mesh(run, tmp_path):
    folder = shutil.copytree(run[0], tmp_path / "released")
    (folder / "report-problem.json").unlink()
    page = Page(rebuild(folder))
    assert (len(page.addresses), "Dirichlet" in page.text) == (5, False)


@pytest.mark.parametrize("limit", ["budget", "memory", "precision", "signal", "zero_mean"])
def test_a_run_that_has_not_converged_gets_one_banner(run, limit):
    zero = {"G": replace(run[1].quantities[HOSTILE], mean=0)}
    causes = _limit_warnings(limit, zero, Options())
    result = replace(run[1], converged=False, limit=limit, warnings=["another note.", *causes])
    banners = re.findall('<p class="warning">(.*?)</p>', result._repr_html_())
    assert banners == [f"<b>Not converged:</b> {' '.join(causes)}", "another note."]


def test_h_is_the_edge_of_an_equilateral_cell_in_the_unit_of_the_mesh(run):
    result = run[1].to_dict()
    cells = {index["level"]: index["cells"] for index in result["indices"]}
    h = decays(result, HOSTILE, 2, volume=4e4)[0].x
    assert [n * 3**0.5 / 4 * h[level] ** 2 for level, n in cells.items()] == pytest.approx(
        [4e4] * len(cells)
    )


def test_a_report_that_fails_does_not_cost_the_result(tmp_path):
    (tmp_path / "report.html").mkdir()
    result = mifem.estimate(Exponential(), N=0, output=tmp_path)
    assert "report.html could not be written" in str(result.warnings)
    assert json.loads((tmp_path / "result.json").read_text())["converged"]
