"""What a page shows of a result: its estimates, their error budgets, and heat maps of the indices.

It works on the result's dictionary, so a stored result needs no more than a fresh one.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from math import log
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from mifem_dolfinx.report import law
from mifem_dolfinx.report.rounding import estimate_text, number

type Record = Mapping[str, Any]

_HUES = {"mean": 212, "variance": 24, "samples": 160}
_ROUNDING = 1e-14  # relative to the largest mean: the rounding error of a difference of solves
# A result does not say which of its warnings explain its limit, so they are known by their words.
_LIMIT = re.compile(
    "^(the budget ran out|the tolerance (needs|is below)|a signal stopped)|cannot be told from zero"
)


class BudgetBar(NamedTuple):
    """One bar in the chart of an error budget."""

    label: str
    value: float
    percent: float
    """The length of the bar, in percent of the longest."""


class HeatMap(NamedTuple):
    """A coloured table with a row for each level and a column for each number of terms."""

    title: str
    terms: list[int]
    rows: list[tuple[str, list[tuple[str, str]]]]
    """The label of each level, with the text and the CSS style of each entry in its row."""


def overview(result: Record) -> dict[str, Any]:
    """Returns the variables of `templates/overview.html`."""
    indices = result["indices"]
    return {
        "result": result,
        **_notices(result),
        "settings": ", ".join(f"{name} {value}" for name, value in result["settings"].items()),
        "samples": _heat_map("samples", indices, lambda index: index["samples"]),
        "quantities": [_quantity(result, name) for name in result["quantities"]],
    }


def rounding_floor(result: Record, name: str) -> float:
    """Returns the size below which a difference of a quantity is zero but for rounding."""
    return _ROUNDING * max(abs(index["mean"][name]) for index in result["indices"])


def notebook_html(result: Record) -> str:
    """Returns the HTML that a notebook shows for a result."""
    return render("notebook.html", overview(result))


def render(template: str, variables: Record) -> str:
    """Fills in one of the Jinja templates in `templates/`."""
    return _environment().get_template(template).render(variables)


@cache
def _environment() -> Environment:
    """Returns the Jinja environment, which escapes every value."""
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment


def _notices(result: Record) -> dict[str, Any]:
    """Returns the sentences that say why a run has not converged, and its other warnings."""
    causes = [] if result["converged"] else [w for w in result["warnings"] if _LIMIT.search(w)]
    return {"causes": causes, "warnings": [w for w in result["warnings"] if w not in causes]}


def _quantity(result: Record, name: str) -> dict[str, Any]:
    """Returns a quantity's record, with what the templates show of it added."""
    G, indices, tiny = result["quantities"][name], result["indices"], rounding_floor(result, name)
    deviation = None if G["variance"] is None else max(G["variance"], 0) ** 0.5
    return G | {
        "name": name,
        "estimate": estimate_text(G["mean"], G["error"], G.get("half_width")).split("  "),
        "deviation": G["std"]["value"] if "std" in G else deviation,
        "statistics": list(law.statistics(G)),
        "chart": law.chart(G),
        "index_bars": law.index_bars(G),
        "budget": _budget(G, result["settings"]),
        "maps": [
            _heat_map("mean", indices, lambda index: index["mean"][name], tiny),
            _heat_map("variance", indices, lambda index: index["variance"][name], tiny**2),
        ],
    }


def _budget(G: Record, settings: Record) -> list[BudgetBar]:
    """Returns bars for the parts of the error, for their sum and for the tolerance, if known."""
    values = {"bias": G["bias"]}
    if (truncation := G.get("truncation_bias")) is not None:
        values = {
            "bias of the mesh": max(G["bias"] - truncation, 0),
            "bias of the truncation": truncation,
        }
    stated = G if G.get("rtol") or G.get("atol") else settings
    tolerance = max(stated.get("atol", 0), stated.get("rtol", 0) * abs(G["mean"]))
    values |= {"sampling": G.get("half_width"), "error": G["error"], "tolerance": tolerance or None}
    known = {label: value for label, value in values.items() if value is not None}
    longest = max(known.values(), default=0) or 1
    return [BudgetBar(label, value, 100 * value / longest) for label, value in known.items()]


def _heat_map(
    title: str, indices: Sequence[Record], value: Callable[[Record], Any], tiny: float = 0
) -> HeatMap:
    """Builds the heat map of a value of each index, darker with the logarithm of its size.

    Sizes up to `tiny` count as zero.
    """
    found = {(str(index["level"]), index["terms"]): value(index) for index in indices}
    sizes = [log(abs(x)) for x in found.values() if abs(x or 0) > tiny]
    least, span = min(sizes, default=0), max(sizes, default=0) - min(sizes, default=0)

    def cell(level: str, terms: int) -> tuple[str, str]:
        if (level, terms) not in found:
            return "", ""
        x = found[level, terms]
        depth = (log(abs(x)) - least) / span if abs(x or 0) > tiny and span else 0
        ink = "#fff" if depth > 0.62 else "#111"
        form = ",d" if title == "samples" and x < 10**7 else ".1e"
        style = f"background:hsl({_HUES[title]},62%,{96 - 68 * depth:.0f}%);color:{ink}"
        return number(x, form, unknown="–"), style

    columns = sorted({terms for _, terms in found})
    levels = dict.fromkeys(level for level, _ in found)
    return HeatMap(title, columns, [(lv, [cell(lv, s) for s in columns]) for lv in levels])
