"""The report states the problem that was solved, and marks it on the mesh."""

import json
import shutil
from html import unescape
from io import BytesIO
from re import sub

import numpy as np
import pytest
from helpers import CUBE, hierarchy_of, problem_file, torsion_problem
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from scipy import stats

import mifem_dolfinx as mifem
from mifem_dolfinx.fem.statement import density, statement
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.mesh.grids import grid_of, read_vtu
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.problem.numbers import random_number
from mifem_dolfinx.report.axes import label_axes, page_size, stretches
from mifem_dolfinx.report.canvas import canvas
from mifem_dolfinx.report.flatten import OPPOSITE_VIEW, VIEW, first_visible, front, sections
from mifem_dolfinx.report.marks import draw_problem
from mifem_dolfinx.report.page import rebuild
from mifem_dolfinx.report.statement import KINDS, read_statement

NAME = "<b>$x^$ 砂"  # It is HTML, is no valid mathtext, and has a letter that the font lacks.
# Two layers of 1000 by 20 at map coordinates.
SECTION = f"""SetFactory("OpenCASCADE"); e = 1e-2; w = 512000; Mesh.MeshSizeMax = 40;
    Rectangle(1) = {{w, 0, 0, 1000, 20}}; Rectangle(2) = {{w, 20, 0, 1000, 20}}; Coherence;
    Physical Surface("{NAME}") = {{1}}; Physical Surface("clay") = {{2}};
    Physical Curve("west") = Curve In BoundingBox{{w - e, -e, -e, w + e, 41, e}};
    Physical Curve("east") = Curve In BoundingBox{{w + 999, -e, -e, w + 1001, 41, e}};
    Physical Curve("top") = Curve In BoundingBox{{w - e, 39, -e, w + 1001, 41, e}};
"""
PROBLEM = f"""mesh.file = "section.geo"
    random.k = {{ law = "uniform", range = [1, 2] }}
    random.K.covariance = {{ kind = "gaussian", length = [300, 20], angle = 2 }}
    random.K.transform = "exp"
    random.K.data = "holes.csv"
    coefficient.value = {{ '{NAME}' = "K", clay = [["k", 0], [0, "k / 10^2"]] }}
    equation.reaction = "1e-6 * (y < 30)"
    dirichlet.west = "1/3"
    robin = [{{ on = "east", transfer = "2*k", ambient = 5 }}]
    load = [{{ value = 1e-3, on = "top" }}, {{ value = "-k", at = [512600.5, 10] }}]
    quantities.'{NAME}'.point = [512250, 30]
    quantities.head = {{ average = "u", over = "clay" }}
    quantities.flow.flux = "west"
"""
HOLES = "x,y,value\n512100,10,4\n512800,5,0.25\n"
ONE_SOLVE = {"level": 0, "terms": 0, "samples": 1, "solver": "petsc"}


