"""Figures that need no display, and look the same whatever the user's Matplotlib settings are."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO

from matplotlib import style
from matplotlib.figure import Figure

_STYLE = {
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.markersize": 5,
    "figure.constrained_layout.use": True,
}


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    """Yields a figure of this size in inches. The package's style holds inside the block."""
    with style.context(["default", _STYLE]):
        yield Figure(figsize=(width, height))


def png(figure: Figure) -> bytes:
    """Returns the figure as a PNG, without Matplotlib's version in its metadata."""
    data = BytesIO()
    figure.savefig(data, format="png", dpi=150, metadata={"Software": None})
    return data.getvalue()
