"""Kills runs at random moments, and resumes each on another number of ranks.

python -m benchmarks.faults [--kills 20] [--seed 0]
"""

import signal
import subprocess
from argparse import ArgumentParser
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from time import sleep

import numpy as np
import psutil

from benchmarks.tools import command, conclude, header, row, run

# Long enough for most kills to land in the sampling, and not in the start or the report.
RUNS = [
    "square --rtol 1.4e-5 --sampler plain",
    "square -N 8 --sampler plain",
    "darcy --rtol 3e-4 --sampler symmetric",
    "square --level 4 --terms 8 --samples 300000 --fields",
]


def start(line, ranks):
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command(line, ranks), **quiet, encoding="utf-8")


def kill(process):
    """All its processes at once, as a scheduler does. Tells whether it was still running."""
    with suppress(psutil.NoSuchProcess):
        for victim in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                victim.send_signal(signal.SIGKILL)
    process.communicate()
    return process.returncode != 0


def without_clocks(result):
    """A result's dictionary, without what may differ between two runs."""
    indices = [index | {"seconds": None} for index in result["indices"]]
    return result | {"indices": indices, "seconds": None, "ranks": None, "reused": None}


def outcome(line, folder, ranks):
    result, seconds = run(f"{line} --output {folder}", ranks)
    fields = Path(folder, "fields.vtu")
    return (without_clocks(result), fields.exists() and fields.read_bytes()), result, seconds


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments, missed, whole = parser.parse_args(), [], {}
    generator = np.random.default_rng(arguments.seed)
    for line in RUNS:
        with TemporaryDirectory() as folder:
            whole[line] = outcome(line, folder, 2)
    header("run", "killed after", "ranks", "then", "samples reused", "same bits")
    for _, line in zip(range(arguments.kills), cycle(RUNS), strict=False):
        (expected, _, seconds), killed = whole[line], False
        while not killed:
            first, second = generator.permutation([1, 2, 3, 4])[:2]
            moment = generator.uniform(0.5, seconds)
            with TemporaryDirectory() as folder:
                process = start(f"{line} --output {folder}", first)
                sleep(moment)
                if killed := kill(process):
                    found, result, _ = outcome(line, folder, second)
        share = result["reused"] / sum(index["samples"] for index in result["indices"])
        row(f"`{line}`", f"{moment:.1f} s", first, second, f"{share:.0%}", found == expected)
        if found != expected:
            missed.append(f"{line} after {moment:.1f} s")
    conclude(missed)


if __name__ == "__main__":
    main()