def section(folder, holes="holes.csv", name="section.toml"):
    (folder / "section.geo").write_text(SECTION, "utf-8")
    (folder / holes).write_text(HOLES)
    return problem_file(folder, PROBLEM.replace("holes.csv", holes), name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("section")
    assert mifem.estimate(section(path), **ONE_SOLVE, output=path).warnings == []
    return path


def stated(folder):
    grid = read_vtu(folder / "report-mesh.vtu")
    return grid, read_statement(folder / "report-problem.json", grid)


def stated_without_a_run(problem, folder, drawn=True):
    mesh, path = hierarchy_of(problem).mesh(0), folder / "report-problem.json"
    path.write_text(json.dumps(statement(problem, Inputs(problem, mesh), mesh if drawn else None)))
    return grid_of(mesh), read_statement(path, grid_of(mesh))


def pixels(grid, problem, colour):
    """Returns the (column, row) of the pixels of one colour in the picture."""
    image = imread(BytesIO(draw_problem(grid, problem)))[..., :3]
    return np.argwhere(np.abs(image - colour).max(axis=2) < 0.01)[:, ::-1]


def test_the_page_has_the_problem_in_the_words_of_its_user(folder):
    source = (folder / "report.html").read_text("utf-8")
    text = " ".join(unescape(sub("<[^>]*>", " ", source)).split())
    expected = [
        f"{NAME} A = K",
        "clay A = [[k, 0], [0, k / 10^2]]",
        "reaction = 1e-6 * (y < 30)",
        "D1 west u = 1/3",
        "transfer = 2*k, ambient = 5",
        "N1 top an inflow of 0.001",
        "the rest of the boundary no flux",
        "S1 (512600.5, 10) a point source of -k",
        f"Q1 {NAME} the value of u at (512250, 30)",
        "Q2 head the average of u over clay",
        "Q3 flow the outflow through west",
        "k uniform on [1, 2]",
        "M1 K lognormal",
        "Gaussian covariance: variance 1, lengths (300, 20), turned by 2°",
        "conditioned on 2 measurements from holes.csv",
        f"regions: {NAME} clay",
    ]
    assert [line for line in expected if line not in text] == []
    assert NAME not in source
    assert str(folder) not in (folder / "report-problem.json").read_text()


def test_the_marks_lie_where_the_problem_has_them(folder):
    grid, problem = stated(folder)
    sides = {mark.key: grid.points[mark.facets] for mark in problem.marks if len(mark.facets)}
    lengths = {key: volumes(edges).sum() for key, edges in sides.items()}
    assert lengths == pytest.approx({"D1": 40, "R1": 40, "N1": 1000, "Q2": 2040, "Q3": 40})
    assert (sides["D1"][..., 0].max(), sides["R1"][..., 0].min()) == (512000, 513000)
    assert problem.measured[0].values == pytest.approx([4, 0.25])
    assert problem.volume == pytest.approx(4e4)


def test_the_picture_of_a_thin_section_has_the_well_in_its_place(folder):
    grid, problem = stated(folder)
    west, east, well = (
        pixels(grid, problem, to_rgb(KINDS[kind].colour))
        for kind in ("dirichlet", "robin", "source")
    )
    left, right, x = (np.median(found[:, 0]) for found in (west, east, well))
    assert (x - left) / (right - left) == pytest.approx(0.6, abs=0.01)
    assert np.ptp(east[:, 1]) / (right - left) == pytest.approx(10 * 40 / 1000, abs=0.02)


def test_ten_thousand_measurements_are_coloured_by_value(folder):
    grid, problem = stated(folder)
    points = np.random.default_rng(0).uniform([512000, 0, 0], [513000, 40, 0], (10_000, 3))
    field = problem.measured[0]._replace(points=points, values=1.0 + (points[:, 0] > 512500))
    problem = problem._replace(inputs=(field,))
    low, high = (pixels(grid, problem, to_rgb(end))[:, 0] for end in ("#440154", "#fde725"))
    assert min(len(low), len(high)) > 5000
    assert np.percentile(low, 95) < np.percentile(high, 5)


def test_nothing_is_marked_on_another_mesh(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    shutil.copy(copy / "report-coefficient.vtu", copy / "report-mesh.vtu")
    assert stated(copy)[1].marks == []
    assert "1/3" in rebuild(copy).read_text("utf-8")


def test_a_mesh_that_is_not_drawn_still_has_its_statement(tmp_path):
    _, problem = stated_without_a_run(section(tmp_path), tmp_path, drawn=False)
    assert (problem.marks, problem.dim, len(problem.tables["quantities"])) == ([], 2, 3)


def test_a_python_function_is_said_to_be_one(tmp_path):
    def layers(x):
        return 1 + x[1]

    _, problem = stated_without_a_run(torsion_problem(layers), tmp_path)
    assert [f"{entry.words} {entry.expression}".strip() for entry in problem.entries] == [
        "−div(A∇u) = the loads",
        "A = the Python function layers",
        "u = 0",
        "a Python function",
        "a Python function",
    ]


def test_the_two_views_of_a_solid_show_each_face_once():
    grid = grid_of(hierarchy_of(CUBE).mesh(1))
    seen = [front(grid, grid.points @ view.T).facets for view in (VIEW, OPPOSITE_VIEW)]
    assert [volumes(grid.points[facets]).sum() for facets in seen] == pytest.approx([3, 3])
    assert len(np.unique(np.sort(np.concatenate(seen)), axis=0)) == sum(map(len, seen))
    below, above = np.array([[0.4, 0.45, 0], [0.4, 0.45, 1]]) @ VIEW.T
    triangles = (grid.points @ VIEW.T)[seen[0]]
    assert first_visible(triangles, np.array([below, above])) == pytest.approx(above)


def test_a_solid_shows_a_part_on_its_far_side(tmp_path):
    (tmp_path / "box.geo").write_text(
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMin = 0.5;\n'
        'Physical Surface("floor") = {5};\n'
    )
    problem = torsion_problem(1, mesh=tmp_path / "box.geo", dirichlet={"floor": 0})
    image = imread(BytesIO(draw_problem(*stated_without_a_run(problem, tmp_path))))
    is_blue = image[..., 2] > image[..., 0] + 0.2
    near, far = (half.sum() for half in np.array_split(is_blue, 2, axis=1))
    assert near == 0 < 10_000 < far


def test_a_cut_at_map_coordinates_says_where_it_is():
    grid = grid_of(hierarchy_of(CUBE).mesh(1))
    grid = grid._replace(points=100 * grid.points + [512_000, 5_400_000, 0])
    for axis in range(3):
        cut = sections(grid, grid.points[grid.cells, axis])[axis]
        assert float(cut.title.split()[-1]) == pytest.approx(cut.values.mean(), abs=0.5)


@pytest.mark.parametrize("extents", [(1000, 40), (3, 2), (40, 1000), (25_000, 18_000)], ids=str)
def test_labels_at_map_coordinates_are_whole_and_do_not_collide(extents):
    low, extents = np.array([5_400_000, 512_000]), np.array(extents)
    inches = page_size(extents, 2.5, 2.5)
    with canvas(*inches) as figure:
        figure.set_layout_engine("none")
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set(xlim=(low[0], low[0] + extents[0]), ylim=(low[1], low[1] + extents[1]))
        label_axes(axes, "xy", extents, inches)
        figure.draw_without_rendering()
        for axis in (axes.xaxis, axes.yaxis):
            labels = axis.get_ticklabels()
            assert [float(label.get_text()) for label in labels] == list(axis.get_ticklocs())
            boxes = [label.get_window_extent() for label in labels]
            assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_only_a_thin_axis_is_stretched():
    assert stretches(np.array([1000, 300, 40])).tolist() == [1, 1, 10]


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ({"law": "normal", "mean": 1e6, "std": 2}, stats.norm(1e6, 2)),
        ({"law": "triangular", "range": [1, 5], "mode": 2}, stats.triang(0.25, 1, 4)),
        ({"law": "loguniform", "range": [1e-9, 1e-5]}, stats.uniform(-21, 10)),
        (stats.gamma(3), stats.gamma(3)),
    ],
    ids=["normal", "triangular", "loguniform", "scipy"],
)
def test_the_picture_of_a_law_is_its_density(given, law):
    found = density(random_number("random.a", given))
    ends = np.log(found["ends"]) if found["logarithmic"] else found["ends"]
    true = np.diff(law.cdf(np.linspace(*ends, len(found["heights"]) + 1)))
    assert found["heights"] == pytest.approx(true / true.max(), abs=0.01)


def test_a_constant_has_no_density():
    assert density(random_number("random.a", {"law": "normal", "mean": 1, "std": 0})) is None


@pytest.mark.parametrize(
    ("names", "what"),
    [
        ({"holes": "report-problem.json"}, "a file of measurements"),
        ({"holes": "checkpoint.zip"}, "a file of measurements"),
        ({"name": "result.json"}, "the problem file"),
    ],
)
def test_no_file_of_the_problem_is_written_over(tmp_path, names, what):
    problem = section(tmp_path, **names)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(mifem.InputError, match=f"is {what}, and would be written over"):
        mifem.estimate(problem, **ONE_SOLVE, output=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
