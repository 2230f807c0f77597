"""Named inputs, Robin sides, point sources and the further quantities, as a user states them."""

import numpy as np
import pytest
from helpers import UNIT, assert_holds, problem_file
from scipy import stats

import mifem_dolfinx as mifem

SIDES = """e = 1e-4;
    Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 9, e};
    Physical Curve("right") = Curve In BoundingBox{1 - e, -e, -e, 9, 9, e};
"""
LAYERS = f"""SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.3;
    Rectangle(1) = {{0, 0, 0, 0.5, 1}}; Rectangle(2) = {{0.5, 0, 0, 0.5, 1}}; Coherence;
    Physical Surface("brick") = {{1}}; Physical Surface("plaster") = {{2}}; {SIDES}
    Physical Curve("joint") = Curve In BoundingBox{{0.5 - e, -e, -e, 0.5 + e, 9, e}};
    Point(99) = {{0.3, 0.4, 0}}; Physical Point("well") = {{99}};
"""
WALL = """
    mesh.file = "layers.geo"
    random.q = { law = "normal", mean = 100, std = 10 }
    random.k1 = { law = "lognormal", mean = 2, std = 0.5 }
    random.k2 = { law = "uniform", range = [0.5, 1.5] }
    random.h = { law = "lognormal", mean = 10, std = 4 }
    random.air = { law = "normal", mean = 20, std = 3 }
    coefficient.value = { brick = "k1", plaster = "k2" }
    load = [{ value = 50 }, { value = "q", on = "left" }]
    robin = [{ on = "right", transfer = "h", ambient = "air" }]
    quantities.T = { average = "u", over = "left" }
"""


@pytest.fixture
def stated(tmp_path):
    (tmp_path / "layers.geo").write_text(LAYERS)
    return lambda text: problem_file(tmp_path, text)


def test_a_wall_of_two_layers_whose_five_data_are_random(stated):
    # T = air + (q + 50)/h + (q/2 + 6.25)/k1 + (q/2 + 18.75)/k2, and a lognormal number has
    # E[1/X] = (1 + (std/mean)²) / mean.
    more = 'quantities.peak.maximum = "u"\nquantities.loss.flux = "right"'
    result = mifem.estimate(stated(WALL + more), rtol=1e-3)
    T = 20 + 150 * 1.16 / 10 + 56.25 * 1.0625 / 2 + 68.75 * np.log(3)
    for name, true in {"T": T, "peak": T, "loss": 150}.items():
        assert_holds(result, true, name)
    assert (result.converged, result.warnings) == (True, [])
    assert {index.solver for index in result.indices} == {"batched"}


def test_a_run_resumes_with_its_order_and_refuses_another_law(stated, tmp_path):
    first = mifem.estimate(stated(WALL), rtol=1e-2, output=tmp_path / "out")
    again = mifem.estimate(stated(WALL), rtol=1e-2, output=tmp_path / "out", solver="petsc")
    assert again.quantities == first.quantities
    assert again.reused >= sum(index.samples for index in first.indices)
    for old, new, key in [("std = 4", "std = 5", "random.h"), ('= "air"', '= "air + 1"', "robin")]:
        with pytest.raises(mifem.InputError, match=f"they differ in {key}"):
            mifem.estimate(stated(WALL.replace(old, new)), rtol=1e-2, output=tmp_path / "out")


def test_the_nafems_benchmark_t4(tmp_path):
    (tmp_path / "plate.geo").write_text("""SetFactory("OpenCASCADE");
        Rectangle(1) = {0, 0, 0, 0.6, 1}; Mesh.MeshSizeMax = 0.2;
        Physical Curve("held") = {1}; Physical Curve("cooled") = {2, 3};
    """)
    problem = mifem.Problem(
        mesh=tmp_path / "plate.geo",
        coefficient=mifem.Coefficient(value=52),
        dirichlet={"held": 100},
        robin={"on": "cooled", "transfer": 750},
        quantities={"G": {"point": [0.6, 0.2]}},
    )
    assert_holds(mifem.estimate(problem, rtol=1e-3), 18.25376)  # published as 18.3


@pytest.mark.parametrize(("where", "r"), [('on = "well"', 0), ("at = [0.31, 0.27]", 0.1690)])
def test_a_well_in_a_disc(tmp_path, where, r):
    # By reciprocity, ∫ u is the torsion function (1 − r²) / 4A at the well. Here r is its square.
    (tmp_path / "disc.geo").write_text("""SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};
        Point(9) = {0, 0, 0}; Point{9} In Surface{1}; MeshSize{:} = 0.4;
        Physical Surface("aquifer") = {1}; Physical Point("well") = {9};
    """)
    text = f"""
        mesh.file = "disc.geo"
        coefficient = {{ mean = 1, modes = [1] }}
        load = [{{ value = -2, {where} }}]
        quantities = {{ G.integral = "u", top.maximum = "u" }}
    """
    result = mifem.estimate(problem_file(tmp_path, text), rtol=2e-3, atol=1e-4)
    assert_holds(result, -2 * np.log(3) * (1 - r) / 4)
    assert_holds(result, 0, "top")


