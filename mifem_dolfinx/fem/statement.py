"""States a problem as plain data, from which `report/statement.py` shows it without the problem."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mifem_dolfinx.fem.wording import field_law, is_random, point_text, written
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.grids import grid_of
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.coefficient import OWN, Coefficient, Region
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.problem.numbers import RandomNumber
from mifem_dolfinx.problem.quantities import Extremum, Flux, Integral, PointValue
from mifem_dolfinx.support.arrays import Floats, Ints

type Record = dict[str, Any]

FORMAT = 1
# A density is the histogram of equally spaced quantiles. With 170 in a bin, it looks smooth.
_QUANTILES, _BINS = 8192, 48
_TAIL = 1e-3  # the probability that the picture of a density leaves out at each end
_NEAR_END = 0.05  # of its width: the picture goes on to a bound of the law that is so near
_DECADES = 100  # the ratio of its ends from which the picture has a logarithmic axis


def statement(problem: Problem, inputs: Inputs, drawn: Triangulation | None) -> Record:
    """Returns what the report says of a problem, and where each part lies on the `drawn` mesh."""
    places = _Places(drawn or inputs.mesh)
    loads = list(_loads(problem, inputs, places))
    entries = [
        *_equation(problem, bool(loads)),
        *_conditions(problem, inputs, places),
        *loads,
        *_quantities(problem, places),
    ]
    mesh = places.mesh
    found = {
        "format": FORMAT,
        "dim": mesh.dim,
        "volume": float(sx.volumes(mesh.points[mesh.cells]).sum()),
        "inputs": list(_laws(problem, inputs)),
    }
    if drawn is None:
        return found | {"entries": [entry | {"facets": []} for entry in entries]}
    grid, labels = grid_of(drawn), [group.label for group in drawn.groups if group.dim == drawn.dim]
    regions = dict(zip(grid.regions, labels, strict=False))  # a VTU file has only ASCII names
    return found | {"entries": entries, "mesh": grid.checksum, "regions": regions}


@dataclass(frozen=True)
class _Places:
    """Finds the facets and points that show a group. A facet is a row of point numbers."""

    mesh: Triangulation

    def facets(self, group: str | int) -> Ints:
        """Returns the facets of a side, where "" is the whole boundary."""
        mesh = self.mesh
        return mesh.boundary if group == "" else mesh.group(group, [mesh.dim - 1]).members

    def is_side(self, group: str | int) -> bool:
        """Tells whether a group consists of facets. Else it consists of cells."""
        mesh = self.mesh
        return group != "" and mesh.group(group, [mesh.dim, mesh.dim - 1]).dim < mesh.dim

    def side(self, group: str | int) -> Record:
        """Returns the name and the facets of a side."""
        place = self._name(group) or "the whole boundary"
        return {"place": place, "facets": self.facets(group).tolist()}

    def part(self, group: str | int) -> Record:
        """Returns a `side`, or the name and the outline of a region. The whole mesh has none."""
        if self.is_side(group):
            return self.side(group)
        if group == "" or (inside := self.mesh.inside(group)).all():
            return {"place": self._name(group) or "everywhere"}
        labels = sx.labels(facets := sx.facets_of(self.mesh.cells[inside]))
        outline = facets[np.bincount(labels)[labels] == 1]
        return {"place": self._name(group), "facets": outline.tolist()}

    def points(self, place: str, points: Floats) -> Record:
        """Returns some points with three coordinates, under the name of their place."""
        return {"place": place, "points": self.mesh.in_space(points).tolist()}

    @staticmethod
    def _name(group: str | int) -> str:
        return f"group {group}" if str(group).isdecimal() else str(group)


def _entry(kind: str, words: str, expression: str = "", **more: Any) -> Record:
    """Returns a row of the report, in which the user's `expression` follows some `words`."""
    return {"kind": kind, "words": words, "expression": expression, **more}


def _equation(problem: Problem, has_loads: bool) -> Iterator[Record]:
    """Yields the equation or the user's bilinear form, A in each region, and the reaction."""
    if problem.bilinear:
        yield _entry("equation", written(problem.bilinear), place="the bilinear form")
    else:
        reaction = " + reaction · u" if problem.reaction_field else ""
        words = f"−div(A∇u){reaction} = {'the loads' if has_loads else 0}"
        yield _entry("equation", words, place="in the domain")
    series = problem.series
    if is_random(series):
        yield _entry("equation", "A is the random field below", place="everywhere")
    else:
        for group, value in problem.regions or [Region("", series.mean_field)]:
            text = f"exp({written(value)})" if series.exponential else written(value)
            yield _entry("equation", "A =", text, place=str(group) or "everywhere")
    if problem.reaction_field:
        yield _entry("equation", "reaction =", written(problem.reaction_field), place="everywhere")


