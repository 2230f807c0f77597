"""Checks that the levels below the mesh are those on which a folder's samples were drawn.

They are built afresh by each run, and another version of a library may build them differently.
"""

import numpy as np

from mifem_dolfinx.checkpoint.folder import Folder
from mifem_dolfinx.support.arrays import Floats

_KEY = "levels below"
_TOLERANCE = 1e-8  # of a quantity's largest value
_NOISE = 1e-3  # of the largest quantity: a smaller one is compared to this share, not to itself
_CHANGED = "the levels below the mesh have changed, so their samples were drawn again."


def adopt_levels_below(folder: Folder, probes: Floats) -> None:
    """Stores the values of some solves, as (solve, quantity). If they changed, it drops samples."""
    samples = folder.samples
    stored, sizes = samples.choices.setdefault(_KEY, probes), np.abs(probes).max(axis=0, initial=0)
    tolerance = _TOLERANCE * np.maximum(sizes, _NOISE * sizes.max())
    if stored.shape == probes.shape and np.all(np.abs(stored - probes) <= tolerance):
        return
    samples.choices[_KEY] = probes
    for ledger in (samples.tallies, samples.fields):
        for difference in [d for d in ledger if any(solve.level < (0,) for solve in d.solves)]:
            del ledger[difference]
            folder.warnings["below"] = _CHANGED
