"""Decides which rank runs which task. It has no MPI, so that a simulation can follow the same rule.

The tasks of each queue are dealt in turn to the ranks other than the root, by a rule that every
rank can compute. So no rank has to ask for work, and none depends on the root being free to answer.

The ranks tell the root which tasks they start. From that, the root moves waiting tasks away from
the ranks that are behind: to itself, to ranks that are ahead, and to idle ones. It moves the oldest
first, because results are merged in the order of the tasks and take memory until their turn comes.
A move may reach a rank just after it has started the task, which then runs twice.
"""

from bisect import bisect_right
from collections import Counter, OrderedDict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from mifem_dolfinx.sampling.chunks import GROUPS, Queue

ROOT = 0
# A task is overdue once a rank is so many turns of the deal past it. Ranks of equal speed are up to
# one turn apart, and a move between those would gain nothing and risk a duplicate.
_LAG = 2
# A rank holds at most so many moved tasks. One more than it needs next lasts it through a task of
# the root, and further ones would only become overdue again.
_MOST_MOVED = 2


class Order(NamedTuple):
    """The root's instruction to a rank to add a task to its hand, or to drop it."""

    rank: int
    task: int
    add: bool


class Deal:
    """The first assignment of tasks to ranks, which is the same wherever it is computed.

    A queue with a limit on its workers gets the last so many ranks, so the same ones build the
    large levels in every round, and the root, which merges the results, is spared. The tasks of
    groups come before all others, and go to the first rank of each group. Tasks count from 0.
    """

    def __init__(self, queues: Sequence[Queue], ranks: int, group_size: int) -> None:
        self.queues, self.ranks = [queue for queue in queues if queue.tasks], ranks
        self.takers = [_takers(queue, ranks, group_size) for queue in self.queues]
        """For each queue, the ranks that may run its tasks."""
        self.owners = [
            takers[:-1] if ROOT in takers and len(takers) > 1 else takers for takers in self.takers
        ]
        """For each queue, the ranks to which its tasks are dealt."""
        self.end = self.queues[-1].tasks.stop if self.queues else 0
        self.end_of_groups = max(
            (queue.tasks.stop for queue in self.queues if queue.max_workers == GROUPS), default=0
        )
        """The tasks below this number are run by groups."""
        first_turn = zip(self.takers[0], self.queues[0].tasks, strict=False) if self.end else ()
        self.openings = dict(first_turn)
        """The task with which a rank begins, for those that have one in the first queue."""
        self._starts = [queue.tasks.start for queue in self.queues]

    def queue_of(self, task: int) -> int:
        """Returns the number of the queue that holds a task."""
        return bisect_right(self._starts, task) - 1

    def owner(self, task: int) -> int:
        """Returns the rank to which a task is dealt, unless it is an opening."""
        queue = self.queue_of(task)
        return self.owners[queue][(task - self._starts[queue]) % len(self.owners[queue])]

    def dealt(self, rank: int) -> Iterator[int]:
        """Returns the tasks that are dealt to a rank, in order, without the openings."""
        shares = (
            queue.tasks[owners.index(rank) :: len(owners)]
            for queue, owners in zip(self.queues, self.owners, strict=True)
            if rank in owners
        )
        return (task for task in chain.from_iterable(shares) if task >= len(self.openings))


def _takers(queue: Queue, ranks: int, group_size: int) -> range:
    """Returns the ranks that may run the tasks of a queue, from the last to the first."""
    if queue.max_workers == GROUPS:
        return range(ranks - group_size, -1, -group_size)
    return range(ranks - 1, -1, -1)[: int(min(queue.max_workers, ranks))]


class Hand:
    """The waiting tasks of a rank other than the root, as that rank knows them."""

    def __init__(self, deal: Deal, rank: int) -> None:
        self._dealt, self._end = deal.dealt(rank), deal.end
        self._next_dealt = next(self._dealt, deal.end)
        self._added, self._dropped = set[int](), set[int]()

    def obey(self, order: Order) -> None:
        """Adds or drops a task."""
        if order.add:
            self._added.add(order.task)
        elif order.task in self._added:
            self._added.remove(order.task)
        else:
            self._dropped.add(order.task)

    def take(self, among: range) -> int | None:
        """Removes and returns the first waiting task `among` these, if there is one."""
        while self._next_dealt in self._dropped:
            self._dropped.remove(self._next_dealt)
            self._next_dealt = next(self._dealt, self._end)
        candidates = (task for task in (self._next_dealt, *self._added) if task in among)
        task = min(candidates, default=None)
        if task == self._next_dealt:
            self._dropped.add(self._next_dealt)
        self._added.discard(task)
        return task