def _conditions(problem: Problem, inputs: Inputs, places: _Places) -> Iterator[Record]:
    """Yields the conditions on the boundary, and that on the rest of it if there is a rest."""
    stated: list[str | int] = []
    for group, value in problem.boundary_values.items():
        stated.append(group)
        yield _entry("dirichlet", "u =", written(value), **places.side(group))
    for robin in problem.robin_conditions:
        stated.append(robin.group)
        values = f"transfer = {written(robin.transfer)}, ambient = {written(robin.ambient)}"
        words = "−A∇u·n = transfer · (u − ambient), with"
        yield _entry("robin", words, values, **places.side(robin.group))
    for load in problem.load_tables.loads:
        if load.key not in inputs.sources and _is_neumann(load.group, places):
            stated.append(load.group)
            yield _entry("neumann", "an inflow of", written(load.value), **places.side(load.group))
    boundary = places.mesh.boundary
    covered = np.concatenate([boundary[:0], *map(places.facets, stated)])
    if not stated or len(sx.rows_among(boundary, covered)) < len(boundary):
        has_forms = problem.bilinear or _load_forms(problem)
        words = "the natural condition of the forms" if has_forms else "no flux: A∇u·n = 0"
        yield _entry(
            "natural", words, place="the rest of the boundary" if stated else "the boundary"
        )


def _is_neumann(group: str | int, places: _Places) -> bool:
    """Tells whether a load's group lies wholly on the boundary."""
    if not places.is_side(group):
        return False
    facets = places.facets(group)
    return len(sx.rows_among(facets, places.mesh.boundary)) == len(facets)


def _load_forms(problem: Problem) -> tuple[object, ...]:
    """Returns the parts of the load that are Python functions."""
    tables = problem.load_tables
    return tables.forms if problem.load_form in (tables, None) else (problem.load_form,)


def _loads(problem: Problem, inputs: Inputs, places: _Places) -> Iterator[Record]:
    """Yields the loads that are no conditions on the boundary."""
    for load in problem.load_tables.loads:
        if load.key in inputs.sources:
            name = point_text(load.point) if load.point else str(load.group)
            place = places.points(name, inputs.sources[load.key])
            yield _entry("source", "a point source of", written(load.value), **place)
        elif not _is_neumann(load.group, places):
            yield _entry(
                "load", "a source of density", written(load.value), **places.part(load.group)
            )
    for form in _load_forms(problem):
        yield _entry("load", written(form), place="a linear form")


def _quantities(problem: Problem, places: _Places) -> Iterator[Record]:
    for name, G in problem.goals.items():
        if isinstance(G, PointValue):
            point = np.array([G.point[: places.mesh.points.shape[1]]])
            place = places.points(point_text(G.point), point)
            yield _entry("probe", "the value of", "u", name=name, link="at", **place)
        elif isinstance(G, Flux):
            yield _entry(
                "quantity", "the outflow", name=name, link="through", **places.side(G.through)
            )
        elif isinstance(G, Integral | Extremum):
            tree = G.integrand if isinstance(G, Integral) else G.expression
            place = places.part(G.group)
            if G.group == "":
                place["place"] = "the whole domain"
            words = f"the {G.kind} of"
            yield _entry("quantity", words, written(tree), name=name, link="over", **place)
        else:
            yield _entry("quantity", written(G), name=name, place="")


def _laws(problem: Problem, inputs: Inputs) -> Iterator[Record]:
    """Yields the law of each named input, after that of A if it is a field of its own."""
    if is_random(series := problem.series):
        mean = problem.regions[0].value if problem.regions else series.mean_field
        yield _field("A", series, written(mean), inputs, OWN)
    for name, stated in problem.inputs.items():
        if isinstance(stated, Coefficient):
            yield _field(name, stated, written(stated.mean_field), inputs, name)
        else:
            yield {"name": name, "lines": [stated.description], "density": density(stated)}


def _field(name: str, stated: Coefficient, mean: str, inputs: Inputs, key: str) -> Record:
    """Returns the law of a field, with its measurements in the unit in which they were given."""
    if (kriging := inputs.fields[key].kriging) is None:
        return {"name": name, "lines": field_law(stated, name, mean, 0)}
    points, values = kriging.data.points, kriging.data.values
    return {
        "name": name,
        "lines": field_law(stated, name, mean, len(values)),
        "points": inputs.mesh.in_space(points).tolist(),
        "values": (np.exp(values) if stated.exponential else values).tolist(),
    }


def density(number: RandomNumber) -> Record | None:
    """Returns the density in equal bins, relative to its peak, or None if the number is constant.

    If the bins are `logarithmic`, it is the density of the logarithm.
    """
    values = number.psi((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    inner = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
    logarithmic = bool(inner[1] > _DECADES * inner[0] > 0)
    axis = np.log if logarithmic else np.asarray
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.abs(axis(number.support) - axis(inner))
    ends = np.where(gaps <= _NEAR_END * np.ptp(axis(inner)), number.support, inner)
    edges = np.linspace(axis(ends[0]), axis(ends[1]), _BINS + 1)
    if not np.all(np.diff(edges) > 0):
        return None
    counts = np.histogram(axis(values.clip(min=ends[0] / 2) if logarithmic else values), edges)[0]
    heights = (counts / counts.max()).round(3).tolist()
    return {"ends": ends.tolist(), "logarithmic": logarithmic, "heights": heights}
