"""Measures on any cells or facets of a level, and the compilation of forms that use them."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.simplices import rows_among
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.solve.forms import compile_form, switches
from mifem_dolfinx.support.arrays import Ints

_OWN_IDS = 1 << 30  # lower subdomain numbers are those of the user's groups
_SWITCH_DEGREE = 15  # UFL would choose the rule by the branches of a condition alone


class Subdomains:
    """Unlike DOLFINx's tags, they may overlap. A kind is one of UFL's integral types."""

    def __init__(self, tagged: TaggedMesh) -> None:
        self._tagged = tagged
        self._listed: list[Ints] = []
        self.on_facets: dict[fem.Function, fem.Function] = {}
        """What stands in for a function that has values only inside the cells."""

    def parts(self, name: str | int, dims: tuple[int, ...] = (0, 1)) -> list[tuple[str, Ints]]:
        """The entities of a group, by kind. `dims` are counted down from that of the cells."""
        tagged = self._tagged
        group = tagged.triangulation.group(name, [tagged.dim - dim for dim in dims])
        entities = tagged.entities(group)
        if group.dim == tagged.dim:
            return [("cell", entities)]
        outer = np.isin(entities, tagged.boundary)
        parts = {"exterior_facet": entities[outer], "interior_facet": entities[~outer]}
        sizes = [len(part) for part in parts.values()]
        if tagged.piece:  # which may have nothing of a part, and needs the same forms
            whole = tagged.piece.cut.whole
            facets = whole.group(name, [group.dim]).members
            sizes = [n := len(rows_among(facets, whole.boundary)), len(facets) - n]
        return [part for part, size in zip(parts.items(), sizes, strict=True) if size]

    def measure(self, kind: str, entities: Ints) -> ufl.Measure:
        self._listed.append(entities)
        return ufl.Measure(kind, self._tagged.mesh, _OWN_IDS + len(self._listed) - 1)

    def entities(self, measure: ufl.Measure) -> Ints:
        return self._entities(measure.integral_type(), measure.subdomain_id())

    def compile(self, form: ufl.Form) -> fem.Form:
        """Numbers the subdomains from 0, so that one compiled form serves every level."""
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
            finer = {"quadrature_degree": _SWITCH_DEGREE} if switches([integral]) else {}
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
        tagged = self._tagged
        entities = tagged.own(tagged.dim - (kind != "cell"), self._entities(kind, number))
        return fem.compute_integration_domains(
            fem.IntegralType[kind], tagged.mesh.topology, entities
        )

    def _entities(self, kind: str, number: int | str) -> Ints:
        if isinstance(number, str):  # "everywhere"
            if kind == "exterior_facet":
                return self._tagged.boundary
            dim = self._tagged.dim - (kind != "cell")
            everything = np.arange(self._tagged.mesh.topology.index_map(dim).size_local)
            return everything.astype(np.int32)  # of the facets, DOLFINx keeps those with two cells
        if number >= _OWN_IDS:
            return self._listed[number - _OWN_IDS]
        if kind not in (parts := dict(self.parts(number, (int(kind != "cell"),)))):
            raise InputError(f"the group {number} has no {kind.replace('_', ' ')}s.")
        return parts[kind]