@pytest.mark.parametrize(
    "coefficient", ['mean = "x", modes = ["x"]', 'value = "k * x"'], ids=["modes", "value"]
)
def test_a_cylinder_whose_coefficient_vanishes_on_its_axis(tmp_path, coefficient):
    text = f"""
        mesh.builtin = "square"
        random.k = {{ law = "uniform", range = [0.5, 1.5] }}
        coefficient = {{ {coefficient} }}
        load.value = "x"
        dirichlet.right = 0
        quantities = {{ G.point = [0, 0.5], Q.flux = "right" }}
    """
    result = mifem.estimate(problem_file(tmp_path, text), rtol=2e-3)
    assert_holds(result, np.log(3) / 4)
    assert_holds(result, 0.5, "Q")
    with pytest.raises(mifem.InputError, match="on a Dirichlet boundary"):
        mifem.estimate(problem_file(tmp_path, text.replace("dirichlet.right", "dirichlet.all")))


def test_a_reaction_needs_no_boundary_condition_and_takes_a_law_of_scipy(tmp_path):
    (tmp_path / "square.geo").write_text(UNIT)
    problem = mifem.Problem(
        mesh=tmp_path / "square.geo",
        random={"c": stats.gamma(9)},
        coefficient=mifem.Coefficient(mean=1),
        reaction="c",
        load={"value": "2 * x"},
        dirichlet={},
        quantities={"G": {"average": "u"}},
    )
    assert_holds(mifem.estimate(problem, rtol=1e-3), 1 / 8)  # ∫ c u = ∫ f, and E[1/c] = 1/8


FIELD = 'covariance = { kind = "exponential", length = 1 }'
AT_THE_WELL = 'load = [{ value = "q", on = "well" }]\nquantities.P'
LOADS = 'load = [{ value = 50 }, { value = "q", on = "left" }]'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"k1", plaster', '"k3", plaster', 'value.brick: there is no name "k3"'),
        ("random.air", "random.x", "random.x: this name is reserved"),
        ("random.air", "random.Exp", "random.Exp: this name is reserved"),
        ("random.air", 'random."my air"', "is no name"),
        ("random.air", "random.h", "not valid TOML.*random.h"),
        ("std = 4", "std = -4", "random.h.std: it must be positive"),
        ("mean = 10,", "mean = -10,", "random.h.mean: it must be positive"),
        ("[0.5, 1.5]", "[1.5, 0.5]", r"random.k2.range: it must be \[low, high\]"),
        ('"uniform"', '"triangular", mode = 7', "random.k2.mode: 7 lies outside"),
        ('"uniform", range = [0.5', '"loguniform", range = [0', "random.k2.range: a loguniform"),
        ("std = 10", "std = 10, range = [900, 901]", "random.q.range: .* no probability"),
        (', plaster = "k2"', "", 'coefficient.value: the region "plaster" has no value'),
        ('"k2" }', '"k2", all = 1 }', 'value.all: it overlaps "plaster"'),
        ('"lognormal", mean = 2,', '"normal", mean = 200,', "value.brick: it can stop being pos"),
        ("[0.5, 1.5]", "[0, 1.5]", "value.plaster: it can stop being positive.* k2 = 0"),
        ('"k2" }', '"k2 - k1 / 100" }', "value.plaster: it can stop being positive"),
        ('"k2" }', '[[1, "k2"], ["k2", 1]] }', "it can stop being positive definite"),
        ('"k2" }', '[[9, "k2"], [0, 9]] }', "value.plaster: the matrix is not symmetric"),
        ('law = "lognormal", mean = 2, std = 0.5', f"mean = 9, {FIELD}", "can stop being pos"),
        ('law = "lognormal", mean = 2, std = 0.5', FIELD.replace("exp", ""), "k1.covariance.kind"),
        ('"lognormal", mean = 10,', '"normal", mean = 100,', "robin.transfer: it has to be pos"),
        ('transfer = "h"', 'transfer = "k2 - 0.5"', "robin.transfer: it has to be positive"),
        ('transfer = "h"', "transfer = 0", "no Dirichlet boundary, no transfer and no reaction"),
        ('on = "right"', 'on = "joint"', "robin.on: .* lies inside the mesh"),
        ("mesh.file", 'equation.reaction = "air"\nmesh.file', "equation.reaction: it has to be"),
        ("value = 50", 'value = "1 / air"', r"load\[1\].value: it is not always finite"),
        ("value = 50", "value = 1, at = [2, 0]", r"load\[1\].at: \(2, 0\) lies outside the mesh"),
        (LOADS, AT_THE_WELL + ".point = [0.3, 0.4]", "quantities.P: u is infinite at the point"),
        (LOADS, AT_THE_WELL + '.maximum = "u"', "quantities.P: the maximum is infinite"),
        (LOADS, AT_THE_WELL + '.integral = "dot(grad(u), grad(u))"', "a square of ∇u is infinite"),
        ('average = "u"', 'maximum = "A"', "the maximum of A or of a gradient need not converge"),
        ('average = "u", over = "left"', 'flux = "left"', "not a Dirichlet part or a Robin part"),
    ],
)  # fmt: skip
def test_what_is_not_defined_is_refused_with_its_key(stated, old, new, message):
    assert WALL.count(old) == 1
    with pytest.raises(mifem.InputError, match=message):
        mifem.estimate(stated(WALL.replace(old, new)), level=0, terms=0, samples=1)


def test_a_maximum_away_from_a_source_and_a_reaction_in_one_region_are_defined(stated):
    more = """.maximum = "u"
        quantities.P.over = "plaster"
        equation.reaction = "k2 * inside('brick')"
    """
    result = mifem.estimate(stated(WALL.replace(LOADS, AT_THE_WELL + more)), rtol=0.05)
    assert result.converged
    assert 0 < result.quantities["P"].mean < 200
