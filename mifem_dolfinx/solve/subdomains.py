"""Measures on any cells or facets of a level, and the compilation of forms that use them."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, has_type
from ufl.algorithms.check_arities import ArityMismatch
from ufl.classes import Division, MathFunction
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.simplices import rows_among
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.solve.forms import compile_form, switches
from mifem_dolfinx.support.arrays import Ints

_OWN_IDS = 1 << 30  # lower subdomain numbers are those of the user's groups
# The quadrature degree where a condition switches inside cells. UFL would choose the rule by the
# branches of the condition alone.
_SWITCH_DEGREE = 15
_FORMULA_DEGREE = {2: 30, 3: 15}  # the highest for which Basix has a compact rule
# UFL adds up integrands with the same metadata, and a load would so get the rule of A.
_APART = {"quadrature_rule": "default"}


class Subdomains:
    """The sets of cells or facets that forms integrate over.

    Unlike DOLFINx's tags, they may overlap. A `kind` is one of UFL's integral types.
    """

    def __init__(self, tagged: TaggedMesh) -> None:
        self._tagged = tagged
        self._listed: list[Ints] = []
        self.follows_data = False
        """Whether a load keeps its own rule, and a formula of the position gets a far finer one."""
        self.on_facets: dict[fem.Function, fem.Function] = {}
        """The stand-in on facets for each function that has values only inside the cells."""

    def parts(
        self, name: str | int, codimensions: tuple[int, ...] = (0, 1)
    ) -> list[tuple[str, Ints]]:
        """Returns the entities of a group by kind. The group must have one of `codimensions`."""
        tagged = self._tagged
        group = tagged.triangulation.group(name, [tagged.dim - n for n in codimensions])
        entities = tagged.entities(group)
        if group.dim == tagged.dim:
            return [("cell", entities)]
        outer = np.isin(entities, tagged.boundary)
        parts = {"exterior_facet": entities[outer], "interior_facet": entities[~outer]}
        sizes = [len(part) for part in parts.values()]
        if tagged.piece:  # it may have nothing of a part, yet needs the same forms as the others
            whole = tagged.piece.cut.whole
            facets = whole.group(name, [group.dim]).members
            exterior = len(rows_among(facets, whole.boundary))
            sizes = [exterior, len(facets) - exterior]
        return [part for part, size in zip(parts.items(), sizes, strict=True) if size]

    def measure(self, kind: str, entities: Ints) -> ufl.Measure:
        """Registers the cells or facets as a new subdomain, and returns the measure on them."""
        self._listed.append(entities)
        return ufl.Measure(kind, self._tagged.mesh, _OWN_IDS + len(self._listed) - 1)

    def entities(self, measure: ufl.Measure) -> Ints:
        """Returns the cells or facets that a measure covers."""
        return self._entities(measure.integral_type(), measure.subdomain_id())

    def covered(self, integral: ufl.Integral) -> Ints:
        """Returns the cells or facets of an integral, which may name several subdomains."""
        given = integral.subdomain_id()
        parts = given if isinstance(given, tuple) else [given]
        return np.concatenate([self._entities(integral.integral_type(), part) for part in parts])

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compiles a form, with its subdomains renumbered from 0.

        That way, one compiled form serves every level.
        """
        integrals = []
        numbers: dict[tuple[str, int | str], int] = {}
        data: dict[str, list[tuple[int, Ints]]] = {}
        for integral in form.integrals():
            if integral.subdomain_data() is not None:
                raise InputError(
                    "a measure has subdomain_data, which fits one mesh. Pass it as tags."
                )
            kind, given = integral.integral_type(), integral.subdomain_id()
            integrand = ufl.replace(integral.integrand(), {} if kind == "cell" else self.on_facets)
            finer: dict[str, int | str] = {}
            if switches([integral]):
                finer = {"quadrature_degree": _SWITCH_DEGREE}
            if self.follows_data and not _has_a_rule(integrand):
                if _has_formulas(integrand):
                    finer = {"quadrature_degree": _FORMULA_DEGREE[self._tagged.dim]}
                finer |= _APART
            listed = data.setdefault(kind, [])
            for part in given if isinstance(given, tuple) else [given]:
                if (part != "everywhere" or self._tagged.piece) and (kind, part) not in numbers:
                    numbers[kind, part] = len(listed)
                    listed.append((len(listed), self._integration_domain(kind, part)))
                place = integral.ufl_domain(), numbers.get((kind, part), "everywhere")
                integrals.append(
                    ufl.Integral(integrand, kind, *place, finer | integral.metadata(), listed)
                )
        try:
            return compile_form(ufl.Form(integrals))
        except ArityMismatch as error:
            raise InputError(
                f"the form is not linear in its trial and test functions: {error}"
            ) from None
        except ValueError as error:
            raise InputError(f"UFL rejects the form: {error}") from error

    def _integration_domain(self, kind: str, number: int | str) -> Ints:
        """Returns this rank's share of a subdomain, in the format of DOLFINx's assembler."""
        tagged = self._tagged
        entities = tagged.own(tagged.dim - _codimension(kind), self._entities(kind, number))
        return fem.compute_integration_domains(
            fem.IntegralType[kind], tagged.mesh.topology, entities
        )

    def _entities(self, kind: str, number: int | str) -> Ints:
        """Returns the entities of a registered subdomain, of a user's group or of "everywhere"."""
        if isinstance(number, str):  # "everywhere"
            if kind == "exterior_facet":
                return self._tagged.boundary
            dim = self._tagged.dim - _codimension(kind)
            everything = np.arange(self._tagged.mesh.topology.index_map(dim).size_local)
            return everything.astype(np.int32)  # of the facets, DOLFINx keeps those with two cells
        if number >= _OWN_IDS:
            return self._listed[number - _OWN_IDS]
        parts = dict(self.parts(number, (_codimension(kind),)))
        if kind not in parts:
            raise InputError(f"the group {number} has no {kind.replace('_', ' ')}s.")
        return parts[kind]


def _has_a_rule(integrand: Expr) -> bool:
    """Tells whether an integrand has a function, such as A, with values only at a rule's points."""
    return any(f.ufl_element().has_custom_quadrature for f in extract_coefficients(integrand))


def _has_formulas(integrand: Expr) -> bool:
    """Tells whether an integrand has a function such as exp of the position."""
    nodes = unique_post_traversal(integrand)
    functions = (node for node in nodes if isinstance(node, MathFunction | Division))
    return any(has_type(node.ufl_operands[-1], ufl.SpatialCoordinate) for node in functions)


def _codimension(kind: str) -> int:
    return 0 if kind == "cell" else 1
