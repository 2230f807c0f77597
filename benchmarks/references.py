"""E[G] and Var[G] of the built-ins, from a separate program.

It used scikit-fem elements of degree 2 to 4, scrambled Sobol points and 100 to 1,000 terms.
`flowcell` is one of the media.
"""

from typing import NamedTuple

from benchmarks.media import MEDIA


class Reference(NamedTuple):
    mean: float
    uncertainty: float
    variance: float | None


REFERENCES = {
    "square": {"G": Reference(0.0110794582, 1e-10, 2.0017e-7)},
    "lshape": {"G": Reference(0.042167014, 2e-9, 1.054e-6)},
    "cube": {"G": Reference(0.0050437, 1e-7, 3.77e-9)},
    "darcy": {"G": Reference(0.063667, 1e-5, 7.1e-4), "outflow": Reference(1.16404, 2e-4, 0.48)},
    "flowcell": {"outflow": Reference(MEDIA["flowcell"].outflow, MEDIA["flowcell"].bound, None)},
    "cookies": {"G": Reference(0.0642385, 7e-7, 2.62e-5)},
    "eigel": {"G": Reference(0.03614455, 3e-8, 3.727e-6)},
}
