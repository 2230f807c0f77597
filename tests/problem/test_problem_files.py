import json
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import problem_file

import mifem_dolfinx as mifem
from benchmarks.faults import without_clocks
from benchmarks.references import REFERENCES
from mifem_dolfinx.problem.builtin import BUILTINS, write_copy

GOOD = """
[mesh]
builtin = "square"  # größer, café
[coefficient]
mean = "1"
modes = ["0.5 * x * inside('probe')"]
[[load]]
value = "1"
[dirichlet]
left = "0"
[quantities.G]
integral = "u"
over = "probe"
"""
MODES = """modes = ["0.5 * x * inside('probe')"]"""


def quantities(problem):
    return mifem.estimate(problem, N=2).quantities


@pytest.mark.parametrize("name", BUILTINS)
def test_each_builtin_meets_its_reference(name):
    rtol = 1e-2 if name in ("darcy", "flowcell") else 3e-3
    result = mifem.estimate(mifem.load_problem(name), rtol=rtol)
    assert {index.solver for index in result.indices} == {"batched"}
    for key, (mean, uncertainty, variance) in REFERENCES[name].items():
        found = result.quantities[key]
        assert abs(found.mean - mean) - uncertainty <= found.error <= rtol * found.mean
        if variance is not None:  # no tolerance controls it
            assert found.variance == pytest.approx(variance, rel=0.2)


@pytest.mark.slow
def test_cubic_elements_reach_seven_digits():
    G = mifem.estimate(mifem.load_problem("square"), degree=3, rtol=1e-7).quantities["G"]
    mean, uncertainty, _ = REFERENCES["square"]["G"]
    assert abs(G.mean - mean) - uncertainty <= G.error <= 1e-7 * G.mean


@pytest.mark.parametrize("name", ["lshape", "cookies", "eigel"])
def test_a_copy_of_a_builtin_is_the_same_problem(tmp_path, name):
    path, _ = write_copy(name, tmp_path)
    copy, builtin = (mifem.estimate(mifem.load_problem(p), N=1).to_dict() for p in (path, name))
    assert without_clocks(copy) == without_clocks(builtin)


