"""One level's mesh as forms see it."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.mesh.quadrature import SHAPES, orthonormal, project
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.problem.fields import FieldLike, UserField
from mifem_dolfinx.solve.forms import compile_form

_OWN_IDS = 1 << 30  # lower subdomain numbers are those of the user's groups
_FACET_DEGREE = {2: 20, 3: 10}


class Domain:
    """The argument `on` of a form.

    Its `mesh`, `x`, `normal`, `measure`, `inside` and `field` are public.
    UFL's own `dx(1)`, `ds(2)` and `dS(3)` work too, and mean the groups with these numbers.
    """

    def __init__(self, tagged: TaggedMesh, degree: int, dirichlet: Ints) -> None:
        self.mesh = tagged.mesh
        self.x, self.normal = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.notes: set[str] = set()
        self.on_facets: dict[fem.Function, fem.Function] = {}
        """What stands in for a function that has values only inside the cells."""
        self._tagged, self._degree, self._dirichlet = tagged, degree, dirichlet
        self._subdomains: list[Ints] = []

    def measure(self, group: str | int) -> ufl.Measure:
        """dx on a region, ds on a part of the boundary, dS on an interior line or surface."""
        measure, *others = self._measures(group, natural=False)
        if others:
            raise InputError(
                f"the group {quoted(group)} lies partly on the boundary and partly inside."
            )
        return measure

    def inside(self, group: str | int) -> Expr:
        """1 in a region, and 0 elsewhere."""
        cells = self._tagged.cells
        return self.piecewise(0, cells.mesh.inside(group)[cells.numbers, None])

    def field(self, value: FieldLike) -> Expr:
        """A number, an expression or a function of x, projected onto the elements."""
        return self.weight(UserField.scalar("on.field", value))

    def weight(self, field: UserField) -> Expr:
        cells = self._tagged.cells
        if field.constant is not None:
            return fem.Constant(self.mesh, np.float64(field.constant))
        degree = self._degree if field.varies else 0
        moments = project(field, cells, degree, patchy=field.varies)
        return self.piecewise(degree, moments @ orthonormal(degree, self.nodes(degree)).T)

    def coordinate(self, axis: int) -> Expr:
        return self.x[axis] if axis < len(self.x) else ufl.as_ufl(self._tagged.triangulation.height)

    def measures(self, group: str | int, natural: bool = False) -> list[ufl.Measure]:
        """All that cover a group, or the domain for "". If `natural`, without Dirichlet facets."""
        fine = {"quadrature_degree": _FACET_DEGREE[self._tagged.dim]}
        return [
            measure if measure.integral_type() == "cell" else measure(metadata=fine)
            for measure in self._measures(group, natural)
        ]

    def subdomain(self, kind: str, entities: Ints) -> ufl.Measure:
        self._subdomains.append(entities)
        return ufl.Measure(kind, self.mesh, _OWN_IDS + len(self._subdomains) - 1)

    def broken_space(self, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """Discontinuous, with the nodes of the continuous element."""
        element = basix.ufl.element(
            "Lagrange", SHAPES[self._tagged.dim], degree, basix.LagrangeVariant.gll_warped,
            discontinuous=True, shape=shape or None,
        )  # fmt: skip
        return fem.functionspace(self.mesh, element)

    def nodes(self, degree: int) -> Floats:
        """Of the Lagrange element, as (node, vertex)."""
        shape, variant = SHAPES[self._tagged.dim], basix.LagrangeVariant.gll_warped
        points = basix.create_element(
            basix.ElementFamily.P, shape, degree, variant, discontinuous=True
        ).points
        return np.column_stack([1 - points.sum(axis=1), points])

    def piecewise(self, degree: int, values: Floats) -> fem.Function:
        """Layout: values (cell, node)."""
        function = fem.Function(self.broken_space(degree))
        function.x.array[function.function_space.dofmap.list] = values
        return function

    def compile(self, form: ufl.Form) -> fem.Form:
        """Gives each integral its entities, under numbers that are the same on every level."""
        integrals, data, numbers = [], {}, {}  # type: ignore[var-annotated]
        for integral in form.integrals():
            kind, given, integrand = (
                integral.integral_type(),
                integral.subdomain_id(),
                integral.integrand(),
            )
            if kind != "cell":
                integrand = ufl.replace(integrand, self.on_facets)
            listed = data.setdefault(kind, [])
            for part in given if isinstance(given, tuple) else [given]:
                if part != "everywhere" and (kind, part) not in numbers:
                    numbers[kind, part] = len(listed)
                    entities = self._entities(kind, part, integral.subdomain_data())
                    listed.append(
                        (
                            len(listed),
                            fem.compute_integration_domains(
                                fem.IntegralType[kind], self.mesh.topology, entities
                            ),
                        )
                    )
                number = numbers.get((kind, part), "everywhere")
                integrals.append(
                    ufl.Integral(
                        integrand, kind, integral.ufl_domain(), number, integral.metadata(), listed
                    )
                )
        return compile_form(ufl.Form(integrals))

    def _measures(self, name: str | int, natural: bool) -> list[ufl.Measure]:
        tagged = self._tagged
        if name == "":
            return [ufl.dx(self.mesh)]
        group = tagged.triangulation.group(name, [tagged.dim, tagged.dim - 1])
        entities = tagged.entities(group)
        if group.dim == tagged.dim:
            return [self.subdomain("cell", entities)]
        if natural:
            entities = np.setdiff1d(entities, self._dirichlet)
        outer = np.isin(entities, tagged.boundary)
        parts = {"exterior_facet": entities[outer], "interior_facet": entities[~outer]}
        return [self.subdomain(kind, part) for kind, part in parts.items() if len(part)]

    def _entities(self, kind: str, number: int, foreign: object) -> Ints:
        if foreign is not None:
            raise InputError("a measure has subdomain_data, which fits one mesh. Pass it as tags.")
        if number >= _OWN_IDS:
            return self._subdomains[number - _OWN_IDS]
        tagged = self._tagged
        entities = tagged.entities(
            tagged.triangulation.group(number, [tagged.dim - (kind != "cell")])
        )
        if kind != "cell":
            entities = entities[np.isin(entities, tagged.boundary) == (kind == "exterior_facet")]
        if len(entities) == 0:
            raise InputError(f"the group {number} has no {kind.replace('_', ' ')}s.")
        return entities
