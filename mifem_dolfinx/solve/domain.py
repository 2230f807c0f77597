"""The mesh of one level, as the user's forms see it."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.mesh.jumps import jumps_inside
from mifem_dolfinx.mesh.projection import project, project_by_pieces
from mifem_dolfinx.mesh.quadrature import NODES, SHAPES, orthonormal
from mifem_dolfinx.mesh.simplices import facet_corners, to_barycentric
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.problem.fields import FieldLike, UserField
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.solve.subdomains import Subdomains
from mifem_dolfinx.support.arrays import Floats, Ints

_JUMP_NOTE = (
    "jumps inside cells. If it does so along a curved surface, its integral may be off by 1e-3, "
    "which the error bar leaves out: draw that surface in the geometry."
)


class Domain(On):
    """The argument `on` of a form, which implements the protocol `On`."""

    def __init__(self, tagged: TaggedMesh, degree: int, dirichlet: Ints) -> None:
        self.mesh, self.subdomains = tagged.mesh, Subdomains(tagged)
        self.x, self.normal = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.notes: set[str] = set()
        self.fields: dict[Expr, UserField] = {}
        """The true field behind each projection that `field` has returned."""
        self._tagged, self._degree, self._dirichlet = tagged, degree, dirichlet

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
        function = self.weight(field := UserField.scalar("on.field", value))
        if field.varies:
            self.fields[function] = field
        return function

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
            while len(facets):
                owners, cells, _ = self._tagged.sides(facets)
                repeated = np.delete(owners, np.unique(cells, return_index=True)[1])
                measures.append(self.subdomains.measure(kind, np.delete(facets, repeated)))
                facets = facets[np.unique(repeated)]
        return measures

    def weight(self, field: UserField, measure: ufl.Measure | None = None) -> Expr:
        if field.constant is not None:
            return fem.Constant(self.mesh, np.float64(field.constant))
        cells, degree = self._tagged.cells, self._degree if field.varies else 0
        nodes = self.nodes(degree)
        values = np.zeros((len(cells), len(nodes)))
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
            return self.piecewise(degree, values)
        _, holders, sides = self._tagged.sides(chosen)
        for side in np.unique(sides):
            some, corners = holders[sides == side], facet_corners(cells.mesh.dim)[side]
            moments = project_by_pieces(
                field, cells[some], degree, np.tile(corners, (len(some), 1, 1))
            )
            values[some] = moments @ orthonormal(degree, nodes @ corners.T).T
        return self.piecewise(degree, values)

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

    def broken_space(self, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """Returns the discontinuous Lagrange space with the nodes of the continuous element."""
        return fem.functionspace(self.mesh, self._element(degree, shape))

    def nodes(self, degree: int) -> Floats:
        """Returns the barycentric coordinates of the Lagrange nodes, as (node, vertex)."""
        return to_barycentric(self._element(degree).basix_element.points)

    def piecewise(self, degree: int, values: Floats) -> fem.Function:
        """Returns the discontinuous function with these values. Layout: values (cell, node)."""
        function = fem.Function(self.broken_space(degree))
        function.x.array[function.function_space.dofmap.list] = values
        return function

    def _element(self, degree: int, shape: tuple[int, ...] = ()) -> ufl.AbstractFiniteElement:
        cell = SHAPES[self._tagged.dim]
        return basix.ufl.element("P", cell, degree, NODES, discontinuous=True, shape=shape or None)
