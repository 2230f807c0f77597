"""Draws the samples of many differences, and keeps their sums."""

from collections.abc import Callable, Iterable
from math import inf
from time import perf_counter

from numpy.random import SeedSequence

from mifem_dolfinx.errors import OutOfTimeError, StoppedError
from mifem_dolfinx.sampling.chunks import Chunk
from mifem_dolfinx.sampling.differences import Difference, Plan
from mifem_dolfinx.sampling.draw import draw
from mifem_dolfinx.sampling.ledger import Ledger, Sum, empty_ledger
from mifem_dolfinx.sampling.model import Model, extended
from mifem_dolfinx.sampling.samplers import Sampler
from mifem_dolfinx.sampling.scheduler import Progress, Scheduler, Workers
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.sampling.work import WorkModel


class Sampling:
    """The tallies of one run so far. They depend on the seed and the counts, never on the workers.

    The methods that draw or look up samples are collective.
    """

    def __init__(
        self,
        model: Model,
        sampler: Sampler,
        seed: int,
        workers: Workers,
        progress: Progress,
        ledger: Ledger[Tally] | None = None,
    ) -> None:
        """Starts a run, which goes on from the root's `ledger` if an earlier one has left that."""
        self.model, self.seed = extended(model), seed
        self.sampler = sampler.for_many_terms() if self.model.diagonal else sampler
        self.workers, self.progress = workers, progress
        self.work = WorkModel(self.model, self.sampler)
        self.scheduler = Scheduler(self.work, workers, progress)
        self.tallies: dict[Difference, Tally] = {}
        self.reused = 0
        """The number of samples that were found in the ledger."""
        self._ledger: Ledger[Tally] = empty_ledger() if ledger is None else ledger
        # What a sampler has to load is set-up, and must not pass for the speed of its samples.
        sampler.points(SeedSequence(seed), range(2 * sampler.replicates), 1)

    def modelled_seconds(self) -> float:
        """Returns the time that all the work so far takes one rank, by the work model."""
        return self.modelled_sample_seconds() + self.work.setup_cost(self.tallies)

    def modelled_sample_seconds(self) -> float:
        """Returns the part of `modelled_seconds` that is not set-up."""
        return sum(tally.count * self.work.cost(d) for d, tally in self.tallies.items())

    def count(self, difference: Difference) -> int:
        """Returns the number of samples that a difference has."""
        return self.tallies[difference].count if difference in self.tallies else 0

    def stored(self) -> dict[Difference, list[int]]:
        """Returns for each difference the counts that the ledger can give without drawing."""
        return self.workers.on_root(lambda: {d: sorted(a.reached) for d, a in self._ledger.items()})

    def extend(self, counts: Plan, seconds: float = inf) -> None:
        """Brings each difference up to its count, keeping the samples that it has.

        If a signal stops it, or the `seconds` run out, `tallies` has what was drawn until then.
        """
        deadline = perf_counter() + seconds
        wanted = {d: count for d, count in counts.items() if count > self.count(d)}

        def tally(chunk: Chunk) -> Tally:
            # A rank must not leave its group alone with a split level.
            if perf_counter() > deadline and not self.model.is_split(chunk.difference.level):
                raise OutOfTimeError
            return draw(self.model, self.sampler, self.seed, *chunk)

        stretches = self.workers.on_root(lambda: self.scheduler.missing(self._ledger, wanted))
        self.reused += sum(count - self.count(d) for d, count in wanted.items())
        self.reused -= sum(len(stretch.samples) for stretch in stretches)
        try:
            self.scheduler.run(self._ledger, stretches, tally, first_round=not self.tallies)
        except (StoppedError, OutOfTimeError):
            self._share_totals(wanted)
            raise
        self._share_totals(wanted)

    def fill[T: Sum](self, ledger: Ledger[T], counts: Plan, sum_of: Callable[[Chunk], T]) -> None:
        """Brings another ledger of the root's up to the counts, with sums of another kind."""
        stretches = self.workers.on_root(lambda: self.scheduler.missing(ledger, counts))
        self.scheduler.run(ledger, stretches, sum_of, first_round=not self.tallies)

    def _share_totals(self, differences: Iterable[Difference]) -> None:
        totals = self.workers.on_root(lambda: {d: self._ledger[d].total for d in differences})
        self.tallies |= {d: tally for d, tally in totals.items() if tally is not None}