class Dealer:
    """The root's record of the waiting tasks, and its rule for moving them.

    Each call takes a constant time on average, whatever the number of ranks. The moves that it
    decides are appended to `orders`, which the caller has to deliver in that sequence.
    """

    def __init__(self, deal: Deal) -> None:
        self.orders: list[Order] = []
        self._deal = deal
        self._as_dealt = bytearray([True]) * deal.end
        """Whether each task still waits in the hand to which it was dealt."""
        self._oldest = [queue.tasks.start for queue in deal.queues]
        """For each queue, a number below which no task waits as it was dealt."""
        self._moved = [OrderedDict[int, tuple[int, int]]() for _ in deal.queues]
        """For each queue, the moved tasks that wait, with their ranks and `_starts` at the time."""
        self._starts = [0] * len(deal.queues)
        """For each queue, the number of tasks that have started."""
        self._moved_to = Counter[int]()
        self._furthest = [0] * deal.ranks
        """For each rank, the highest task that it has started."""
        for rank, task in deal.openings.items():
            self._as_dealt[task], self._furthest[rank] = False, task

    def begin(self) -> None:
        """Settles the first task of each rank that has no opening, unless groups work first.

        Otherwise the root might take that very task, or leave a rank idle during its own first.
        """
        deal, idle = self._deal, []
        for rank in () if deal.end_of_groups else range(deal.ranks - 1, ROOT, -1):
            if rank in deal.openings:
                continue
            if (task := next(deal.dealt(rank), None)) is None:
                idle.append(rank)
            else:
                self.started(rank, task)
        for rank in idle:
            self.employ(rank)

    def started(self, rank: int, task: int) -> None:
        """Records that a rank has started a task, and takes it from any other that holds it."""
        self._furthest[rank] = max(self._furthest[rank], task)
        self._starts[self._deal.queue_of(task)] += 1
        self._remove(task, rank)

    def top_up(self, rank: int) -> None:
        """Moves overdue tasks to a rank that has just started one."""
        while self._moved_to[rank] < _MOST_MOVED and (task := self._overdue(rank)) is not None:
            self._remove(task, rank)
            queue = self._deal.queue_of(task)
            self._moved[queue][task] = rank, self._starts[queue]
            self._moved_to[rank] += 1
            self.orders.append(Order(rank, task, add=True))

    def employ(self, rank: int) -> None:
        """Moves a task to a rank that has none left, if there is one that it may run."""
        task = self.take(rank, range(self._deal.end_of_groups, self._deal.end))
        if task is not None:
            self.orders.append(Order(rank, task, add=True))

    def take(self, rank: int, among: range) -> int | None:
        """Returns a task of the queues `among` these tasks that a free rank is to start at once."""
        for queue, (tasks, _) in enumerate(self._deal.queues):
            if tasks.start in among and rank in self._deal.takers[queue]:
                choices = (
                    self._overdue_again(queue),
                    self._safest_dealt(queue),
                    next(iter(self._moved[queue]), None),
                )
                if (task := next((task for task in choices if task is not None), None)) is not None:
                    self.started(rank, task)
                    return task
        return None

    def _overdue(self, rank: int) -> int | None:
        """Returns a task of another rank that this one should run before its own next."""
        deal, furthest = self._deal, self._furthest[rank]
        for queue, (tasks, max_workers) in enumerate(deal.queues[: deal.queue_of(furthest) + 1]):
            has_left = furthest >= tasks.stop
            # A group that has gone on to single tasks does not come together again.
            if rank not in deal.takers[queue] or (has_left and max_workers == GROUPS):
                continue
            task = self._overdue_again(queue)
            if task is not None and self._moved[queue][task][0] != rank:
                return task
            task = self._oldest_dealt(queue)
            if task is not None and deal.owner(task) != rank:
                is_late = min(furthest, tasks.stop) - task >= _LAG * len(deal.owners[queue])
                if is_late or (has_left and not self._moved_to[rank]):
                    return task
        return None

    def _overdue_again(self, queue: int) -> int | None:
        """Returns a moved task that its new rank has left waiting for too long, if there is one."""
        patience = (_LAG + _MOST_MOVED) * len(self._deal.takers[queue])
        for task, (_, starts) in self._moved[queue].items():
            return task if self._starts[queue] - starts >= patience else None
        return None

    def _oldest_dealt(self, queue: int) -> int | None:
        """Returns the first task of a queue that still waits as it was dealt."""
        stop = self._deal.queues[queue].tasks.stop
        found = self._as_dealt.find(True, self._oldest[queue], stop)
        self._oldest[queue] = stop if found < 0 else found
        return None if found < 0 else found

    def _safest_dealt(self, queue: int) -> int | None:
        """Returns a task of the rank that is most behind, if possible not the very next of it.

        The rank may be starting that one at this moment. It loses it only once it is overdue.
        """
        oldest, owners = self._oldest_dealt(queue), self._deal.owners[queue]
        if oldest is None or ROOT in owners:
            return oldest
        later = range(oldest, self._deal.queues[queue].tasks.stop, len(owners))[1 : 1 + _LAG]
        return next((task for task in later if self._as_dealt[task]), oldest)

    def _remove(self, task: int, taker: int) -> None:
        """Takes a task from the rank that holds it, if it is waiting."""
        moved = self._moved[self._deal.queue_of(task)]
        if self._as_dealt[task]:
            self._as_dealt[task], holder = False, self._deal.owner(task)
        elif task in moved:
            holder, _ = moved.pop(task)
            self._moved_to[holder] -= 1
        else:
            return
        if holder != taker:
            self.orders.append(Order(holder, task, add=False))
