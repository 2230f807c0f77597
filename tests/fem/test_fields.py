import signal
from contextlib import closing, contextmanager
from dataclasses import replace
from math import inf
from time import perf_counter

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from helpers import CUBE, hierarchy_of, meshed, torsion_problem

import mifem_dolfinx as mifem
from mifem_dolfinx.checkpoint import archive
from mifem_dolfinx.errors import StoppedError
from mifem_dolfinx.estimator.adaptive import estimate_adaptively
from mifem_dolfinx.estimator.goal import Goal
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.fem.fields import Fields
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.report.progress import NoProgress
from mifem_dolfinx.sampling.differences import box, mixed_difference, single_solve
from mifem_dolfinx.sampling.importance import Stretch
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling

# u = x (1 − x) / (2A) and a straight line, where A = 1 + 0.8 ω₁ + 0.2 ω₂ is constant in space.
_t = (np.arange(1000) + 0.5) / 1000 - 0.5
INVERSE = 1 / (1 + np.add.outer(0.8 * _t, 0.2 * _t))
DIFFERENCES = [mixed_difference(index, lambda truncation: truncation + 1) for index in box((1, 1))]


class Counting(FiniteElementModel):
    """Counts its solves, and gets a signal once there are `signal_at` of them."""

    solves, signal_at = 0, inf

    def evaluate(self, level, points, observer=None):
        if self.solves >= self.signal_at:
            self.signal_at = inf
            signal.raise_signal(signal.SIGUSR1)
        self.solves += len(points)
        return super().evaluate(level, points, observer)


@pytest.fixture(scope="module")
def parabola():
    problem = torsion_problem(1, 0.8, 0.2, dirichlet={"left": 0, "right": 0})
    with closing(Counting(problem, hierarchy_of(problem), "batched")) as model:
        yield model


@contextmanager
def run_on(model, stored, sampler=SAMPLERS["symmetric"], seed=0, fields=True, eager=False):
    """A run that goes on from the `stored` samples, and its fields."""
    model.solves = 0
    with Signals() as signals, Pool(MPI.COMM_SELF, signals=signals) as pool:
        sampling = Sampling(
            model, sampler, seed, pool, NoProgress(), stored.tallies, stored.choices
        )
        yield sampling, fields and Fields(model, sampling, pool, lambda _: stored.fields, eager)


def to_tolerance(model, stored, rtol, **keywords):
    """The summary and the arrays of an adaptive run, and the solves that it took."""
    with run_on(model, stored, **keywords) as (sampling, fields):
        goal = Goal(rtol, extrapolate=False)
        summary = estimate_adaptively(sampling, METHODS["mimc"], goal).summary
        counts = {difference: tally.count for difference, tally in summary.tallies.items()}
        return summary, fields and fields.of(counts).at_points, model.solves


def through_a_file(stored, folder):
    archive.write(folder / "checkpoint.zip", archive.Contents({}, stored))
    return archive.read(folder / "checkpoint.zip").plain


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
    grid = pyvista.read(tmp_path / "fields.vtu")
    x = grid.points[:, 0]
    parabola = x * (1 - x) / 2
    assert grid["mean"] == pytest.approx(5 + x + INVERSE.mean() * parabola, abs=1e-2 / 8)
    assert grid["variance"] == pytest.approx(
        INVERSE.var() * parabola**2, abs=0.05 * INVERSE.var() / 64
    )
    assert np.array_equal(grid["std"], np.sqrt(grid["variance"]))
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
    for name in ("mean_standard_error", "std_standard_error"):
        # Where u is fixed, only the root of a rounding error in the variance is left.
        assert grid[name][x == 0].min() > 1e-7 > grid[name][x == 1].max()


WIDER = Stretch(np.array([[1.0]]), np.array([2.0]), np.zeros(1), np.zeros(1))


@pytest.mark.parametrize(
    "sampler",
    [*SAMPLERS.values(), replace(SAMPLERS["symmetric"], name="weighted", stretch=WIDER)],
    ids=lambda sampler: sampler.name,
)
def test_the_standard_errors_are_the_true_errors_over_many_seeds(parabola, sampler):
    # On any mesh u = p / A, where p is the solution for A = 1. Some groups are larger than others.
    plan = dict(zip(DIFFERENCES, [128, 36, 32, 5], strict=True))
    with run_on(parabola, archive.Samples()) as (_, fields):
        p = fields.of({single_solve((1,), 0): 1}).at_points["mean"]
    exact, runs = {"mean": INVERSE.mean() * p, "std": INVERSE.std() * p}, []
    for seed in range(40):
        with run_on(parabola, archive.Samples(), sampler, seed) as (sampling, fields):
            sampling.extend(plan)
            runs.append(fields.of(plan).at_points)
    for name, values in exact.items():
        true = np.linalg.norm([run[name] - values for run in runs])
        stated = np.linalg.norm([run[f"{name}_standard_error"] for run in runs])
        # The root mean square of 40 errors scatters by 11 %, and this allows for three times that.
        assert abs(np.log(true / stated)) < 0.35


