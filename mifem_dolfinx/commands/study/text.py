"""Prints the results of the study as tables."""

from collections.abc import Mapping
from typing import Any, TextIO

from mifem_dolfinx.report.rounding import with_error
from mifem_dolfinx.report.text import numeric_table, plain_console, print_table

TITLES = {"plain": "plain rule", "symmetric": "symmetrised rule", "multilevel": "multilevel"}
_COLUMNS = {
    "work": "work",
    "error": "error",
    "low": "5 %",
    "high": "95 %",
    "bias": "bias",
    "scatter": "scatter",
}


def print_study(study: Mapping[str, Any], stream: TextIO) -> None:
    """Prints a table for each experiment and rule, and then the warnings or the output folder."""
    console = plain_console(stream)
    for name, found in study["experiments"].items():
        reference = with_error(found["reference"]["mean"], found["reference"]["error"])
        heading = f"{name}: relative errors of {found['runs']} runs, against E[G] = {reference}"
        console.print(heading, style="bold", soft_wrap=True)
        for rule, curve in found["rules"].items():
            error, scatter = slope_text(curve["slope"]), slope_text(curve["scatter_slope"])
            console.print(
                f"\n{TITLES[rule]}: from N = {curve['slope']['from_N']} on, the error has the "
                f"slope {error}, and the scatter {scatter}",
                soft_wrap=True,
            )
            table = numeric_table("N", *_COLUMNS.values())
            for point in curve["points"]:
                table.add_row(str(point["N"]), *(f"{point[key]:.1e}" for key in _COLUMNS))
            print_table(console, table)
        lines = [f"\ncells ∝ 2^({found['growth']:.2f} ℓ): {', '.join(map(str, found['cells']))}"]
        if grading := found["grading"]:
            lines.append("on level {level}, diameter ∝ distance^{exponent:.2f}".format(**grading))
        console.print("\n".join(lines), end="\n\n", soft_wrap=True)
    lines = [f"warning: {warning}" for warning in study["warnings"]]
    done = f"study.json and the figures are in {study['output']}"
    console.print("\n".join(lines or [done]), soft_wrap=True)


def slope_text(slope: Mapping[str, float]) -> str:
    """Formats a slope to two decimals, with a half-width of at least the last digit."""
    return f"{slope['value']:.2f} ± {max(slope['half_width'], 0.01):.2f}"
