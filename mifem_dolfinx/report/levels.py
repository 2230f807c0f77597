"""Prints the result of `mifem mesh`."""

from collections.abc import Mapping
from typing import Any, TextIO

from mifem_dolfinx.errors import coordinates, quoted
from mifem_dolfinx.report.text import numeric_table, plain_console, print_table


def print_levels(found: Mapping[str, Any], stream: TextIO) -> None:
    """Prints a table of the levels, and then the groups, the graded corners and any warnings."""
    console = plain_console(stream)
    table = numeric_table("ℓ", "cells", "points", "smallest", "largest")
    for row in found["levels"]:
        counts = (str(row[name]) for name in ("level", "cells", "points"))
        table.add_row(*counts, f"{row['smallest']:.3g}", f"{row['largest']:.3g}")
    print_table(console, table)

    groups = [
        f"{group['kind']} {group['number']}"
        + (f" {quoted(group['name'])}" if group["name"] else "")
        for group in found["groups"]
    ]
    corners = [coordinates(corner, 4) for corner in found["corners"]]
    adapted = [row["level"] for row in found["levels"] if row["adapted"]]
    lines = [
        f"\ngroups: {', '.join(groups) or 'none'}",
        f"graded towards: {', '.join(corners) or 'nothing'}",
        *(f"adapted to the error: from level {level} on" for level in adapted[:1]),
        *(f"warning: {warning}" for warning in found["warnings"]),
        f"wrote levels.png and a .vtu file for each level to {found['output']}",
    ]
    console.print("\n".join(lines), soft_wrap=True)
