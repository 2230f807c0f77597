"""The rule that moves tasks between ranks, played through without MPI."""

import heapq
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mifem_dolfinx.parallel.dealing import ROOT, Deal, Dealer, Hand
from mifem_dolfinx.sampling.chunks import Queue


def play(queues, ranks, seconds):
    """Returns the runs as (end, task, rank), the time of the last, and the number of orders.

    Messages take no time, but the root reads them only between its tasks. `seconds` gives the
    length of a task on a rank.
    """
    deal = Deal(queues, ranks, 1)
    dealer, hands, everything = Dealer(deal), [Hand(deal, r) for r in range(ranks)], range(deal.end)
    openings, notices, idle = dict(deal.openings), [], set()
    events, runs, orders = [(0.0, rank) for rank in range(ranks)], [], 0
    dealer.begin()

    def attend(now):
        nonlocal orders
        for notice in notices:
            dealer.started(*notice)
        for rank in dict(notices).keys() - idle:
            dealer.top_up(rank)
        notices.clear()
        for rank in sorted(idle - {order.rank for order in dealer.orders if order.add}):
            dealer.employ(rank)

    def send(now):
        nonlocal orders
        for order in dealer.orders:
            hands[order.rank].obey(order)
            if order.add and order.rank in idle:
                idle.remove(order.rank)
                heapq.heappush(events, (now, order.rank))
        orders += len(dealer.orders)
        dealer.orders.clear()

    root_is_done = False
    while events:
        now, rank = heapq.heappop(events)
        if (task := openings.pop(rank, None)) is None:
            if rank == ROOT:
                attend(now)
                root_is_done = (task := dealer.take(ROOT, everything)) is None
            elif (task := hands[rank].take(everything)) is None:
                idle.add(rank)
            else:
                notices.append((rank, task))
        if root_is_done:
            attend(now)
        send(now)
        if task is not None:
            runs.append((now + seconds(task, rank), task, rank))
            heapq.heappush(events, (runs[-1][0], rank))
    return sorted(runs), max(runs)[0], orders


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
    # In the time of a slow task the others finish 4 each, and a task may wait for three slow ones.
    assert most_waiting(runs) <= 4 * max(lengths) * ranks
    assert orders <= 2 * tasks


def test_cheap_tasks_do_not_wait_for_the_ranks_that_have_a_dear_level():
    queues = [Queue(range(4), 4), Queue(range(4, 404))]
    runs, end, _ = play(queues, 8, lambda task, _: 110 if task < 4 else 1)
    assert end == 110  # The other four ranks need 100 for the cheap tasks.
    assert most_waiting([(at, task - 4, rank) for at, task, rank in runs if task >= 4]) <= 4 * 8
