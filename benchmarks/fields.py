"""Rough, short-range, anisotropic and solid media, beside the textbook script. One core each.

python -m benchmarks.fields [--patience SECONDS] [--seeds N] [MEDIUM ...]

All times are of whole commands, and the median over the seeds.
"""

import os
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from benchmarks.media import MEDIA
from benchmarks.tools import conclude, header, row, run, run_with_memory

RUNS = [*((name, 1e-2, 1) for name in MEDIA), ("rough", 3e-3, 10)]
"""The medium, the tolerance, and the least ratio of the script's time to the package's."""
MOST_SECONDS, MOST_BYTES = 30, 2e9
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def ours(line):
    """Returns the outflow's record, the seconds and the peak memory in bytes."""
    start = perf_counter()
    result, peak = run_with_memory(line)
    return result["quantities"]["outflow"], perf_counter() - start, peak


def script(name, rtol, seed, patience):
    """Returns the seconds of the textbook script, which are infinite if it is given up."""
    line = [sys.executable, "-m", "benchmarks.textbook", name, str(rtol), str(seed)]
    start = perf_counter()
    try:
        subprocess.run(
            line, env=os.environ | ONE_THREAD, timeout=patience, capture_output=True, check=True
        )
    except subprocess.TimeoutExpired:
        return np.inf
    return perf_counter() - start


def compare(path, name, rtol, target, arguments):
    """Prints a row, and yields its misses."""
    medium, own, split, peer = MEDIA[name], [], [], []
    for seed in range(arguments.seeds):
        own.append(ours(f"{path} --rtol {rtol} --seed {seed}"))
        split.append(ours(f"{path} --rtol {rtol} --seed {seed} --method mimc"))
        if np.inf not in peer:  # once is enough to wait in vain
            peer.append(script(name, rtol, seed, arguments.patience))
    seconds, memory = np.median([run[1] for run in own]), max(run[2] for run in own)
    beyond = "> " if np.inf in peer else ""
    theirs = np.median(np.minimum(peer, arguments.patience))
    first = own[0][0]
    row(
        f"`{name}`",
        f"{rtol:.0e}",
        f"{first['mean']:.4f} ± {first['error']:.4f}",
        f"{medium.outflow:.4f} ± {medium.bound:.4f}",
        f"{memory / 1e6:.0f}",
        f"{seconds:.1f}",
        f"{np.median([run[1] for run in split]):.1f}",
        f"{beyond}{theirs:.1f}",
        f"{beyond}{theirs / seconds:.1f}",
    )
    if theirs < target * seconds or seconds > MOST_SECONDS or memory > MOST_BYTES:
        yield f"the speed or the memory of {name} at {rtol}"
    found = [run[0] for run in own + split]
    if any(abs(G["mean"] - medium.outflow) > 2 * G["error"] + medium.bound for G in found):
        yield f"the value of {name} at {rtol}"


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("media", nargs="*", default=list(MEDIA))
    parser.add_argument("--patience", type=float, default=150)
    parser.add_argument("--seeds", type=int, default=3)
    arguments, missed = parser.parse_args(), []
    with TemporaryDirectory() as folder:
        paths = {name: MEDIA[name].write(Path(folder, f"{name}.toml")) for name in arguments.media}
        for path in paths.values():
            run(f"{path} --rtol 1e-2")  # compiles
        titles = "`--rtol`", "outflow", "reference", "MB", "mlmc", "mimc", "script", "× script"
        header("medium", *titles)
        for name, rtol, target in RUNS:
            if name in paths:
                missed += compare(paths[name], name, rtol, target, arguments)
    conclude(missed)


if __name__ == "__main__":
    main()
