"""A claim makes others wait for a live builder, and never for long for a dead one."""

from time import sleep

import pytest

from mifem_dolfinx.support import claims
from mifem_dolfinx.support.claims import claimed


@pytest.fixture
def clock(monkeypatch):
    """A simulated time, in which a waiter's sleep runs the events that have become due."""

    class Clock:
        now, events = 0.0, {}

        def sleep(self, seconds):
            self.now += seconds
            assert self.now < 1000, "the waiter hangs"
            for due in sorted(due for due in self.events if due <= self.now):
                self.events.pop(due)()

    clock = Clock()
    monkeypatch.setattr(claims, "sleep", clock.sleep)
    monkeypatch.setattr(claims, "monotonic", lambda: clock.now)
    return clock


def test_the_holder_counts_in_its_claim_and_removes_it_after_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_BEAT_SECONDS", 0.001)

    def fail_after_three_beats():
        with claimed(tmp_path / "a", bool):
            for _ in range(10_000):
                if int((tmp_path / "a.0.claim").read_text() or 0) >= 3:
                    raise LookupError
                sleep(0.001)

    with pytest.raises(LookupError):
        fail_after_three_beats()
    assert list(tmp_path.iterdir()) == []


def test_a_live_holder_is_waited_for_however_long_it_takes(tmp_path, clock):
    (claim := tmp_path / "a.0.claim").touch()
    clock.events = {t: lambda t=t: claim.write_text(str(t)) for t in range(600)}
    clock.events[600] = (tmp_path / "a").touch
    with claimed(tmp_path / "a", (tmp_path / "a").exists):
        assert (tmp_path / "a").exists()


@pytest.mark.parametrize("dead", [1, 4])
def test_dead_holders_cost_one_wait_together(tmp_path, clock, dead):
    for number in range(dead):
        (tmp_path / f"a.{number}.claim").write_text("17")
    with claimed(tmp_path / "a", bool):
        assert clock.now == pytest.approx(claims._PATIENCE_SECONDS, abs=1)
    assert list(tmp_path.iterdir()) == []


def test_silent_holders_are_joined_at_doubling_intervals(tmp_path, clock):
    # Other waiters are always a little faster to take over, and none of them can count.
    patience = claims._PATIENCE_SECONDS
    (tmp_path / "a.0.claim").touch()
    clock.events = {
        patience * (2**n - 1) - 1: (tmp_path / f"a.{n}.claim").touch for n in range(1, 6)
    }
    clock.events[patience * 60] = (tmp_path / "a").touch
    with claimed(tmp_path / "a", (tmp_path / "a").exists):
        assert (tmp_path / "a").exists()


def test_waiters_stop_taking_turns_at_a_build_that_keeps_failing(tmp_path, monkeypatch):
    (tmp_path / "a.0.claim").touch()
    releases = []

    def see_release(claim, patience, is_built):
        """The holder leaves no entry, and another waiter is faster to make the next claim."""
        releases.append(claim)
        assert len(releases) < 100, "the waiter queues behind every other"
        return False

    monkeypatch.setattr(claims, "_falls_silent", see_release)
    with claimed(tmp_path / "a", bool):
        assert len(releases) == claims._MOST_FAILURES
