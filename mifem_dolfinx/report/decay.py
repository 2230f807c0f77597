"""Fits and draws the decay of a result's differences with the level and with the truncation."""

from collections import defaultdict
from collections.abc import Mapping
from math import isnan, nan
from typing import NamedTuple

from matplotlib.ticker import LogLocator

from mifem_dolfinx.estimator.survey import Rate, fitted_rate
from mifem_dolfinx.report.canvas import canvas, png
from mifem_dolfinx.report.overview import Record, rounding_floor

type Line = dict[int, float]
"""The values of a moment at some steps in one direction, with the other direction fixed."""

_LEAST_SAMPLES = 4  # an index with fewer samples has no usable variance, and is left out
_SIGNIFICANCE = 2  # standard errors: a mean within so many of zero is noise, and is left out
_FEW_DECADES = 100  # Up to this ratio, the powers of ten alone would be too few labels.
_EQUILATERAL = {2: 3**0.5 / 4, 3: 2**0.5 / 12}  # the volume of a simplex whose edges are 1
# For each moment: its colour, the power of it that is drawn, and its label.
_STYLES = {"mean": ("C0", 1, "|mean|"), "variance": ("C1", 0.5, "standard deviation")}


class Decay(NamedTuple):
    """The decay of the differences in one direction."""

    along: str
    """The name of the abscissa: "h", "cells" or "terms"."""
    x: Mapping[int, float]
    """The abscissa of each step."""
    lines: dict[str, list[Line]]
    """The lines of the "mean" and of the "variance". The longest comes first."""

    def rate(self, moment: str) -> Rate:
        """Returns the rate of the longest line of a moment, or NaN if it has no standard error."""
        longest = next(iter(self.lines[moment]), {})
        rate = fitted_rate({(step,): value for step, value in longest.items()}, 0, self.x)
        return Rate(nan, nan) if isnan(rate.standard_error) else rate


def decays(result: Record, name: str, dim: int | None, volume: float = 1) -> list[Decay]:
    """Returns the decay of a quantity's differences in each direction that has a line to show.

    The mesh width h is the edge of equilateral cells that fill the `volume` of the domain, which
    allows for grading. If `dim` is unknown, the cells themselves are the abscissa. A model without
    cells has h = 2^−ℓ.
    """
    indices = [index for index in result["indices"] if isinstance(index["level"], int)]
    lowest = min((index["level"] for index in indices), default=0)  # it is no difference
    terms, rounding = sorted({index["terms"] for index in indices}), rounding_floor(result, name)
    moments: dict[str, dict[tuple[int, int], float]] = {moment: {} for moment in _STYLES}
    # With one difference on each level, they form a line even if their terms grow along it.
    one_line = len({index["level"] for index in indices}) == len(indices)
    for index in (index for index in indices if index["samples"] >= _LEAST_SAMPLES):
        place = index["level"] - lowest, 0 if one_line else terms.index(index["terms"])
        mean, variance = abs(index["mean"][name]), index["variance"][name] or 0
        if mean > max(_SIGNIFICANCE * (variance / index["samples"]) ** 0.5, rounding):
            moments["mean"][place] = mean
        if variance > rounding**2:
            moments["variance"][place] = variance

    cells = {index["level"] - lowest: index["cells"] for index in indices}
    h = {
        level: (volume / n / _EQUILATERAL[dim]) ** (1 / dim) if n and dim else 2.0**-level
        for level, n in cells.items()
    }
    levels = ("cells", cells) if all(cells.values()) and not dim else ("h", h)
    found = [
        Decay(along, x, {moment: _lines(values, axis) for moment, values in moments.items()})
        for axis, (along, x) in enumerate([levels, ("terms", dict(enumerate(terms)))])
    ]
    return [decay for decay in found if any(decay.lines.values())]


def draw_decays(found: list[Decay]) -> bytes:
    """Returns a PNG with a log-log panel for each direction."""
    with canvas(4.8 * len(found), 3.3) as figure:
        for number, decay in enumerate(found, 1):
            axes = figure.add_subplot(1, len(found), number, xlabel=decay.along, yscale="log")
            for moment, (colour, power, label) in _STYLES.items():
                for later, line in enumerate(decay.lines[moment]):
                    x, y = [decay.x[n] for n in line], [value**power for value in line.values()]
                    (drawn,) = axes.plot(x, y, "o-", color=colour, alpha=0.2 if later else 1)
                    drawn.set_label(None if later else label)
            axes.set_xscale("log")
            axes.set_xticks([x for step, x in decay.x.items() if step])
            axes.xaxis.set_major_formatter("{x:.3g}" if decay.along == "h" else "{x:.0f}")
            low, high = axes.get_ylim()
            if high < _FEW_DECADES * low:
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:.0e}")
            axes.xaxis.set_inverted(decay.along == "h")
            axes.minorticks_off()
            axes.grid()
            axes.legend()
        return png(figure)


def _lines(values: Mapping[tuple[int, int], float], axis: int) -> list[Line]:
    """Groups the values into lines along an axis, the longest first.

    Step 0, which is no difference, and lone points are left out.
    """
    lines: dict[int, Line] = defaultdict(dict)
    for place, value in sorted(values.items()):
        if place[axis]:
            lines[place[1 - axis]][place[axis]] = value
    # Of equally long ones, the finest level shows the modes best.
    joined = (line for _, line in sorted(lines.items(), reverse=axis == 1) if len(line) > 1)
    return sorted(joined, key=len, reverse=True)
