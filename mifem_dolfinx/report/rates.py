"""Prints the result of `mifem rates`, as tables of levels against truncations."""

from collections.abc import Mapping
from math import nan
from typing import Any, TextIO

from mifem_dolfinx.estimator.survey import Rate
from mifem_dolfinx.report.rounding import number
from mifem_dolfinx.report.text import numeric_table, plain_console, print_table

_FORMATS = {"mean": ".2e", "variance": ".1e", "kurtosis": ".1f"}
_HEAVY_KURTOSIS = 100  # the kurtosis from which a few samples decide a variance


def print_rates(found: Mapping[str, Any], stream: TextIO) -> None:
    """Prints the moments and the cost of the differences, and the check that they telescope."""
    console, indices, rates = plain_console(stream), found["indices"], found["rates"]
    settings = ", ".join(f"{name} {value}" for name, value in found["settings"].items())
    console.print(f"{found['problem']}: {settings}", soft_wrap=True)
    columns = [f"s = {terms}" for terms in dict.fromkeys(row["terms"] for row in indices)]

    def show(title: str, cells: list[str], fits: Mapping[str, Any] | None) -> None:
        console.print(f"\n{title}{_power_law(fits) if fits else ''}", style="bold", soft_wrap=True)
        table = numeric_table("ℓ", *columns)
        for level, first in enumerate(range(0, len(cells), len(columns))):
            table.add_row(str(level), *cells[first : first + len(columns)])
        print_table(console, table)

    for name in rates["mean"]:
        for moment, form in _FORMATS.items():
            cells = [number(row[moment][name], form, unknown="-") for row in indices]
            show(f"{moment} of {name}(D)", cells, rates.get(moment, {}).get(name))
    cells = [f"{row['seconds_per_sample']:.1e}" for row in indices]
    show("seconds per sample", cells, rates["cost"])

    if any((value or 0) > _HEAVY_KURTOSIS for row in indices for value in row["kurtosis"].values()):
        console.print(f"\nA kurtosis over {_HEAVY_KURTOSIS}: these variances need more --samples.")
    check = found["telescoping"]
    console.print(
        f"\nThe differences {'telescope' if check['holds'] else 'DO NOT telescope'}: their sum is "
        f"off by {check['defect']:.1e} of G for the same ω, and by {check['sigmas']:.1f} standard "
        "errors in the mean.",
        soft_wrap=True,
    )


def _power_law(fits: Mapping[str, Any]) -> str:
    """Formats the fitted rates in the mesh width h and in the number of terms s."""
    h, s = (Rate(*(nan if x is None else x for x in fits[by].values())) for by in ("h", "terms"))
    return f" ∝ h^({h}) s^({s})"
