"""The rule that moves tasks between ranks, played through without MPI."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.replay import Round
from mifem_dolfinx.parallel.dealing import ROOT
from mifem_dolfinx.sampling.chunks import Queue


def play(queues, ranks, seconds):
    """Returns the runs as (end, task, rank), the time of the last, and the number of orders."""
    simulation = Round(queues, ranks, seconds)
    end = simulation.play()
    return sorted(simulation.runs), end, simulation.orders


def most_waiting(runs):
    """Returns the most results that wait at any time for an earlier one."""
    waiting, merged, most = set(), 0, 0
    for _, task, _ in runs:
        waiting.add(task)
        while merged in waiting:
            waiting.remove(merged)
            merged += 1
        most = max(most, len(waiting))
    return most


@given(
    st.integers(2, 9),
    st.lists(st.tuples(st.integers(1, 40), st.sampled_from([1, 2, 4, 16])), min_size=1, max_size=4),
    st.randoms(use_true_random=True),
)
def test_each_task_runs_once_on_a_rank_that_its_queue_allows(ranks, shapes, random):
    queues, limits = [], []
    for length, limit in shapes:
        queues.append(Queue(range(len(limits), len(limits) + length), limit))
        limits += [limit] * length
    runs, _, _ = play(queues, ranks, lambda *_: random.lognormvariate(0, 2))
    assert Counter(task for _, task, _ in runs) == Counter(range(len(limits)))
    assert all(rank >= ranks - limits[task] for _, task, rank in runs)


@pytest.mark.parametrize("ranks", [2, 3, 8, 64])
@pytest.mark.parametrize("slow", ["none", "root", "last", "half"])
def test_ranks_of_different_speeds_end_together_and_keep_the_order(ranks, slow):
    slow_ranks = {"none": [], "root": [ROOT], "last": [ranks - 1], "half": range(1, ranks, 2)}[slow]
    lengths = [4 if rank in slow_ranks else 1 for rank in range(ranks)]
    tasks = 200 * ranks
    runs, end, orders = play([Queue(range(tasks))], ranks, lambda _, rank: lengths[rank])
    # A shared counter could end one slow task after the ideal time. This may take three.
    assert end <= tasks / sum(1 / length for length in lengths) + 3 * max(lengths)
    # A result may wait for three slow tasks to start and one to end, while the others go on.
    assert most_waiting(runs) <= 4 * max(lengths) * ranks
    assert orders <= 2 * tasks


def test_cheap_tasks_do_not_wait_for_the_ranks_that_have_a_dear_level():
    queues = [Queue(range(4), 4), Queue(range(4, 404))]
    runs, end, _ = play(queues, 8, lambda task, _: 110 if task < 4 else 1)
    assert end == 110  # The other four ranks need 100 for the cheap tasks.
    assert most_waiting([(at, task - 4, rank) for at, task, rank in runs if task >= 4]) <= 4 * 8
