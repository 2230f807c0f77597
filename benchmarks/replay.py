"""A simulation of many ranks: measured chunk times, replayed in the scheduler's own order.

python -m benchmarks.replay

One run of `darcy` is recorded on one core, and also stretched to more samples on the same levels.
`Sampling` cuts and orders the chunks, and `claims` gives each rank its own. A rank pays for a level
when it first meets it, the root for each merge, and all for the start and for each round.
"""

import heapq
import pickle
from collections import Counter, defaultdict
from contextlib import nullcontext
from itertools import count, cycle
from time import perf_counter
from types import SimpleNamespace

from threadpoolctl import threadpool_limits

from benchmarks.tools import header, in_turns, model_of, row, run
from mifem_dolfinx.estimator.adaptive import estimate_adaptively
from mifem_dolfinx.estimator.goal import Goal
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.parallel.claims import claims, first_claims
from mifem_dolfinx.report.progress import NoProgress
from mifem_dolfinx.sampling.chunks import Chunks
from mifem_dolfinx.sampling.ledger import empty_ledger
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.scheduler import Scheduler

RANKS = (2, 8, 32, 128, 512, 1024)
STRETCHES = (1, 100, 10_000)
RTOL = 4e-4
# Assumed, not measured: seconds to claim a chunk over a network, and for a round's collectives.
CLAIM, ROUND = 1e-4, 0.2


class Recorder(Sampling):
    """It is its own single worker."""

    size = 1

    def __init__(self, model):
        super().__init__(model, SAMPLERS["symmetric"], 0, self, NoProgress())
        self.rounds, self.per_sample, self.setups = [], defaultdict(list), Counter()
        self.busy, self.scheduler.missing = 0.0, self.missing

    def on_root(self, function):
        return function()

    def stoppable(self, patient):
        return nullcontext()

    def missing(self, ledger, counts):
        if counts:
            self.rounds.append(counts)
        stretches = Scheduler.missing(self.scheduler, ledger, counts)
        self.chunks = Chunks(stretches)
        return stretches

    def spread(self, task, queues, collect):
        start = perf_counter()
        for number in range(len(self.chunks)):
            before, drawn = self.model.setup_seconds(), task(number)
            difference, samples = self.chunks[number]
            self.setups[difference.level] += self.model.setup_seconds() - before
            self.per_sample[difference].append(drawn.tally.seconds / len(samples))
            collect(number, drawn)
        self.busy += perf_counter() - start


def simulate(record, ranks, stretch, start, planning, merge):
    """The wall time."""
    clock, built, ledger = start, [set() for _ in range(ranks)], empty_ledger()
    times = {difference: cycle(seconds) for difference, seconds in record.per_sample.items()}
    scheduler = Scheduler(record.work, SimpleNamespace(size=ranks), NoProgress())
    for counts in record.rounds:
        counts = {difference: stretch * samples for difference, samples in counts.items()}
        chunks = Chunks(scheduler.missing(ledger, counts))
        queues = chunks.queues()
        counters = [count(first) for first in first_claims(queues, ranks, 1)]
        tasks = [
            claims(queues, r, ranks, 1, lambda n, c=counters: next(c[n])) for r in range(ranks)
        ]
        free, merged, unpaid = [(clock, rank, False) for rank in range(ranks)], clock, 0.0
        while free:
            now, rank, has_result = heapq.heappop(free)
            if has_result:
                merged, unpaid = max(merged, now) + merge, unpaid + merge
                now += CLAIM * (ranks > 1)
            if rank == 0:
                now, unpaid = now + unpaid, 0.0
            if claimed := next(tasks[rank], None):
                difference, samples = chunks[claimed[1]]
                new = {solve.level for solve in difference.solves} - built[rank]
                built[rank] |= new
                now += sum(record.setups[level] for level in new)
                heapq.heappush(free, (now + len(samples) * next(times[difference]), rank, True))
            clock = max(clock, now, merged)
        clock += planning + ROUND * (ranks > 1)
        for difference, samples in counts.items():
            ledger[difference].reached[samples] = None
    return clock


def main():
    line = f"darcy --rtol {RTOL} --sampler symmetric"
    run("darcy -N 2")
    start = run("darcy -N 0")[1]
    with model_of("darcy", waves=True) as model:
        record, before = Recorder(model), perf_counter()
        estimate_adaptively(record, METHODS["mlmc"], Goal(RTOL))
        planning = (perf_counter() - before - record.busy) / len(record.rounds)
        tally = next(iter(record.tallies.values()))
        message = pickle.dumps(tally)
        merge = 2 * in_turns({"merge": lambda: tally + pickle.loads(message)})["merge"]
        header("work on one core", *(f"{ranks:,} ranks" for ranks in RANKS))
        for stretch in STRETCHES:
            one, *many = (simulate(record, n, stretch, start, planning, merge) for n in (1, *RANKS))
            shares = (one / (ranks * seconds) for ranks, seconds in zip(RANKS, many, strict=True))
            row(f"{one:,.0f} s", *(f"{share:.0%}" for share in shares))
    print(f"\n{len(record.rounds)} rounds, and {1e6 * merge:.0f} µs for a merge.")
    print(f"Measured for the first row on 2 ranks: {run(line)[1] / run(line, 2)[1] / 2:.0%}.")


if __name__ == "__main__":
    with threadpool_limits(limits=1):
        main()
