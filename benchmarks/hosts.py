"""Runs a job on two hosts, and compares its bits and its time with those of one rank.

python -m benchmarks.hosts [--short] [--mpich PYTHON] [--openmpi PYTHON] [--only NAME]

The hosts are network namespaces of this machine, which the script makes and removes. They have
their own names, shared memory and temporary folders, and one virtual Ethernet link between them.
It needs Linux, root, Debian's iproute2 and openmpi-bin, a C compiler, and two idle cores.

Debian has no DOLFINx 0.11 for its Open MPI 4.1. So `--openmpi` names a Python with conda-forge's
build for Open MPI 5, and Debian's libraries, which have the same binary interface, are preloaded.
"""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from time import perf_counter, sleep

from benchmarks.faults import without_clocks
from benchmarks.tools import conclude, drift, header, row, sampling_seconds

ADAPTIVE = "square --rtol 1e-3 --fields"
TIMED = "square --level 7 --terms 8 --solver petsc --fields"  # 65,025 unknowns
SHORT_SAMPLES = 24
# The timed run is sized for AIMED_SECONDS on one rank. The other two figures are the target.
AIMED_SECONDS, LEAST_SECONDS, LEAST_SPEEDUP = 90, 30, 1.6
# The launcher and the collectives alone send less than this. One sample's fields are more.
LEAST_BYTES = 500_000
TIMEOUT = 900  # A command that takes more seconds has hung.
LINK_SECONDS = 10  # The kernel takes up to a second to report a new link as running.
ADDRESSES, LINK = ("10.77.0.1", "10.77.0.2"), "link0"

# The launchers call this in place of ssh, with a host and a command line.
AGENT = """#!/bin/sh
case $1 in {cases} *) echo "no such host: $1" >&2; exit 1;; esac
shift
exec ip netns exec "$host" unshare --uts --ipc sh -ec '
    echo "$0" > /proc/sys/kernel/hostname
    mount --bind {folder}/hosts /etc/hosts
    mount -t tmpfs tmpfs /dev/shm
    export TMPDIR={folder}/"$0"
    eval "$1"' "$host" "$*"
"""
DESCRIBE = """from mpi4py import MPI
import dolfinx, json
names = MPI.COMM_WORLD.gather(MPI.Get_processor_name())
if names:
    words = MPI.Get_library_version().split(",")[0].replace("Version:", "").split()
    print(json.dumps([" ".join(words[: 2 if words[0] == "MPICH" else 3]), names]))"""
DEBIAN_LIBRARIES = ("mpi", "mpi_mpifh", "mpi_usempif08", "mpi_usempi_ignore_tkr")
# PETSc links to this one function of MPI 4, which Open MPI 4.1 has under an earlier name.
ALIAS = """typedef void *P;
int MPIX_Neighbor_alltoallv_init(P, P, P, P, P, P, P, P, P, P, P);
int MPI_Neighbor_alltoallv_init(P a, P b, P c, P d, P e, P f, P g, P h, P i, P j, P k) {
    return MPIX_Neighbor_alltoallv_init(a, b, c, d, e, f, g, h, i, j, k);
}"""


class UnavailableError(Exception):
    """Something that the benchmark needs is missing, or a command has failed."""


def call(*command: object, stdin: str = "") -> str:
    """Returns the output of a command."""
    words = list(map(str, command))
    try:
        done = subprocess.run(words, input=stdin, capture_output=True, text=True, timeout=TIMEOUT)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UnavailableError(error) from None
    if done.returncode:
        raise UnavailableError(
            f"{shlex.join(words)} failed:\n{(done.stdout + done.stderr)[-3000:]}"
        )
    return done.stdout


