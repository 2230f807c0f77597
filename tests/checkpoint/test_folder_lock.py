"""The lock of an output folder, on file systems where `flock` fails or outlives its holder."""

import errno
import fcntl
import os

import pytest

import mifem_dolfinx as mifem
from benchmarks.models import Exponential
from mifem_dolfinx.checkpoint import folder


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, 524])
def test_a_folder_without_locks_is_used_with_a_warning(tmp_path, monkeypatch, number):
    def flock(descriptor, operation):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    first, second = (mifem.estimate(Exponential(), N=1, output=tmp_path) for _ in range(2))
    assert f"{tmp_path} has no locks: keep other runs out of it." in first.warnings
    assert second.reused > 0


def test_the_refusal_tells_how_to_get_past_a_lock_that_is_never_released(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_LOCK_TRIES", 1)
    mifem.estimate(Exponential(), N=1, output=tmp_path)
    with (lock := tmp_path / ".lock").open("w") as stuck:
        fcntl.flock(stuck, fcntl.LOCK_EX)
        with pytest.raises(mifem.InputError, match="in use by another run") as refusal:
            mifem.estimate(Exponential(), N=1, output=tmp_path)
        assert str(refusal.value).endswith(f"If that run has been killed, remove {lock}.")
        lock.unlink()
        assert mifem.estimate(Exponential(), N=1, output=tmp_path).reused > 0
