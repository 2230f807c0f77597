"""Axes and colour bars that stay readable for thin domains and at map coordinates."""

from math import ceil, floor, log10

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from mifem_dolfinx.support.arrays import Floats

_THIN = 1 / 8  # An extent below this share of the longest is stretched,
_STRETCHED = 0.4  # by a round factor, to at most this share.
_ROUND_FACTORS = (1, 2, 3, 5)
_WIDE_RANGE = 10  # from this ratio on, a coefficient's colours follow its logarithm
_FEW_DECADES = 1000  # up to this ratio, a logarithmic bar has labels at 2 and 5 too
_ROUNDING = 1e-9  # values within this relative range are drawn as constant: rounding is no pattern
_PLAIN_POWERS = (-5, 9)  # Between these powers of ten, labels have all their digits.
_CHARACTER, _LINE = 0.1, 0.3  # inches that a digit of a label needs across, and a label upwards
_TIGHTEST = 0.7  # of that room: labels that would be closer still are thinned out


def stretches(extents: Floats) -> Floats:
    """Returns the factor by which each axis of a box is stretched, which is 1 unless it is thin."""
    factors = np.ones(len(extents))
    for axis, share in enumerate(extents / extents.max()):
        if 0 < share < _THIN:
            power = 10 ** floor(log10(most := _STRETCHED / share))
            factors[axis] = max(n * power for n in _ROUND_FACTORS if n * power <= most)
    return factors


def axis_label(name: str, stretch: float) -> str:
    """Returns the name of an axis, which says so if it is stretched."""
    return name if stretch == 1 else f"{name}, stretched {stretch:,.0f}×"


def page_size(extents: Floats, width: float, height: float) -> Floats:
    """Returns the inches that a rectangle takes once it is stretched and fitted into a space."""
    shown = extents * stretches(extents)
    return shown * min(width / shown[0], height / shown[1])


def label_axes(axes: Axes, names: str, extents: Floats, inches: Floats) -> None:
    """Sets the aspect of axes that show a rectangle, and gives them labels that do not collide."""
    x, y = stretches(extents)
    axes.set(aspect=y / x, frame_on=False)
    axes.set(xlabel=axis_label(names[0], x), ylabel=axis_label(names[1], y))
    _plain_ticks(axes.xaxis, inches[0], across=True)
    _plain_ticks(axes.yaxis, inches[1], across=False)


def scale_of(values: Floats, may_be_log: bool) -> Normalize:
    """Returns the scale of colours for some values. A wide positive range may be logarithmic."""
    low, high = float(values.min()), float(values.max())
    if high - low <= _ROUNDING * max(abs(low), abs(high)):
        low, high = low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(low) or 1)
    return (LogNorm if may_be_log and high > _WIDE_RANGE * low > 0 else Normalize)(low, high)


def label_bar(bar: Colorbar, inches: float) -> None:
    """Gives a colour bar of this length labels that can be read without an offset."""
    across = bar.orientation == "horizontal"
    axis = bar.ax.xaxis if across else bar.ax.yaxis
    if not isinstance(bar.norm, LogNorm):
        _plain_ticks(axis, inches, across)
        return
    low, high = axis.get_view_interval()
    if high < _FEW_DECADES * low:
        axis.set_major_locator(LogLocator(subs=(1, 3) if across else (1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _plain_ticks(axis: Axis, inches: float, across: bool) -> None:
    """Gives an axis as many labels as fit, each with its whole value."""
    low, high = axis.get_view_interval()
    whole = max(log10(max(abs(low), abs(high))), 0) + 1
    decimals = max(2 - log10(high - low), 0)
    room = _CHARACTER * (min(whole + decimals, 12) + 3) if across else _LINE
    bins = int(np.clip(inches / room, 2, 8))
    ticks = np.array(MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    stride = ceil(_TIGHTEST * room / inches * (high - low) / (ticks[1] - ticks[0]))
    slack = 1e-6 * (high - low)
    axis.set_major_locator(
        FixedLocator(ticks[(low - slack <= ticks) & (ticks <= high + slack)][::stride].tolist())
    )
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_powerlimits(_PLAIN_POWERS)
    axis.set_major_formatter(formatter)