def test_init_mesh_and_run_from_an_empty_folder(mifem_command, tmp_path):
    assert mifem_command("init", cwd=tmp_path).returncode == 0
    (tmp_path / "plate.geo").write_text((tmp_path / "plate.geo").read_text() + "// mine\n")
    again = mifem_command("init", cwd=tmp_path)
    assert (again.returncode, "exists already" in again.stderr) == (2, True)
    assert (tmp_path / "plate.geo").read_text().endswith("// mine\n")

    levels = json.loads(mifem_command("mesh plate.toml --levels 2 --json", cwd=tmp_path).stdout)
    first, second, last = (level["cells"] for level in levels["levels"])
    assert 4 * first <= 2 * second <= last
    assert (tmp_path / "plate-levels/levels.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "plate-levels/level2.vtu").exists()

    run = mifem_command("run plate.toml --rtol 1e-2 --json --output out", cwd=tmp_path, ranks=2)
    assert json.loads(run.stdout) == json.loads((tmp_path / "out/result.json").read_text())
    assert list(json.loads(run.stdout)["quantities"]) == ["G", "centre", "outflow"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_file_in_any_encoding_is_the_same_problem(tmp_path, encoding, newline):
    plain = problem_file(tmp_path, GOOD)
    (tmp_path / "problem.toml").write_text(GOOD, encoding, newline=newline)
    assert mifem.load_problem(tmp_path / "problem.toml") == plain


def test_letter_case_and_paths_as_people_type_them(tmp_path):
    folder = tmp_path / "mes données" / "Maillages"
    _, geometry = write_copy("square", folder)
    geometry.rename(folder / "Carré 1.geo")
    text = GOOD.upper().replace('BUILTIN = "SQUARE"', r"File = 'maillages\carré 1.GEO'")
    typed = problem_file(folder.parent, text, "mon problème.TOML")
    assert quantities(typed) == quantities(problem_file(tmp_path, GOOD))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[mesh]", "[mseh]", 'mseh: there is no such key. Did you mean "mesh"'),
        ("mean =", "maen =", 'coefficient.maen: there is no such key. Did you mean "mean"'),
        ('mean = "1"', 'mean = "1"\nMean = 2', "coefficient.Mean: it is given twice"),
        ('mean = "1"', "", "coefficient.mean: it is missing"),
        ('mean = "1"', "mean = 1 + x", "it is not valid TOML.*line 5.*mean = 1 . x"),
        ('mean = "1"', "mean = true", "coefficient.mean: it must be a number or an expression"),
        ('mean = "1"', "mean = nan", "coefficient.mean: the number is not finite"),
        ('mean = "1"', 'mean = "log(x - 2)"', r"coefficient.mean: it is not finite at \("),
        ('mean = "1"', 'mean = "9**9**9**9"', "coefficient.mean: a constant .* is not finite"),
        ('mean = "1"', 'mean = "coss(x)"', 'coefficient.mean: .*Did you mean "cos"'),
        ('mean = "1"', 'mean = "0.2"', "coefficient: it can stop being positive: at .1, .* -0.05"),
        ('mean = "1"', 'mean = "0.25"', "coefficient: it can stop being positive"),
        ('mean = "1"', 'mean = "x"', r"coefficient: it can stop being positive: at \(0, "),
        ('mean = "1"', "mean = [[1, 0.5], [0, 1]]", "coefficient.mean: .* not symmetric"),
        ('mean = "1"', "mean = [[1, 0.9], [0.9, 1]]", "coefficient: .* positive definite"),
        ('mean = "1"', "mean = [[1, 0], [0]]", "coefficient.mean: a matrix is"),
        ('mean = "1"', "mean = [[1,0,0], [0,1,0], [0,0,1]]", "coefficient.mean: .* is 2 by 2"),
        (MODES, 'family = "0.01 * cos(j*x) / j"', "coefficient.family: .* does not converge"),
        (MODES, 'family = "0.1 / (k1**2 + k2**2)"', "coefficient.family: .* does not converge"),
        (MODES, 'family = "j**-0.5"\ntransform = "exp"', "coefficient.family: .* not converge"),
        (MODES, 'family = "0.2 / j**1.1"', "coefficient: it can stop being positive"),
        (MODES, 'family = "1 / (j - 3)**2"', "coefficient.family: it is not finite .* j = 3"),
        (MODES, MODES + '\nlaw = "normal"', 'coefficient: .*unbounded. Use transform = "exp"'),
        (MODES, MODES + '\nfamily = "1"', "coefficient: family and modes each give the modes"),
        (MODES, MODES + "\nterms = 2", "coefficient.terms: it must be a whole number from 0 to 1"),
        (MODES, MODES + "\nrange = [1, 0]", "coefficient.range: .*low first"),
        (MODES, MODES + '\npsi = "1/t"', "coefficient.psi: its variance is not finite"),
        (MODES, MODES + '\npsi = "log(t - 0.5)"', "coefficient.psi: it is not finite"),
        (MODES, 'modes = ["inside(\'left\')"]', r"coefficient.modes\[1\]: .*curve, not a surface"),
        (MODES, 'covariance = {kind = "matern", length = 1}', "coefficient.covariance.smoothness"),
        (MODES, 'covariance = {kind = "gausian", length = 1}', 'coefficient.cov.*mean "gaussian"'),
        ('value = "1"', 'value = "sqrt(x - 0.5)"', "load.value: it is not finite"),
        ('value = "1"', 'value = "log(-x)"\non = "top"', "load.value: it is not finite at .*, 1"),
        ('value = "1"', 'value = 1\non = "prob"', 'load.on: .*Did you mean "probe". It has: b'),
        ('left = "0"', "", "dirichlet: there is no Dirichlet boundary"),
        ('left = "0"', "probe = 0", "dirichlet.probe: .* is a surface, not a curve"),
        ('left = "0"', "left = 0\nLEFT = 1", 'dirichlet.LEFT: it is the same group as "left"'),
        ('left = "0"', 'left = "1/x"', "dirichlet.left: it is not finite"),
        ('over = "probe"', 'over = "prob"', 'quantities.G.over: the mesh has no group "prob"'),
        ('over = "probe"', "point = [0, 0]", "quantities.G: give exactly one of"),
        ('integral = "u"', 'integral = "grad(u)"', "quantities.G.integral: it is a vector"),
        ('integral = "u"', 'integral = "grad(u) + 1"', "quantities.G.integral: there is no sum"),
        ('integral = "u"', 'integral = "log(-u)"', "quantities.G: it is not finite"),
        ('over = "probe"', "[quantities.P]\npoint = [1.01, 0]", "quantities.P.point: .*outside"),
        ('over = "probe"', "[quantities.P]\npoint = [0, 0, 1]", "quantities.P.point: .*outside"),
        ('over = "probe"', '[quantities.F]\nflux = "top"', "quantities.F.flux: .*not a Dirichlet"),
        ('over = "probe"', '[quantities.F]\nflux = "left"\n[[load]]\nvalue = 1\non = "lid"',
         r"load\[2\].on: the mesh has no group .*Physical Curve"),
        ("[dirichlet]", "[Neumann]", r"Neumann: .*are a \[\[load\]\]"),
        ('value = "1"', 'value = "5 * (20 - u)"', "load.value: .*Robin"),
        ('builtin = "square"', 'file = "none.msh"', "mesh.file: .*none.msh: there is no such file"),
        ('builtin = "square"', 'builtin = "cube"\ngrade_towards = [[0,0,0]]', "mesh.grade.*remesh"),
        ("[coefficient]", "grade_towards = [[2, 2]]\n[coefficient]", "mesh.grade.*outside"),
        ("[coefficient]", "[element]\ndegree = 5\n[coefficient]", "element.degree: .*from 1 to 4"),
        ("[mesh]", "format = 2\n[mesh]", "format: 2 needs a later release"),
        pytest.param("[mesh]", "#" * 3_000_000, "it has 3.0 MB, and the limit is 2", id="size"),
        pytest.param('"1"', "[" * 9999 + "]" * 9999, "its lists .* nested too deeply", id="lists"),
        pytest.param("[mesh]", "a" + ".a" * 99_999 + "=1", "a key is nested deeper", id="keys"),
    ],
)  # fmt: skip
def test_bad_input_names_the_file_the_key_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(mifem.InputError) as caught:
        quantities(problem_file(tmp_path, GOOD.replace(old, new, 1)))
    assert re.match(f"{re.escape(str(tmp_path))}/problem.toml: {message}", str(caught.value))
    assert str(caught.value).isprintable()


