"""The mesh of one level, as the user's forms see it."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph
from ufl.core.expr import Expr

from mifem_dolfinx.errors import InputError, quoted, suggestion
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.mesh.jumps import jumps_inside
from mifem_dolfinx.mesh.projection import project, project_by_pieces
from mifem_dolfinx.mesh.quadrature import NODES, SHAPES, orthonormal
from mifem_dolfinx.mesh.simplices import facet_corners, to_barycentric
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.problem.algebra import ONE, is_uniform, separated
from mifem_dolfinx.problem.fields import FieldLike, UserField
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.solve.sources import Deltas
from mifem_dolfinx.solve.subdomains import Subdomains
from mifem_dolfinx.solve.values import Support
from mifem_dolfinx.support.arrays import Floats, Ints

_JUMP_NOTE = (
    "jumps inside cells. If it does so along a curved surface, its integral may be off by 1e-3, "
    "which the error bar leaves out: draw that surface in the geometry."
)


class Domain(On):
    """The argument `on` of a form, which implements the protocol `On`."""

    def __init__(self, tagged: TaggedMesh, degree: int, dirichlet: Ints, inputs: Inputs) -> None:
        self.mesh, self.subdomains = tagged.mesh, Subdomains(tagged)
        self.x, self.normal = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.notes: set[str] = set()
        self.fields: dict[Expr, UserField] = {}
        """The true field behind each projection that `field` has returned."""
        self.symbols: dict[Expr, UserField] = {}
        """The expression in the inputs for which each symbol stands, until data take its place."""
        self.uses: dict[UserField, ufl.Measure | None] = {}
        """Each such expression, with one of the measures in which it occurs."""
        self.sizes: list[tuple[fem.Constant, float]] = []
        """Each `reciprocal_size`, with the part of the size that lies in this piece."""
        self.degree = degree
        self._tagged, self._dirichlet, self._inputs = tagged, dirichlet, inputs
        self._sources: list[tuple[Expr, ufl.Measure]] | None = None

    def measure(self, group: str | int) -> ufl.Measure:
        first, *others = self.subdomains.parts(group)
        if others:
            raise InputError(
                f"the group {quoted(group)} lies partly on the boundary and partly inside."
            )
        return self.subdomains.measure(*first)

    def inside(self, group: str | int) -> Expr:
        cells = self._tagged.cells
        return self.piecewise(0, cells.mesh.inside(group)[cells.numbers, None])

    def field(self, value: FieldLike) -> Expr:
        function = self.weight(field := UserField.scalar("on.field", value, self._inputs.names))
        if field.varies and not field.inputs:
            self.fields[function] = field
        return function

    def input(self, name: str) -> Expr:
        if name not in (names := self._inputs.names):
            there_are = f"There are: {', '.join(names)}." if names else "The problem has none."
            hint = suggestion(str(name), names)
            raise InputError(f"there is no random input {quoted(name)}.{hint} {there_are}")
        return self.weight(UserField(f"random.{name}", Node("name", value=name)))

    def coordinate(self, axis: int) -> Expr:
        if axis < len(self.x):
            return self.x[axis]
        return fem.Constant(self.mesh, self._tagged.triangulation.height)

    def measures(self, group: str | int, natural: bool = False) -> list[ufl.Measure]:
        """Returns measures that cover a group, without its Dirichlet facets if `natural`.

        No measure has two facets of one cell, so that a `weight` can fit each facet on its own.
        """
        if group == "":
            return [ufl.dx(self.mesh)]
        measures = []
        for kind, entities in self.subdomains.parts(group):
            if kind == "cell":
                return [self.subdomains.measure(kind, entities)]
            facets = np.setdiff1d(entities, self._dirichlet) if natural else entities
            measures += self.simple_measures(kind, facets)
        return measures

    def simple_measures(self, kind: str, entities: Ints) -> list[ufl.Measure]:
        """Returns one measure for some cells, and for facets several with at most one of a cell."""
        entities, measures = np.unique(entities), []
        if kind == "cell":
            return [self.subdomains.measure(kind, entities)]
        while len(entities):
            owners, cells, _ = self._tagged.sides(entities)
            repeated = np.delete(owners, np.unique(cells, return_index=True)[1])
            measures.append(self.subdomains.measure(kind, np.delete(entities, repeated)))
            entities = entities[np.unique(repeated)]
        return measures

    def boundary_measures(self, group: str | int) -> list[ufl.Measure]:
        if "interior_facet" in dict(self.subdomains.parts(group, (1,))):
            raise InputError(f"the group {quoted(group)} lies inside the mesh, at least in part.")
        return self.measures(group, natural=True)

    def support(self, measure: ufl.Measure | None) -> Support:
        """Returns the cells of a measure, by default all, or the cells on its facets."""
        if measure is None:
            return Support(np.arange(len(self._tagged.cells)), self._tagged.cells)
        entities = self.subdomains.entities(measure)
        if measure.integral_type() == "cell":
            return Support(entities, self._tagged.cells[entities])
        return self.facet_support(entities)

    def facet_support(self, facets: Ints) -> Support:
        """Returns the cells on some facets. An interior one has two."""
        _, holders, sides = self._tagged.sides(facets)
        return Support(holders, self._tagged.cells[holders], sides)

    def reciprocal_size(self, measures: Sequence[ufl.Measure]) -> Expr:
        one = fem.Constant(self.mesh, 1.0)
        size = sum(fem.assemble_scalar(self.subdomains.compile(one * part)) for part in measures)
        self.sizes.append((fem.Constant(self.mesh, 1 / (size or 1)), size))
        return self.sizes[-1][0]

    def is_point_source(self, key: str) -> bool:
        return key in self._inputs.sources

    def point_sources(self, values: Mapping[str, UserField]) -> list[tuple[Expr, ufl.Measure]]:
        """Returns one density for all sources that have the same random factor."""
        if self._sources is None:
            self._sources = self._densities(values) if values else []
        return self._sources

    def _densities(self, loads: Mapping[str, UserField]) -> list[tuple[Expr, ufl.Measure]]:
        points = [self._inputs.sources[key] for key in loads]
        deltas = Deltas(self._tagged, np.vstack(points), self.degree, self.nodes(self.degree))
        owners = np.repeat(np.arange(len(loads)), list(map(len, points)))[deltas.numbers]
        strengths: dict[Node, tuple[str, Floats]] = {}
        for number, value in enumerate(loads.values()):
            terms = [(ONE, value)]
            if value.inputs and isinstance(value.entries, Node):
                parts = separated(value.entries, self._inputs.numbers)
                terms = [(random, UserField(value.key, weight)) for random, weight in parts]
            for random, weight in terms:
                _, sums = strengths.setdefault(random, (value.key, np.zeros(len(owners))))
                if len(own := np.flatnonzero(owners == number)):
                    sums[own] += weight(deltas.places.part(own))[:, 0]
        found = []
        for random, (key, sums) in strengths.items():
            values = np.zeros((len(self._tagged.cells), deltas.values.shape[1]))
            np.add.at(values, deltas.holders, sums[:, None] * deltas.values)
            (measure,) = self.simple_measures("cell", deltas.holders[sums != 0].astype(np.int32))
            factor = 1 if random == ONE else self.weight(UserField(key, random), measure)
            found.append((factor * self.piecewise(self.degree, values), measure))
        return found

    def weight(self, field: UserField, measure: ufl.Measure | None = None) -> Expr:
        if field.constant is not None:
            return fem.Constant(self.mesh, np.float64(field.constant))
        if field.inputs and isinstance(field.entries, Node):
            varies = not is_uniform(field.entries, self._inputs.numbers)
            element = self._element(self.degree if varies else 0)
            symbol = ufl.Coefficient(ufl.FunctionSpace(self.mesh.ufl_domain(), element))
            self.symbols[symbol], self.uses[field] = field, measure
            return symbol
        cells, degree = self._tagged.cells, self.degree if field.varies else 0
        nodes = self.nodes(degree)
        function = fem.Function(self.broken_space(degree))
        values = function.x.array.reshape(len(cells), len(nodes))
        chosen = np.arange(len(cells)) if measure is None else self.subdomains.entities(measure)
        if measure is None or measure.integral_type() == "cell":
            moments = project(field, cells[chosen], degree, field.varies, field.may_jump)
            if (
                cells.mesh.dim == 3
                and field.may_jump
                and len(jumps_inside(field, cells[chosen]).cells)
            ):
                self.notes.add(f"{field.key} {_JUMP_NOTE}")
            values[chosen] = moments @ orthonormal(degree, nodes).T
            return function
        _, holders, sides = self._tagged.sides(chosen)
        for side in np.unique(sides):
            some, corners = holders[sides == side], facet_corners(cells.mesh.dim)[side]
            moments = project_by_pieces(
                field, cells[some], degree, np.tile(corners, (len(some), 1, 1))
            )
            values[some] = moments @ orthonormal(degree, nodes @ corners.T).T
        return function

    def indicator(self, integral: ufl.Integral) -> Expr:
        """Returns how often an integral over cells covers each, which is mostly 1 or 0."""
        if integral.subdomain_id() == "everywhere":
            return ufl.as_ufl(1)
        counts = np.bincount(self.subdomains.covered(integral), minlength=len(self._tagged.cells))
        return self.piecewise(0, counts[:, None].astype(float))

    def off_dirichlet(self, form: ufl.Form) -> ufl.Form:
        """Returns the form without the parts of its boundary integrals on Dirichlet facets."""
        kept = ufl.Form([])
        for integral in form.integrals():
            if integral.integral_type() == "exterior_facet":
                facets = self.subdomains.covered(integral)
                if np.isin(facets, self._dirichlet).any() or self._tagged.piece:
                    rest = np.setdiff1d(facets, self._dirichlet).astype(np.int32)
                    measure = self.subdomains.measure("exterior_facet", rest)
                    integral = integral.reconstruct(subdomain_id=measure.subdomain_id())
            kept += ufl.Form([integral])
        return kept

    def on_facets(self, form: ufl.Form, facets: Ints) -> ufl.Form:
        """Returns the parts of the form's boundary integrals that lie on these facets."""
        kept = []
        for integral in form.integrals_by_type("exterior_facet"):
            part = np.intersect1d(self.subdomains.covered(integral), facets).astype(np.int32)
            if len(part):
                number = self.subdomains.measure("exterior_facet", part).subdomain_id()
                kept.append(integral.reconstruct(subdomain_id=number))
        return ufl.Form(kept)

    def broken_space(self, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """Returns the discontinuous Lagrange space with the nodes of the continuous element."""
        return self.cellwise_space(self._element(degree, shape))

    def cellwise_space(self, element: ufl.AbstractFiniteElement) -> fem.FunctionSpace:
        """Returns the space of an element that shares no unknowns, which it numbers cell by cell.

        DOLFINx comes to the same numbering, but takes several times longer.
        """
        compiled = fem.finiteelement(self.mesh.topology.cell_type, element, np.float64)._cpp_object
        layout = cpp.fem.create_element_dof_layout(compiled, [])
        dofs = np.arange(len(self._tagged.cells) * layout.num_dofs, dtype=np.int32)
        listed = graph.adjacencylist(dofs.reshape(-1, layout.num_dofs))._cpp_object
        index_map, block = common.IndexMap(MPI.COMM_SELF, len(dofs)), layout.block_size
        dofmap = cpp.fem.DofMap(layout, index_map, block, listed, block)
        space = cpp.fem.FunctionSpace_float64(self.mesh._cpp_object, compiled, dofmap)
        return fem.FunctionSpace(self.mesh, element, space)

    def nodes(self, degree: int) -> Floats:
        """Returns the barycentric coordinates of the Lagrange nodes, as (node, vertex)."""
        return to_barycentric(self._element(degree).basix_element.points)

    def piecewise(self, degree: int, values: Floats) -> fem.Function:
        """Returns the discontinuous function with these values. Layout: values (cell, node)."""
        function = fem.Function(self.broken_space(degree))
        function.x.array[:] = np.ravel(values)
        return function

    def _element(self, degree: int, shape: tuple[int, ...] = ()) -> ufl.AbstractFiniteElement:
        cell = SHAPES[self._tagged.dim]
        return basix.ufl.element("P", cell, degree, NODES, discontinuous=True, shape=shape or None)
