"""Decides which tasks a rank takes, without MPI, so that a simulation can follow the same rule.

Each queue has a counter, from which ranks claim their next task. A queue with a limit on its
workers gets the last so many ranks, so the same ones build the large levels in every round, and
the root, which merges the results, is spared. The first queue opens with one fixed task for each
of its workers.
"""

from collections.abc import Callable, Iterator, Sequence

from mifem_dolfinx.sampling.chunks import GROUPS, Queue


def first_claims(queues: Sequence[Queue], ranks: int, group_size: int) -> list[int]:
    """Returns the starting value of each queue's counter, which is its first unassigned task."""
    starts, max_workers = [queue.tasks.start for queue in queues], queues[0].max_workers
    starts[0] += ranks // group_size if max_workers == GROUPS else int(min(max_workers, ranks))
    return starts


def claims(
    queues: Sequence[Queue], rank: int, ranks: int, group_size: int, claim: Callable[[int], int]
) -> Iterator[tuple[int, int]]:
    """Yields the queue number and the task number of each task that this rank takes.

    `claim` advances the counter of a queue and returns its previous value.
    """
    for counter, (tasks, max_workers) in enumerate(queues):
        worker = (ranks - 1 - rank) // (group_size if max_workers == GROUPS else 1)
        if max_workers == GROUPS or worker < max_workers:
            number = claim(counter) if counter else tasks.start + worker
            while number < tasks.stop:
                yield counter, number
                number = claim(counter)
