"""How much more memory each rank may take."""

import resource
import socket
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import psutil

from mifem_dolfinx.parallel.ranks import Ranks


def spare_memory(ranks: Ranks) -> float:
    """In bytes, on the rank that has least. Ranks on one machine share what it has free."""
    reports = ranks.gather(lambda: (socket.gethostname(), _machine_spare(), _process_spare()))
    sharing = Counter(host for host, _, _ in reports)
    return min(min(machine / sharing[host], process) for host, machine, process in reports)


def _machine_spare() -> float:
    return min([psutil.virtual_memory().available, *_control_group_spare()])


def _process_spare() -> float:
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    return limit - psutil.Process().memory_info().vms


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
