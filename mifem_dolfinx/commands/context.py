"""Opens what every command that draws samples needs: the ranks, the model and a progress line."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from mifem_dolfinx.checkpoint.archive import Samples
from mifem_dolfinx.checkpoint.coarsest import unpacked
from mifem_dolfinx.checkpoint.folder import Precedent, precedent
from mifem_dolfinx.errors import SolverError, blame
from mifem_dolfinx.estimator.admission import admit
from mifem_dolfinx.fem.fingerprint import has_waves, stored_order
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry, suitable_degree
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.mesh.geometry import Generated, Geometry
from mifem_dolfinx.options import Options
from mifem_dolfinx.parallel.launcher import world
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.problem.definition import Problem, file_details, states_degree
from mifem_dolfinx.report.progress import show_progress
from mifem_dolfinx.sampling.differences import Plan
from mifem_dolfinx.sampling.ledger import empty_ledger
from mifem_dolfinx.sampling.model import ExtendedModel, Model, extended
from mifem_dolfinx.sampling.requests import Target
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.scheduler import Progress
from mifem_dolfinx.sampling.tally import LevelChangedError
from mifem_dolfinx.sampling.work import WorkModel

# Gmsh gets so many seconds under any budget, since a short one should still give an estimate.
_LEAST_MESHING_SECONDS = 3.0
# Results that wait for the root may take half of the margin that `spare_memory` leaves. They may
# always take so many bytes, which its reserve covers.
_BACKLOG_FRACTION, _LEAST_BACKLOG_BYTES = 0.05, 5e7


@dataclass(frozen=True)
class Context:
    """A model that is ready to be sampled on a pool of ranks."""

    model: ExtendedModel
    elements: FiniteElementModel | None
    """The same model, if the context built it from a `Problem`. It has the meshes and u."""
    pool: Pool
    progress: Progress
    spare_bytes: float
    """The memory that each rank has for the levels."""
    tailored: bool
    """Whether the run chooses its own degree, meshes and weights."""
    generated: Generated | None
    """Level 0, if Gmsh has generated it for this run and no checkpoint has it yet."""

    def admit(self, plan: Plan, sampler: str) -> None:
        """Raises `InputError` if a fixed plan is too large for these ranks."""
        admit(plan, WorkModel(self.model, SAMPLERS[sampler]), self.pool.size, self.spare_bytes)

    def sampling(
        self,
        sampler: str,
        seed: int,
        stored: Samples | None = None,
        statistics: Sequence[Target] = (),
        derived: tuple[str, Model] | None = None,
    ) -> Sampling:
        """Starts a run, which goes on from the `stored` samples if it is given any.

        It may be one of a `derived` model, which comes with its purpose. Samples for statistics are
        kept apart from others, since their weights depend on the events that are asked for.
        """
        stored, (purpose, model) = stored or Samples(), derived or ("", self.model)
        if statistics:
            events = sorted({tuple(target) for target in statistics if target.kind != "std"})
            purpose = f" for the statistics {events}"
        ledger = stored.further.setdefault(purpose, empty_ledger()) if purpose else stored.tallies
        if self.tailored and self.elements:
            stored.choices["degree"] = int(self.elements.problem.degree)
        parties = model, SAMPLERS[sampler], seed, self.pool, self.progress
        return Sampling(*parties, ledger, stored.choices, statistics, purpose)


@contextmanager
def open_context(
    problem: Problem | Model,
    options: Options,
    comm: MPI.Intracomm | None,
    progress: bool,
    signals: Signals | None = None,
    loading: float = 0.0,
) -> Iterator[Context]:
    """Builds and checks the model, and frees it when the block is left. It is collective.

    A command has spent `loading` seconds of its budget before it calls this.
    """
    deadline = perf_counter() + max((options.budget or inf) - loading, _LEAST_MESHING_SECONDS)
    with ExitStack() as stack:
        pool = Pool(world() if comm is None else comm, options.ranks_per_solve, signals)
        stack.enter_context(pool)
        # More BLAS threads would fight the other ranks for cores, and change the last bits.
        stack.enter_context(threadpool_limits(limits=1))
        stack.enter_context(blame(file_details(problem).source))
        shown = stack.enter_context(show_progress(problem.name, progress and pool.rank == 0))
        model: ExtendedModel
        tailored, generated = False, None
        if isinstance(problem, Problem):
            before = Precedent()
            if options.output is not None:
                before = pool.on_root(partial(precedent, Path(options.output)))
            tailored = options.adaptive and before.may_tailor
            stored = unpacked(before.coarsest) if before.coarsest and pool.rank == 0 else None
            stoppable = partial(pool.stoppable, patient=True)
            format_1 = not before.may_tailor
            geometry = read_geometry(problem, pool, format_1, stored, deadline, stoppable)
            generated = geometry.generated
            model = elements = _open_elements(
                problem, geometry, options, before, tailored, pool, stack
            )
        else:
            model, elements = extended(problem), None
        spare_bytes = spare_memory(pool, 1e9 * (options.max_memory or inf))
        model.check_memory(spare_bytes)
        pool.backlog_bytes = max(_BACKLOG_FRACTION * spare_bytes, _LEAST_BACKLOG_BYTES)
        try:
            yield Context(model, elements, pool, shown, spare_bytes, tailored, generated)
        except LevelChangedError as error:
            raise SolverError(f"{error} Has the version of Gmsh changed?") from None


def _open_elements(
    problem: Problem,
    geometry: Geometry,
    options: Options,
    before: Precedent,
    tailored: bool,
    pool: Pool,
    stack: ExitStack,
) -> FiniteElementModel:
    if options.degree:
        problem = replace(problem, degree=options.degree)
    degree = None
    # A stored run goes on with the kind of modes, the order and the degree that it began with.
    waves = has_waves(before.identity) if before.identity else None
    order = stored_order(before.identity or {})
    if tailored:
        stored = None if states_degree(problem) else before.degree
        degree = stored or suitable_degree(problem, geometry)
    opened: list[FiniteElementModel] = []

    def build() -> None:
        with pool.stoppable(patient=True) if pool.group.size == 1 else nullcontext():
            hierarchy = build_hierarchy(problem, geometry, adapt=tailored)
            model = FiniteElementModel(
                problem, hierarchy, options.solver, options.terms, pool.group, waves, degree, order
            )
            opened.append(stack.enter_context(closing(model)))

    pool.gather(lambda: pool.group.gather(build))
    return opened[0]
