"""The figures of the study, as PNG."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from mifem_dolfinx.commands.study.design import EXPERIMENTS
from mifem_dolfinx.commands.study.meshes import distances_and_diameters
from mifem_dolfinx.commands.study.text import TITLES, slope_text
from mifem_dolfinx.mesh.grids import grid_of
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.report.canvas import canvas, png
from mifem_dolfinx.report.drawing import draw_levels

_GUIDE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1.2}


def draw(name: str, found: Mapping[str, Any], hierarchy: Hierarchy) -> dict[str, bytes]:
    """Returns the PNG figures of one experiment, by the names of their files."""
    grids = {level: grid_of(hierarchy.mesh(level)) for level in EXPERIMENTS[name].shown_levels}
    pictures = {"error": _errors(found), "meshes": draw_levels(grids)}
    if found["grading"]:
        pictures["grading"] = _grading(found, hierarchy)
    return {f"{name}-{kind}.png": data for kind, data in pictures.items()}


def _errors(found: Mapping[str, Any]) -> bytes:
    """Draws error against work, in a panel for each multi-index rule with the multilevel curve."""
    with canvas(11, 4.6) as figure:
        panels = figure.subplots(1, 2, sharex=True, sharey=True)
        for axes, multi_index, marker in zip(
            panels, ("plain", "symmetric"), ("C0o", "C2o"), strict=True
        ):
            for rule, style in {"multilevel": "C1s", multi_index: marker}.items():
                curve = found["rules"][rule]
                work, error, low, high = np.transpose(
                    [[p[key] for key in ("work", "error", "low", "high")] for p in curve["points"]]
                )
                label = f"{TITLES[rule]}: slope {slope_text(curve['slope']).replace('-', '−')}"
                axes.loglog(work, error, f"{style}-", label=label)
                axes.fill_between(work, low, high, color=style[:2], alpha=0.2, linewidth=0)
            line = error[-1] / 3 * (work[-1] / work) ** 0.5
            axes.loglog(work, line, **_GUIDE, label="$C_N^{-1/2}$")
            at_end = {"xytext": (7, -3), "textcoords": "offset points", "color": marker[:2]}
            axes.annotate(f"N = {len(work) - 1}", (work[-1], error[-1]), **at_end)
            axes.set(xlabel="work $C_N$", title=TITLES[multi_index])
            axes.margins(x=0.11)
            axes.grid()
            axes.legend(loc="upper right", fontsize=10)
        panels[0].set_ylabel(f"relative error: mean and 90 % band of {found['runs']} runs")
        return png(figure)


def _grading(found: Mapping[str, Any], hierarchy: Hierarchy) -> bytes:
    """Draws the cells of each level, and the cell diameters against the distance to the corner."""
    cells, level = found["cells"], found["grading"]["level"]
    distance, diameter = np.unique(distances_and_diameters(hierarchy, level).round(12), axis=1)
    with canvas(11, 4.2) as figure:
        left, right = figure.subplots(1, 2)
        levels = np.arange(len(cells))
        left.semilogy(levels, cells, "o-", label=f"measured: $2^{{{found['growth']:.2f}\\,\\ell}}$")
        guide = cells[-1] / 3 * 2 ** (4 / 3 * (levels - levels[-1]))
        left.semilogy(levels, guide, **_GUIDE, label=r"$2^{4\ell/3}$")
        left.set(xlabel=r"level $\ell$", ylabel="cells", title="cells per level")
        left.xaxis.set_major_locator(MaxNLocator(integer=True))

        label = f"cells: distance$^{{{found['grading']['exponent']:.2f}}}$"
        right.loglog(distance, diameter, ".", label=label)
        ends = np.array([distance.min(), distance.max()])
        guide = 1.15 * np.max(diameter / np.cbrt(distance)) * np.cbrt(ends)
        right.loglog(ends, guide, **_GUIDE, label="distance$^{1/3}$")
        right.set(xlabel="distance to the corner", ylabel="diameter", title=f"level {level}")
        for axes in (left, right):
            axes.grid()
            axes.legend()
        return png(figure)
