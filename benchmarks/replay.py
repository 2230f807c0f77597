"""A simulation of many ranks: measured chunk times, replayed in the scheduler's own order.

python -m benchmarks.replay

One run of `darcy` is recorded on one core, and also stretched to more samples on the same levels.
`Sampling` cuts and orders the chunks, and the `Dealer` moves them between ranks. A rank pays for a
level when it first meets it, the root for each merge, and all for the start and for each round.
"""

import heapq
import pickle
from collections import Counter, defaultdict
from contextlib import nullcontext
from itertools import cycle
from time import perf_counter
from types import SimpleNamespace

from threadpoolctl import threadpool_limits

from benchmarks.tools import header, in_turns, model_of, row, run
from mifem_dolfinx.estimator.adaptive import estimate_adaptively
from mifem_dolfinx.estimator.goal import Goal
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.parallel.dealing import ROOT, Deal, Dealer, Hand
from mifem_dolfinx.report.progress import NoProgress
from mifem_dolfinx.sampling.chunks import Chunks
from mifem_dolfinx.sampling.ledger import empty_ledger
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.scheduler import Scheduler

RANKS = (2, 8, 32, 128, 512, 1024)
STRETCHES = (1, 100, 10_000)
RTOL = 4e-4
# Assumed, not measured: seconds for a chunk's messages at each end, and for a round's collectives.
MESSAGES, ROUND = 1e-4, 0.2


class Round:
    """One call of `Pool.spread`, in which the root reads messages only between its tasks.

    `seconds` gives the length of a task on a rank, and the root needs `merge` for each result.
    Orders arrive at once, so no task runs twice.
    """

    def __init__(self, queues, ranks, seconds, merge=0.0):
        deal = Deal(queues, ranks, 1)
        self.dealer, self.hands = Dealer(deal), [Hand(deal, rank) for rank in range(ranks)]
        self.seconds, self.merge = seconds, merge
        self.tasks, self.openings = range(deal.end), dict(deal.openings)
        self.events = [(0.0, rank) for rank in range(ranks)]
        self.notices, self.newly_idle, self.idle = [], set(), set()
        self.runs, self.orders = [], 0  # A run is its end, its task and its rank.

    def play(self):
        """Returns the seconds until the root has merged the last result."""
        self.dealer.begin()
        self.send_orders(0.0)
        working, unmerged, merged_until, root_is_done = set(), 0, 0.0, False
        while self.events:
            now, rank = heapq.heappop(self.events)
            unmerged += rank in working
            working.discard(rank)
            if rank == ROOT or root_is_done:
                merged_until, unmerged = max(merged_until, now) + unmerged * self.merge, 0
            task = self.openings.pop(rank) if rank in self.openings else self.take(rank)
            root_is_done |= rank == ROOT and task is None
            if root_is_done:
                self.read_notices()
            self.send_orders(now)
            if task is not None:
                end = (merged_until if rank == ROOT else now) + self.seconds(task, rank)
                self.runs.append((end, task, rank))
                working.add(rank)
                heapq.heappush(self.events, (end, rank))
        return merged_until

    def take(self, rank):
        if rank == ROOT:
            self.read_notices()
            return self.dealer.take(ROOT, self.tasks)
        if (task := self.hands[rank].take(self.tasks)) is None:
            self.newly_idle.add(rank)
        else:
            self.notices.append((rank, task))
        return task

    def read_notices(self):
        for notice in self.notices:
            self.dealer.started(*notice)
        for rank in dict(self.notices).keys() - self.newly_idle:
            self.dealer.top_up(rank)
        for rank in self.newly_idle:
            self.dealer.employ(rank)
        self.idle |= self.newly_idle
        self.notices, self.newly_idle = [], set()

    def send_orders(self, now):
        for order in self.dealer.orders:
            self.hands[order.rank].obey(order)
            if order.add and order.rank in self.idle:
                self.idle.remove(order.rank)
                heapq.heappush(self.events, (now, order.rank))
        self.orders += len(self.dealer.orders)
        self.dealer.orders.clear()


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

    def seconds(task, rank):
        difference, samples = chunks[task]
        new = {solve.level for solve in difference.solves} - built[rank]
        built[rank] |= new
        setup = sum(record.setups[level] for level in new)
        return setup + len(samples) * next(times[difference]) + MESSAGES * (ranks > 1)

    for counts in record.rounds:
        counts = {difference: stretch * samples for difference, samples in counts.items()}
        chunks = Chunks(scheduler.missing(ledger, counts))
        clock += Round(chunks.queues(), ranks, seconds, merge + MESSAGES * (ranks > 1)).play()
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
