"""The result as a table of indices, followed by the estimates."""

from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table

from mifem_dolfinx.report.result import Result
from mifem_dolfinx.report.rounding import number

# Widths in columns that are meant never to be reached: of a file, and for measuring a table.
_FILE_WIDTH, _MEASURING_WIDTH = 1000, 10_000


def plain_console(stream: TextIO) -> Console:
    """Returns a console that never reads names as markup, and does not fold lines in a file."""
    width = None if stream.isatty() else _FILE_WIDTH
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=width)


def numeric_table(*headings: str) -> Table:
    """Returns an empty table with right-aligned columns under these headings."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def print_table(console: Console, table: Table) -> None:
    """Prints a table at its full width: a narrow terminal may wrap rows, but cuts no digits."""
    needed = console.measure(table, options=console.options.update_width(_MEASURING_WIDTH)).maximum
    console.width = max(console.width, needed)
    console.print(table)


def print_result(result: Result, stream: TextIO) -> None:
    """Prints the settings, the table of indices, the work and the estimates of a run."""
    console = plain_console(stream)
    settings = ", ".join(f"{name} {value}" for name, value in result.settings.items())
    ranks = f"{result.ranks} ranks" if result.ranks > 1 else f"{result.ranks} rank"
    console.print(f"{result.problem}: {settings}, {ranks}\n", soft_wrap=True)
    print_table(console, _index_table(result))

    time = "{total:.2f} s ({setup:.2f} s of set-up)".format(**result.seconds)
    reused = f", with {result.reused:,} samples from the checkpoint" if result.reused else ""
    lines = [f"\nwork {number(result.work, '.3g')} in {time}{reused}"]
    for name, quantity in result.quantities.items():
        lines.append(
            f"{name}: standard error {number(quantity.standard_error, '.1e')}, "
            f"bias {number(quantity.bias, '.1e')}, variance {number(quantity.variance, '.2e')}"
        )
    console.print("\n".join(lines), end="\n\n", soft_wrap=True)
    console.print(str(result), style="bold", soft_wrap=True)


def _index_table(result: Result) -> Table:
    moments = [f"{moment} {name}" for name in result.quantities for moment in ("mean", "var")]
    sizes = ("terms", "cells", "dofs", "samples")
    table = numeric_table("ℓ", "ν", *sizes, "solver", *moments, "seconds")
    for row in result.indices:
        cells = [row.level, row.truncation, row.terms, row.cells, row.dofs, row.samples, row.solver]
        for name in result.quantities:
            cells += [f"{row.mean[name]:.3e}", number(row.variance[name], ".1e", unknown="-")]
        table.add_row(*("-" if cell is None else str(cell) for cell in cells), f"{row.seconds:.3f}")
    return table
