"""Problems on the unit square that have, between them, every kind of random datum."""

from dataclasses import replace

from helpers import SQUARE

import mifem_dolfinx as mifem

UNIFORM = {"law": "uniform", "range": [1, 2]}
MATERN = {"kind": "matern", "variance": 0.3, "length": 0.4, "smoothness": 2.5}


def with_numbers(text=str, **changes):
    """Each datum has a number of its own. `text` may put values in place of their names."""
    stated = {
        "mesh": SQUARE.mesh,
        "random": dict.fromkeys("abcdefghmnw", UNIFORM),
        "coefficient": mifem.Coefficient(value=text("a + b * inside('probe') * (1 + x)")),
        "reaction": text("c * (1 + y)"),
        "robin": [{"on": "right", "transfer": text("d"), "ambient": text("e * y + 1")}],
        "load": [
            {"value": text("f * x - 1")},
            {"value": text("g**2"), "on": "top"},
            {"value": text("h / a"), "at": [0.3, 0.6]},
        ],
        "dirichlet": {"left": text("1 + m * y"), "bottom": text("exp(n)")},
        "quantities": {
            "held": {"flux": "left"},
            "cooled": {"flux": "right"},
            "mixed": {"flux": "boundary"},
            "weighted": {"average": text("w * (u - e)"), "over": "probe"},
            "point": {"point": [0.02, 0.1]},
            "square": {"integral": text("(u - w)**2")},
            "least": {"minimum": text("u - w * x")},
            "largest": {"maximum": "u", "over": "top"},
        },
    }
    return mifem.Problem(**stated | changes)


def with_fields(**changes):
    """The same data as fields, or as formulas that are no multiples of fixed functions."""
    field = {"covariance": MATERN, "transform": "exp"}
    modes = {"mean": 1, "modes": ["sin(3*x + y)", "x * y"]}
    stated = {
        "mesh": SQUARE.mesh,
        "random": {"K": field, "R": modes, "H": field, "F": {"covariance": MATERN}, "s": UNIFORM},
        "coefficient": mifem.Coefficient(value=[["K + 1", "0.3 * s"], ["0.3 * s", 2]]),
        "reaction": "exp(R)",
        "robin": [{"on": "right", "transfer": "H", "ambient": "F"}],
        "load": [{"value": "F + sin(s * x)"}, {"value": "R", "on": "top"}],
        "dirichlet": {"left": "F + s", "bottom": "cos(s * x)"},
        "quantities": {
            "held": {"flux": "left"},
            "cooled": {"flux": "right"},
            "weighted": {"integral": "K * (u + 1)"},
            "largest": {"maximum": "u * H"},
        },
    }
    return mifem.Problem(**stated | changes)


def on_another_mesh(problem, mesh):
    """The problem on a mesh that has only the groups "left" and "right"."""
    quantities = {n: G for n, G in problem.quantities.items() if n != "largest"}
    loads = [load for load in problem.load_tables.loads if load.group == ""]
    return replace(
        problem,
        mesh=mesh,
        load=replace(problem.load_tables, loads=tuple(loads)),
        dirichlet={"left": problem.dirichlet["left"]},
        quantities=quantities | {"peak": {"maximum": "u"}, "square": {"integral": "s * u**2"}},
    )