@pytest.mark.slow
def test_a_bad_mesh_gets_one_message_from_several_ranks(cli, tmp_path):
    (tmp_path / "bad.geo").write_text("Point(1) = {0, 0, 0};\nLine(1) = ;\n")
    (tmp_path / "bad.toml").write_text(GOOD.replace('builtin = "square"', 'file = "bad.geo"'))
    process = cli("bad.toml", ranks=3, cwd=tmp_path)
    (message,) = process.stderr.splitlines()
    assert process.returncode == 2
    assert re.match(r"mifem: bad.toml: mesh.file: .*bad.geo: Gmsh rejects it: line 2", message)


@pytest.mark.parametrize(
    "stated",
    [
        {"mean": 1, "family": "cos(j*x) / j", "terms": 3},
        {"mean": 1, "family": "1.2 * cos(j*x) / j**2"},  # 1.2 ζ(2) / 2 = 0.987
        {"mean": 1, "modes": ["1.9 * (x < 0.5)", "1.9 * (x > 0.5)"]},
        {"mean": "(x < 0.5) + 2 * (x > 0.5)"},
        {"mean": [[1, 0], [0, 1e-4]], "modes": [[[1.9, 0], [0, 1e-4]]]},
        {"family": "cos(j*x) / j", "law": "normal", "transform": "exp"},
    ],
    ids=["cut", "close", "disjoint", "layers", "anisotropic", "squares converge"],
)
def test_a_coefficient_near_the_limits_is_accepted(tmp_path, stated):
    problem = replace(problem_file(tmp_path, GOOD), coefficient=mifem.Coefficient(**stated))
    assert 0 < quantities(problem)["G"].mean < np.inf


def test_a_load_that_can_have_no_effect_is_reported(tmp_path):
    result = mifem.estimate(problem_file(tmp_path, GOOD + '[[load]]\nvalue = 5\non = "left"'), N=2)
    assert result.warnings == ["load[2] lies on a Dirichlet boundary, where it has no effect."]
    assert result.quantities == quantities(problem_file(tmp_path, GOOD))


def test_a_correlation_length_in_another_unit_is_reported_before_the_work(tmp_path, capsys):
    covariance = mifem.Covariance(kind="gaussian", length=2e-4)
    coefficient = mifem.Coefficient(mean=0, covariance=covariance, transform="exp")
    problem = replace(problem_file(tmp_path, GOOD), coefficient=coefficient)
    (warning,) = mifem.estimate(problem, level=0, terms=1, samples=2, progress=True).warnings
    assert "unit of the mesh" in warning
    log = capsys.readouterr().err
    assert log.index(warning) < log.index("% after")