@dataclass(frozen=True)
class Hosts:
    """Two network namespaces, and the folder of their files."""

    names: tuple[str, ...]
    folder: Path

    @property
    def agent(self) -> Path:
        return self.folder / "agent"

    def run(self, command: list[str]) -> str:
        """Returns the output of a command on the first host."""
        return call(self.agent, ADDRESSES[0], shlex.join(command))

    def received_bytes(self) -> int:
        """Returns the bytes that the first host has received over the link so far."""
        return link_state(self.names[0])["stats64"]["rx"]["bytes"]


def link_state(name: str) -> dict:
    """Returns what `ip` says of a host's end of the link."""
    return json.loads(call("ip", "-n", name, "-j", "-s", "link", "show", LINK))[0]


@contextmanager
def two_hosts() -> Iterator[Hosts]:
    """Makes the hosts, and removes them with all their processes when the block is left."""
    if sys.platform != "linux" or os.geteuid():
        raise UnavailableError("making network namespaces needs root on Linux")
    for program, package in {"ip": "iproute2", "unshare": "util-linux"}.items():
        if not shutil.which(program):
            raise UnavailableError(f"{program} is not on the PATH. It is in the package {package}")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        hosts = Hosts(tuple(f"mifem-{os.getpid()}-{letter}" for letter in "ab"), folder)
        for name in hosts.names:
            call("ip", "netns", "add", name)
            stack.callback(remove_namespace, name)
        first, second = hosts.names
        call(*f"ip -n {first} link add {LINK} type veth peer name {LINK} netns {second}".split())
        known = dict(zip(ADDRESSES, hosts.names, strict=True))
        for address, name in known.items():
            call("ip", "-n", name, "address", "add", f"{address}/24", "dev", LINK)
            for device in ("lo", LINK):
                call("ip", "-n", name, "link", "set", device, "up")
            (folder / name).mkdir()
        lines = ["127.0.0.1 localhost", *map(" ".join, known.items())]
        (folder / "hosts").write_text("\n".join(lines) + "\n")
        cases = " ".join(f"{address}) host={name};;" for address, name in known.items())
        hosts.agent.write_text(AGENT.format(cases=cases, folder=folder))
        hosts.agent.chmod(0o700)
        deadline = perf_counter() + LINK_SECONDS
        while any(link_state(name)["operstate"] != "UP" for name in hosts.names):
            if perf_counter() > deadline:
                raise UnavailableError("the link between the hosts does not come up")
            sleep(0.1)
        yield hosts


def remove_namespace(name: str) -> None:
    """Removes a namespace, after ending what a failed job has left in it."""
    for process in call("ip", "netns", "pids", name).split():
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)
    call("ip", "netns", "delete", name)


def mpich(python: str, hosts: Hosts) -> list[str]:
    """Returns the launcher of this Python's own MPICH, with its options for the hosts."""
    launcher = Path(python).with_name("mpiexec.hydra")
    if not launcher.exists():
        raise UnavailableError(f"there is no {launcher}. Give --mpich a Python that has MPICH")
    options = f"-launcher rsh -launcher-exec {hosts.agent} -hosts {','.join(ADDRESSES)}"
    return [str(launcher), *options.split(), "-iface", LINK]


def openmpi(python: str | None, hosts: Hosts) -> list[str]:
    """Returns the launcher of Debian's Open MPI, with its options for the hosts."""
    if not (launcher := shutil.which("mpirun.openmpi")):
        raise UnavailableError("Debian's Open MPI is missing: apt-get install openmpi-bin")
    if python is None:
        raise UnavailableError(
            "--openmpi has to name a Python with DOLFINx for Open MPI. Make one from a copy of "
            "environment.yml that has openmpi in place of mpich"
        )
    folder = Path("/usr/lib", sysconfig.get_config_var("MULTIARCH"))
    alias = hosts.folder / "alias.so"
    libraries = [str(folder / f"lib{name}.so.40") for name in DEBIAN_LIBRARIES]
    compiler = ["cc", "-shared", "-fPIC", "-o", alias]
    call(*compiler, "-x", "c", "-", "-x", "none", libraries[0], stdin=ALIAS)
    # Each host would bind its rank to the first core, which is the same one.
    options = f"--allow-run-as-root --bind-to none --mca plm_rsh_agent {hosts.agent}"
    preload = f"LD_PRELOAD={':'.join([*libraries, str(alias)])}"
    return [launcher, *options.split(), "--host", ",".join(ADDRESSES), "-x", preload]