def test_a_lone_sample_has_its_own_size_as_its_error(parabola):
    with run_on(parabola, archive.Samples()) as (_, fields):
        fixed, lone = (fields.of({single_solve((1,), s): 1}).at_points for s in (0, 2))
    assert not fixed["mean_standard_error"].any()
    assert lone["mean_standard_error"] == pytest.approx(abs(lone["mean"] - fixed["mean"]))


def test_the_fields_take_no_further_solves_and_change_no_quantity(parabola, tmp_path):
    stored = archive.Samples()
    alone, _, solves = to_tolerance(parabola, archive.Samples(), 3e-3, fields=False)
    summary, arrays, solves_with_fields = to_tolerance(parabola, stored, 3e-3)
    assert (summary.mean, summary.error, solves_with_fields) == (alone.mean, alone.error, solves)
    assert max(len(account.reached) for account in stored.tallies.values()) > 1
    assert max(len(account.reached) for account in stored.fields.values()) == 1
    _, again, solves = to_tolerance(parabola, through_a_file(stored, tmp_path), 3e-3)
    np.testing.assert_equal((again, solves), (arrays, 0))


def test_a_stopped_run_has_its_fields_and_ends_with_the_same_bits(parabola, tmp_path):
    stored, plan = archive.Samples(), dict.fromkeys(DIFFERENCES, 40000)
    with run_on(parabola, archive.Samples()) as (sampling, fields):
        sampling.extend(dict.fromkeys(plan, 16))
        sampling.extend(plan)
        whole, solves = fields.of(plan).at_points, parabola.solves
    with run_on(parabola, stored) as (sampling, fields):
        sampling.extend(dict.fromkeys(plan, 16))
        parabola.signal_at = solves / 3
        with pytest.raises(StoppedError):
            sampling.extend(plan)
        counts = {difference: sampling.count(difference) for difference in plan}
        assert set(counts.values()) - {16, 40000}
        so_far = fields.of(counts, hurried=True).at_points
        assert so_far["mean"] == pytest.approx(whole["mean"], abs=1e-3)
    with run_on(parabola, through_a_file(stored, tmp_path)) as (sampling, fields):
        sampling.extend(dict.fromkeys(plan, 16))
        sampling.extend(plan)
        np.testing.assert_equal(fields.of(plan).at_points, whole)
    each = {d: sum(sampling.sampler.copies(d, solve.terms) for solve in d.solves) for d in plan}
    assert parabola.solves == sum((plan[d] - counts[d]) * each[d] for d in plan)


@pytest.mark.parametrize(
    ("earlier", "rtol"),
    [
        ([(1e-2, False)], 1e-2),
        ([(1e-2, False)], 3e-3),
        ([(3e-2, True), (1e-2, False)], 3e-3),
        ([(3e-3, True)], 1e-2),
    ],
    ids=["without fields", "and looser", "with and without", "tighter"],
)
def test_stored_samples_that_lack_their_sums_are_solved_again(parabola, earlier, rtol):
    stored, plain = archive.Samples(), archive.Samples()
    for tolerance, fields in earlier:
        to_tolerance(parabola, stored, tolerance, fields=fields)
    summary, arrays, solves = to_tolerance(parabola, stored, rtol)
    plan = {difference: tally.count for difference, tally in summary.tallies.items()}
    with run_on(parabola, plain) as (sampling, fields):
        sampling.extend(plan)
        for name, values in fields.of(plan).at_points.items():
            assert arrays[name] == pytest.approx(values, rel=1e-6, abs=1e-14)
    assert solves > 0
    assert to_tolerance(parabola, stored, rtol)[2] == 0


def test_a_budget_pays_for_the_stored_samples_before_it_ends(parabola):
    stored = archive.Samples()
    to_tolerance(parabola, stored, 1e-2, fields=False)
    with run_on(parabola, stored, eager=True) as (sampling, fields):
        goal = Goal(deadline=perf_counter() + 0.2, extrapolate=False)
        tallies = estimate_adaptively(sampling, METHODS["mimc"], goal).summary.tallies
        solves = parabola.solves
        fields.of({difference: tally.count for difference, tally in tallies.items()})
    assert parabola.solves == solves > 0


def test_a_budget_takes_no_level_whose_fields_it_could_not_pay_for(parabola):
    def finest_level(dear_from, seconds):
        with run_on(parabola, archive.Samples(), eager=True) as (sampling, _):
            sampling.fields = sampling.fields._replace(
                closing_seconds=lambda level: 1e4 * (level >= dear_from)
            )
            goal = Goal(2e-4, deadline=perf_counter() + seconds, extrapolate=False)
            outcome = estimate_adaptively(sampling, METHODS["mimc"], goal)
        return max(difference.level[0] for difference in outcome.summary.tallies)

    needed = finest_level(dear_from=inf, seconds=1e3)
    assert finest_level(dear_from=needed, seconds=2) < needed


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
