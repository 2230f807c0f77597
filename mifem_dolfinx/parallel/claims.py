"""Which tasks a rank takes. It knows no MPI, so that a simulation can follow the same rule.

Each queue has a counter, from which the members of its crew claim their next task. A crew is the
last so many ranks, so the same ones build the large levels in every round, and the root, which
merges the results, is spared. The first queue opens with one fixed task for each member.
"""

from collections.abc import Callable, Iterator, Sequence

from mifem_dolfinx.estimator.chunks import GROUPS, Queue


def first_claims(queues: Sequence[Queue], ranks: int, group_size: int) -> list[int]:
    """Where the counters start."""
    starts, crew = [queue.tasks.start for queue in queues], queues[0].crew
    starts[0] += ranks // group_size if crew == GROUPS else int(min(crew, ranks))
    return starts


def claims(
    queues: Sequence[Queue], rank: int, ranks: int, group_size: int, claim: Callable[[int], int]
) -> Iterator[tuple[int, int]]:
    """The numbers of a queue and of a task. `claim` advances a queue's counter."""
    for counter, (tasks, crew) in enumerate(queues):
        place = (ranks - 1 - rank) // (group_size if crew == GROUPS else 1)
        if crew == GROUPS or place < crew:
            number = claim(counter) if counter else tasks.start + place
            while number < tasks.stop:
                yield counter, number
                number = claim(counter)
