"""Finds how much more memory each rank may take."""

import resource
import socket
from collections import Counter
from collections.abc import Iterator
from math import inf
from pathlib import Path

import psutil

from mifem_dolfinx.parallel.ranks import Ranks

# So many bytes are set aside for the compilers and the chunks, which no level accounts for.
_RESERVE = 0.15e9
# Only this fraction of the free memory is offered, as a safety margin.
_USABLE_FRACTION = 0.9
# This fraction is offered in any case, so that the reserve does not take all of a small amount.
_LEAST_FRACTION = 0.25


def spare_memory(ranks: Ranks, most: float) -> float:
    """Returns how many more bytes each rank may take, going by the rank that has least.

    No rank is to hold more than `most` bytes in all, and ranks on one machine share what it has
    free. The call is collective.
    """
    reports = ranks.gather(lambda: (socket.gethostname(), _machine_spare(), _process_spare(most)))
    sharing = Counter(host for host, _, _ in reports)
    spare = min(min(machine / sharing[host], process) for host, machine, process in reports)
    return max(_USABLE_FRACTION * spare - _RESERVE, _LEAST_FRACTION * spare, 0)


def _machine_spare() -> float:
    """Returns the bytes that are free on this machine, within the limits of its control groups."""
    return min([psutil.virtual_memory().available, *_control_group_spare()])


def _process_spare(most: float) -> float:
    """Returns the bytes that this process may add, under `most` and its address-space limit."""
    held = psutil.Process().memory_info()
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return min(most - held.rss, inf if limit == resource.RLIM_INFINITY else limit - held.vms)


def _control_group_spare() -> Iterator[float]:
    """Yields the bytes left under each limit of a container or a batch job (cgroup v1 or v2)."""
    membership, root = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, path = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        limit, used = (
            ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        )
        group = Path(path.lstrip("/"))
        for folder in (root / controllers / part for part in (group, *group.parents)):
            try:
                usage = dict(
                    row.split() for row in (folder / "memory.stat").read_text().splitlines()
                )
                yield int((folder / limit).read_text()) - int(usage[used])
            except (OSError, KeyError, ValueError):  # no such group here, or its limit is "max"
                continue