@dataclass(frozen=True)
class Outcome:
    """What a run has written, how long it took, and how many bytes reached rank 0 over the link."""

    result: dict
    fields: bytes
    seconds: float
    received: int


def estimate(hosts: Hosts, start: list[str], line: str) -> Outcome:
    """Runs `mifem run` in a new folder, with the launcher and the Python in `start`."""
    output = Path(mkdtemp(dir=hosts.folder))
    command = [*start, "-m", "mifem_dolfinx.run", *line.split(), "--json", "--output", str(output)]
    before, began = hosts.received_bytes(), perf_counter()
    result = json.loads(hosts.run(command))
    seconds, received = perf_counter() - began, hosts.received_bytes() - before
    return Outcome(result, (output / "fields.vtu").read_bytes(), seconds, received)


def compare(hosts: Hosts, launcher: list[str], python: str, short: bool) -> Iterator[str]:
    """Prints the rows of one MPI, and yields what it misses."""
    one, two = ([*launcher, "-n", str(ranks), python] for ranks in (1, 2))
    library, names = json.loads(hosts.run([*two, "-c", DESCRIBE]))
    if tuple(names) != hosts.names:
        yield f"{library} ran on {names}"
    samples = SHORT_SAMPLES
    if not short:  # This run also fills the caches.
        pilot = estimate(hosts, one, f"{TIMED} --samples {samples}").result
        samples = round(samples * AIMED_SECONDS / sampling_seconds(pilot))
    timed = f"{TIMED} --samples {samples}"
    for line in (ADAPTIVE, timed):
        alone, shared = estimate(hosts, one, line), estimate(hosts, two, line)
        same = without_clocks(alone.result) == without_clocks(shared.result)
        same &= alone.fields == shared.fields
        speedup = alone.seconds / shared.seconds
        figures = alone.seconds, shared.seconds, shared.received / 1e6
        cells = *(f"{figure:.1f}" for figure in figures), f"{speedup:.2f}", "yes" if same else "no"
        row(library, f"`{line}`", *cells, drift(alone.result, shared.result))
        if not same or shared.result["ranks"] != 2:
            yield f"the bits of {line} with {library}"
        if line == timed and shared.received < LEAST_BYTES:
            yield f"the results did not cross the link with {library}"
        slow = alone.seconds < LEAST_SECONDS or speedup < LEAST_SPEEDUP
        if line == timed and slow and not short:
            yield f"{LEAST_SPEEDUP} times faster on a run of {LEAST_SECONDS} s with {library}"


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="check the bits, but not the time")
    parser.add_argument("--mpich", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--openmpi", metavar="PYTHON")
    parser.add_argument("--only", choices=["mpich", "openmpi"])
    arguments, missed = parser.parse_args(), []
    for number in (signal.SIGTERM, signal.SIGHUP):  # The hosts are then removed too.
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        with two_hosts() as hosts:
            titles = "1 host, s", "2 hosts, s", "MB over the link", "1 over 2", "same bits"
            header("MPI", "run", *titles, "drift", words=2)
            for name, launcher in {"mpich": mpich, "openmpi": openmpi}.items():
                if arguments.only in (None, name):
                    python = getattr(arguments, name)
                    try:
                        missed += compare(hosts, launcher(python, hosts), python, arguments.short)
                    except UnavailableError as error:
                        missed.append(f"{name}: {error}")
    except UnavailableError as error:
        missed.append(str(error))
    conclude(missed)


if __name__ == "__main__":
    main()
