from dataclasses import replace

import numpy as np
import pytest
import pyvista
from helpers import CUBE, meshed, torsion_problem

import mifem_dolfinx as mifem


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"rtol": 1e-3}),
        ({}, {"N": 5}),
        ({}, {"rtol": 1e-3, "method": "mlmc"}),
        ({}, {"level": 3, "terms": 2, "samples": 4096, "sampler": "sobol"}),
        ({"refinement": "remesh"}, {"rtol": 1e-3}),
        ({"family": "dg", "degree": 2}, {"rtol": 1e-3}),
        ({"mesh": CUBE.mesh, "degree": 2}, {"rtol": 1e-4}),
    ],
    ids=["mimc", "G_N", "mlmc", "one level", "remeshed", "dg", "cube"],
)
def test_the_fields_of_a_parabola(tmp_path, changes, options):
    # u = 5 + x + x (1 − x) / (2A), where A = 1 + 0.8 ω₁ + 0.2 ω₂ is constant in space.
    problem = torsion_problem(1, 0.8, 0.2, dirichlet={"left": 5, "right": 6}, **changes)
    quantities = {"G": lambda A, u, on: (u - 5 - on.x[0]) * on.measure("domain")}
    mifem.estimate(replace(problem, quantities=quantities), **options, fields=True, output=tmp_path)
    t = (np.arange(1000) + 0.5) / 1000 - 0.5
    inverse = 1 / (1 + np.add.outer(0.8 * t, 0.2 * t))
    grid = pyvista.read(tmp_path / "fields.vtu")
    x = grid.points[:, 0]
    parabola = x * (1 - x) / 2
    assert grid["mean"] == pytest.approx(5 + x + inverse.mean() * parabola, abs=1e-2 / 8)
    assert grid["variance"] == pytest.approx(
        inverse.var() * parabola**2, abs=0.05 * inverse.var() / 64
    )
    sizes = grid.compute_cell_sizes()["Volume" if "mesh" in changes else "Area"]
    assert sizes.sum() == pytest.approx(1)
    assert sizes @ grid["probe"] == pytest.approx(1 / 8 if "mesh" in changes else 1 / 4)


@pytest.mark.parametrize("size", [0.3, 0.025], ids=["coarse", "with levels below"])
def test_the_fields_of_random_boundary_values(tmp_path, size):
    # u = g (1 − x), where g has the mean 2 and the variance 1/3.
    random, dirichlet = {"g": {"law": "uniform", "range": [1, 3]}}, {"left": "g", "right": 0}
    mesh = meshed(tmp_path, size=size)
    problem = torsion_problem(1, mesh=mesh, random=random, dirichlet=dirichlet, load=None)
    mifem.estimate(problem, rtol=1e-4, fields=True, output=tmp_path / "out")
    grid = pyvista.read(tmp_path / "out" / "fields.vtu")
    x = grid.points[:, 0]
    # The tolerance is on ∫ u, so it says nothing of single nodes beside the boundary.
    for errors in (grid["mean"] - 2 * (1 - x), grid["variance"] - (1 - x) ** 2 / 3):
        assert max(np.abs(errors[x == 0]).max(), np.sqrt(np.mean(errors**2))) < 1e-2


@pytest.mark.slow
def test_the_mean_field_integrates_to_the_quantity_on_any_number_of_ranks(cli, tmp_path):
    for ranks in (1, 2):
        assert (
            cli(f"lshape -N 3 --fields --output {ranks}", ranks=ranks, cwd=tmp_path).returncode == 0
        )
    assert (tmp_path / "1/fields.vtu").read_bytes() == (tmp_path / "2/fields.vtu").read_bytes()
    probe = pyvista.read(tmp_path / "1/fields.vtu").threshold(0.5, scalars="probe")
    G = mifem.estimate(mifem.load_problem("lshape"), N=3).quantities["G"]
    assert probe.integrate_data()["mean"].item() == pytest.approx(G.mean, rel=1e-12)


def test_fields_need_a_folder_that_can_be_written(tmp_path):
    with pytest.raises(mifem.InputError, match="--fields needs --output"):
        mifem.estimate(torsion_problem(1), fields=True)
    (tmp_path / "file").touch()
    with pytest.raises(mifem.InputError, match="cannot be written"):
        mifem.estimate(torsion_problem(1), output=tmp_path / "file" / "out")
