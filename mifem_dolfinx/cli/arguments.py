"""The flags of each command. Their values are checked by `Options`, as they are from Python."""

from argparse import ArgumentParser
from dataclasses import asdict
from typing import NoReturn

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.options import METHODS, SAMPLERS, SOLVERS, RatesOptions
from mifem_dolfinx.version import __version__


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")


def build_parser() -> ArgumentParser:
    # No abbreviations: one that works today would break when a flag is added.
    parser = _Parser(prog="mifem", description="Multi-index Monte Carlo FEM.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mifem_dolfinx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_run_flags(
        commands.add_parser(
            "run",
            help="estimate the expected value of a problem's quantities",
            description="Estimate E[G(u)], with an error bar. mpirun spreads the samples.",
            epilog="PETSc's options go in PETSC_OPTIONS, with the prefix mifem_.",
            allow_abbrev=False,
        )
    )
    _add_rates_flags(
        commands.add_parser(
            "rates",
            help="measure how fast the differences decay",
            description="Sample the differences D(l, v) on a grid of levels and truncations.",
            allow_abbrev=False,
        )
    )
    return parser


def _add_shared_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add(
        "problem", nargs="?", default="square", metavar="PROBLEM", help="square (default) or lshape"
    )
    add("--solver", choices=SOLVERS, default="auto", help="default: auto")
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--json", action="store_true", help="print the result as JSON, and nothing else")


def _add_rates_flags(rates: ArgumentParser) -> None:
    _add_shared_flags(rates)
    add, default = rates.add_argument, "(default: %(default)s)"
    add("--levels", type=int, metavar="L", help="the finest level (default: 10,000 cells or more)")
    add("--truncations", type=int, metavar="K", help=f"up to 2^K terms {default}")
    add("--samples", type=int, metavar="M", help=f"of each difference {default}")
    add("--sampler", choices=SAMPLERS, help=default)
    rates.set_defaults(**asdict(RatesOptions()))


def _add_run_flags(run: ArgumentParser) -> None:
    _add_shared_flags(run)
    add = run.add_argument_group("what to estimate").add_argument
    add("-N", type=int, help="the paper's estimator G_N (default: -N 6)")
    add("--rtol", type=float, metavar="X", help="go on until error <= X * |mean|,")
    add("--atol", type=float, metavar="X", help="or until error <= X")
    add("--budget", type=float, metavar="SECONDS", help="the best estimate in about that time")
    add("--level", type=int, metavar="L", help="sample G(u) on mesh level L alone,")
    add("--terms", type=int, metavar="S", help="with S terms of the expansion,")
    add("--samples", type=int, metavar="M", help="M times")

    add = run.add_argument_group("how").add_argument
    add("--method", choices=METHODS, help="with a tolerance or a budget (default: mimc)")
    add(
        "--sampler",
        choices=SAMPLERS,
        help="default: symmetric with -N, plain with --samples, else sobol",
    )
    add(
        "--max-memory",
        type=float,
        metavar="GB",
        help="for each rank (default: its share of what is free)",
    )
