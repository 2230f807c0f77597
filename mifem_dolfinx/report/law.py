"""What a page shows of a quantity's law: its statistics, its distribution and its Sobol indices.

The charts are coordinates for inline SVG, so a notebook shows them without drawing anything.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mifem_dolfinx.report.rounding import statistic_text
from mifem_dolfinx.support.arrays import Floats

type Record = Mapping[str, Any]

_TICKS = 5  # at most, along the values


class Chart(NamedTuple):
    """The distribution function and the density, as lists of points in a box of 100 × 100."""

    line: str
    band: str
    density: str
    peak: float
    """The density at the top of its box."""
    ticks: list[tuple[float, str]]
    """The place and the label of each tick of the values."""


class IndexBar(NamedTuple):
    """One Sobol index. Its value and the ends of its error bar are in percent."""

    kind: str
    text: str
    value: float
    low: float
    high: float


def statistics(G: Record) -> Iterator[tuple[str, str]]:
    """Yields the name and the estimate of each statistic that was asked for, but the indices."""
    if "std" in G:
        yield "standard deviation", _text(G["std"])
    for quantile in G.get("quantiles", ()):
        yield f"{100 * quantile['probability']:.10g} % quantile", _text(quantile)
    for event in G.get("exceeds", ()):
        yield f"probability above {event['threshold']:.10g}", _text(event)


def index_bars(G: Record) -> dict[str, list[IndexBar]]:
    """Returns the first-order and the total index of each input, with the largest total first."""

    def bar(kind: str, index: Record) -> IndexBar:
        value, error = index["value"] or 0, index["error"] or 0
        return IndexBar(
            kind, _text(index), *(100 * np.clip([value, value - error, value + error], 0, 1))
        )

    bars = {
        name: [bar("first-order", both["first"]), bar("total", both["total"])]
        for name, both in G.get("sensitivity", {}).items()
    }
    return dict(sorted(bars.items(), key=lambda item: -item[1][1].value))


def chart(G: Record) -> Chart | None:
    """Returns the chart of a quantity's distribution, unless it has none or is a single value."""
    if "distribution" not in G:
        return None
    values, heights, errors = (
        np.array(G["distribution"][key], float) for key in ("values", "probabilities", "errors")
    )
    if (span := np.ptp(values)) == 0:
        return None
    x = (values - values[0]) / span
    lower, upper = (np.clip(heights + sign * errors, 0, 1) for sign in (-1, 1))
    widths = np.diff(values)
    density = np.diff(heights) / np.where(widths > 0, widths, np.inf)
    peak = float(density.max())
    return Chart(
        line=_points(x, heights),
        band=_points(np.append(x, x[::-1]), np.append(upper, lower[::-1])),
        density=_points(x.repeat(2), np.pad(density.repeat(2) / (peak or 1), 1)),
        peak=peak,
        ticks=[(100 * (t - values[0]) / span, f"{t:.10g}") for t in _round(*values[[0, -1]])],
    )


def _text(statistic: Record) -> str:
    return statistic_text(statistic["value"], statistic["error"], statistic.get("half_width"))


def _points(x: Floats, y: Floats) -> str:
    """Returns SVG's text for some points of the unit square, whose y runs downwards."""
    return " ".join(f"{100 * a:.2f},{100 * (1 - b):.2f}" for a, b in zip(x, y, strict=True))


def _round(low: float, high: float) -> Floats:
    """Returns the multiples of a round step between two numbers."""
    least = (high - low) / _TICKS
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
    step = steps[steps >= least][0]
    return np.asarray(step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0)
