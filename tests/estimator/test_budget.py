"""What keeps a run within its budget. `benchmarks/budget.py` has the clock."""

import meshio
import pytest
from helpers import sampling_of

import mifem_dolfinx as mifem
from benchmarks.models import Exponential
from mifem_dolfinx.errors import OutOfTimeError
from mifem_dolfinx.sampling.differences import single_solve


def test_a_round_that_runs_out_of_time_keeps_the_earlier_samples():
    difference = single_solve((0,), 2)
    with sampling_of(Exponential(), "plain") as sampling:
        sampling.extend({difference: 64})
        with pytest.raises(OutOfTimeError):
            sampling.extend({difference: 10**9}, seconds=-1)
    assert sampling.count(difference) == 64


def test_a_short_budget_does_not_start_with_a_dear_end_of_the_expansion():
    class Dear(Exponential):
        def omitted(self, terms):
            return 1 / (1 + terms) ** 3

        def unresolved(self, level, terms):
            return 0

        known_ratio = unresolved

        def cheap_end(self, terms):
            return 0

        def setup_cost(self, level, terms):
            return 1e3 * (terms > 1000)

    model = Dear(length=3000)
    model.outlook = model
    for budget, reaches_the_end in ((None, True), (0.5, False)):
        result = mifem.estimate(model, rtol=1e-2, budget=budget)
        assert (max(index.terms for index in result.indices) == 3000) == reaches_the_end


@pytest.mark.parametrize("rtol", [None, 1e-9])
def test_the_fields_of_a_budget_belong_to_its_samples(tmp_path, rtol):
    problem = mifem.load_problem("darcy")
    result = mifem.estimate(problem, budget=2, rtol=rtol, fields=True, output=tmp_path)
    assert result.limit == (rtol and "budget")
    # G is the integral of u over the probe, which the mean field has to repeat.
    grid = meshio.read(tmp_path / "fields.vtu")
    cells, inside = grid.cells[0].data, grid.cell_data["probe"][0] == 1
    integral = grid.point_data["mean"][cells[inside]].mean() / 4
    assert integral == pytest.approx(result.quantities["G"].mean, rel=1e-9)
