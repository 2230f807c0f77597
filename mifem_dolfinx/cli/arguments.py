"""The flags of each command. Their values are checked by `Options`, as they are from Python."""

from argparse import ArgumentParser
from dataclasses import asdict
from typing import NoReturn

from mifem_dolfinx.api import DEFAULT_TERMS
from mifem_dolfinx.commands.study.design import EXPERIMENTS
from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.options import SOLVERS, RatesOptions, StudyOptions
from mifem_dolfinx.problem.builtin import BUILTINS
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.version import __version__


class _Parser(ArgumentParser):
    """A parser whose errors are `InputError`s, so that only one rank reports them."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")


def build_parser() -> ArgumentParser:
    """Returns the parser of `mifem` with all its commands."""
    # No abbreviations: one that works today would break when a flag is added.
    parser = _Parser(prog="mifem", description="Multi-index Monte Carlo FEM.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"mifem_dolfinx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_flags, summary) in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        add_flags(
            commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        )
    return parser


def _add_problem(command: ArgumentParser) -> None:
    add, builtins = command.add_argument, ", ".join(BUILTINS)
    add(
        "problem",
        nargs="?",
        default="square",
        metavar="PROBLEM",
        help=f"a problem file, or one of {builtins} (default: square)",
    )
    add("--degree", type=int, metavar="P", help="of the elements, 1 to 4 (default: the problem's)")


def _add_problem_flags(command: ArgumentParser) -> None:
    _add_problem(command)
    add = command.add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")


def _add_shared_flags(command: ArgumentParser) -> None:
    _add_problem_flags(command)
    command.add_argument("--solver", choices=SOLVERS, default="auto", help="default: auto")
    command.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    command.epilog = (
        "mpirun spreads the samples. PETSC_OPTIONS takes PETSc's options, with the prefix mifem_."
    )


def _add_mesh_flags(mesh: ArgumentParser) -> None:
    _add_problem_flags(mesh)
    add = mesh.add_argument
    add("--levels", type=int, metavar="L", help="the finest level (default: 2,000 cells or more)")
    add(
        "--regular", action="store_true", help="the levels of -N and --level, which are not adapted"
    )
    add("--output", metavar="DIR", help="default: the problem's name, followed by -levels")


def _add_init_flags(init: ArgumentParser) -> None:
    add = init.add_argument
    add(
        "builtin",
        nargs="?",
        metavar="BUILTIN",
        help=f"{', '.join(BUILTINS)} (default: a plate that shows every key)",
    )
    add("--output", default=".", metavar="DIR", help="default: the current folder")


def _add_rates_flags(rates: ArgumentParser) -> None:
    _add_shared_flags(rates)
    add, default = rates.add_argument, "(default: %(default)s)"
    add("--levels", type=int, metavar="L", help="the finest level (default: 10,000 cells or more)")
    add("--truncations", type=int, metavar="K", help=f"up to 2^K terms {default}")
    add("--samples", type=int, metavar="M", help=f"of each difference {default}")
    add("--sampler", choices=SAMPLERS, help=default)
    rates.set_defaults(**asdict(RatesOptions()))


def _add_study_flags(study: ArgumentParser) -> None:
    add = study.add_argument
    add("experiment", nargs="?", choices=EXPERIMENTS, help="default: both")
    add("-N", type=int, help="the largest (default: 8 on the square, 10 on the L-shape)")
    add("--runs", type=int, metavar="R", help="default: 20 on the square, 4 on the L-shape")
    add("--seed", type=int, metavar="S", help="of the first run; the others count up (default: 0)")
    add("--output", metavar="DIR", help="for the figures and the checkpoints (default: study)")
    add("--json", action="store_true", help="print the numbers as JSON, and nothing else")
    study.set_defaults(**asdict(StudyOptions()))
    study.epilog = "It takes five to ten minutes on two ranks, and the same command resumes it."


def _add_serve_flags(serve: ArgumentParser) -> None:
    _add_problem(serve)
    add, default = serve.add_argument, "(default: %(default)s)"
    add("--level", type=int, default=0, metavar="L", help=f"of the mesh {default}")
    add(
        "--terms",
        type=int,
        default=DEFAULT_TERMS,
        metavar="S",
        help=f"of each endless expansion {default}",
    )
    add("--solver", choices=SOLVERS, default="auto", help="default: auto")
    add("--max-memory", type=float, metavar="GB", help="default: what is free")
    add("--port", type=int, default=4242, help=f"0 takes any free one {default}")
    add("--host", default="127.0.0.1", help=f"the address to listen on {default}")
    serve.epilog = 'The model is called "forward". Ctrl-C or SIGTERM ends the server.'


def _add_report_flags(report: ArgumentParser) -> None:
    report.add_argument("folder", metavar="DIR", help="the --output of a run")


def _add_run_flags(run: ArgumentParser) -> None:
    _add_shared_flags(run)
    add = run.add_argument_group("what to estimate").add_argument
    add("-N", type=int, help="the paper's estimator G_N (square and lshape: 6 by default)")
    add("--rtol", type=float, metavar="X", help="go on until error <= X * |mean| (default: 1e-3),")
    add("--atol", type=float, metavar="X", help="or until error <= X")
    add("--budget", type=float, metavar="SECONDS", help="the best estimate in about that time")
    add("--level", type=int, metavar="L", help="sample G(u) on mesh level L alone,")
    add("--terms", type=int, metavar="S", help="with S terms of the expansion,")
    add("--samples", type=int, metavar="M", help="M times")

    add = run.add_argument_group("how").add_argument
    add(
        "--method",
        choices=METHODS,
        help="with a tolerance or a budget (default: mimc, and mlmc for a lognormal covariance)",
    )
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
    add(
        "--ranks-per-solve",
        type=int,
        default=1,
        metavar="K",
        help="split large levels between K ranks each (default: 1)",
    )

    add = run.add_argument_group("what to write").add_argument
    add(
        "--output", metavar="DIR", help="for the result, a report and the checkpoint to resume from"
    )
    add("--fields", action="store_true", help="and the mean and std of u, as fields.vtu")


_COMMANDS = {
    "run": (_add_run_flags, "estimate the expected value of a problem's quantities"),
    "init": (_add_init_flags, "write a commented problem file and its geometry, to start from"),
    "mesh": (_add_mesh_flags, "export and draw the levels of a problem, or of a mesh or CAD file"),
    "rates": (_add_rates_flags, "measure how fast the differences D(l, v) decay"),
    "study": (_add_study_flags, "repeat the two experiments of the paper, and draw its figures"),
    "serve": (_add_serve_flags, "offer the solver of one level to other programs, over UM-Bridge"),
    "report": (_add_report_flags, "rebuild report.html from the files in an output folder"),
}
