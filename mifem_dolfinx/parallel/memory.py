"""How much more memory each rank may take."""

import resource
import socket
from collections import Counter
from collections.abc import Iterator
from math import inf
from pathlib import Path

import psutil

from mifem_dolfinx.parallel.ranks import Ranks

_RESERVE = 0.15e9  # for the compilers and the chunks, which no level accounts for


def spare_memory(ranks: Ranks, most: float) -> float:
    """In bytes, on the rank that has least, if none is to hold more than `most` in all.

    Ranks on one machine share what it has free.
    """
    reports = ranks.gather(lambda: (socket.gethostname(), _machine_spare(), _process_spare(most)))
    sharing = Counter(host for host, _, _ in reports)
    spare = min(min(machine / sharing[host], process) for host, machine, process in reports)
    return max(0.9 * spare - _RESERVE, spare / 4, 0)


def _machine_spare() -> float:
    return min([psutil.virtual_memory().available, *_control_group_spare()])


def _process_spare(most: float) -> float:
    held = psutil.Process().memory_info()
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return min(most - held.rss, inf if limit == resource.RLIM_INFINITY else limit - held.vms)


def _control_group_spare() -> Iterator[float]:
    """What is left under the limits of a container or a batch job, for both cgroup versions."""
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
