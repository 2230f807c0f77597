"""The quantities of one level, for blocks of samples."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import coo_array

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.definition import Flux, PointValue, Quantity
from mifem_dolfinx.solve import scalar
from mifem_dolfinx.solve.batched.sparse import pair
from mifem_dolfinx.solve.boundary import facet_nodes
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.forms import has_interior_facets, powers, switches
from mifem_dolfinx.support.arrays import Floats, Ints

_SIMPLE = {(0, 0), (1, 0), (1, 1)}  # powers of u and A


class LevelQuantity:
    """One that is linear in u and in A is a sparse matrix between them. Others are assembled.

    Layout: A (group, value, sample) and u (group, free unknown, sample), each with a last row of
    ones. The result is (group, sample).
    """

    def __init__(self, level: Discretisation, name: str, quantity: Quantity) -> None:
        self._level, self.key, self._quantity = level, f"quantities.{name}", quantity
        self._form = ufl.Form([])
        if isinstance(quantity, Flux):
            with blame(f"{self.key}.flux"):
                facets = _dirichlet_part(level, quantity.through)
            self._form = _flux(level, facets)
        elif not isinstance(quantity, PointValue):
            self._form = level.user_form(self.key, quantity, level.coefficient.A, level.u)
        self._powers = powers(self._form, [level.u, level.coefficient.function])
        self.switches = switches(self._form.integrals())
        couples_cells = (1, 1) in self._powers and has_interior_facets(self._form)
        penalised = level.penalty is not None and isinstance(quantity, Flux)
        self.assembled = not self._powers <= _SIMPLE or couples_cells or penalised

    @property
    def homogenises(self) -> bool:
        """Whether it depends on the fine scales of A only as a mean of u or a flux does."""
        return isinstance(self._quantity, Flux) or self._powers <= {(0, 0), (1, 0)}

    def prepare(self) -> None:
        _ = self._compiled if self.assembled else self._matrix

    def __call__(self, A: Floats, u: Floats) -> Floats:
        values = np.zeros((len(u), u.shape[2]))
        if not self.assembled:
            (pair if u.shape[2] > 1 else scalar.pair)(*self._matrix, A, u, values)
            return values
        level = self._level
        level.u.x.array[:] = level.g.x.array
        for group, sample in np.ndindex(values.shape):
            level.u.x.array[level.free] = u[group, :-1, sample]
            if any(power for _, power in self._powers):
                level.set_coefficient(A[group, :-1, sample])
            values[group, sample] = fem.assemble_scalar(self._compiled)
        return values

    @cached_property
    def _compiled(self) -> fem.Form:
        with blame(self.key):
            return self._level.on.subdomains.compile(self._form)

    @cached_property
    def _matrix(self) -> tuple[Ints, Ints, Floats]:
        level = self._level
        values, dofs, weights = self._terms()
        # The fixed unknowns join the row of ones.
        column, scale = np.full(level.size + 1, len(level.free)), np.append(level.g.x.array, 1)
        column[level.free], scale[level.free] = np.arange(len(level.free)), 1
        matrix = coo_array(
            (weights * scale[dofs], (values, column[dofs])),
            shape=(level.coefficient.size + 1, len(level.free) + 1),
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not np.isfinite(matrix.data).all():
            raise InputError(f"{self.key}: its integral is not finite.")
        return matrix.row.astype(np.uint32), matrix.col.astype(np.uint32), matrix.data

    def _terms(self) -> tuple[Ints, Ints, Floats]:
        """G = Σ weight · A[value] · u[dof], where the number after the last stands for 1."""
        level, one = self._level, self._level.coefficient.size
        if isinstance(self._quantity, PointValue):
            point = np.array([self._quantity.point[: level.mesh.triangulation.points.shape[1]]])
            row = level.evaluation(point)
            return np.full(row.nnz, one), row.indices, row.data

        level.coefficient.set(np.zeros(one))
        level.u.x.array[:] = 0
        constant = fem.assemble_scalar(self._compiled) if (0, 0) in self._powers else 0.0
        terms = [(np.array([one]), np.array([level.size]), np.array([constant]))]
        if (1, 1) in self._powers:
            space, cell, dof = level.broken
            form = level.on.subdomains.compile(
                ufl.derivative(self._form, level.u, ufl.TestFunction(space))
            )
            base = fem.assemble_vector(form).array.copy()
            terms.append((np.full(len(dof), one), dof, base))
            for value, unit in level.probes():
                (found,) = np.nonzero(change := fem.assemble_vector(form).array - base)
                terms.append((value[cell[found]], dof[found], change[found] / unit))
        elif (1, 0) in self._powers:
            form = ufl.derivative(self._form, level.u, ufl.TestFunction(level.space))
            terms.append(
                (np.full(level.size, one), np.arange(level.size), level.vector(self.key, form))
            )
        values, dofs, weights = map(np.concatenate, zip(*terms, strict=True))
        return values, dofs, weights


def _dirichlet_part(level: Discretisation, name: str | int) -> Ints:
    mesh = level.mesh
    facets = mesh.entities(mesh.triangulation.group(name, [mesh.dim - 1]))
    if not np.isin(facets, level.dirichlet).all():
        raise InputError(
            f"{quoted(name)} is not a Dirichlet part. Elsewhere, the load sets the flux."
        )
    return facets


def _flux(level: Discretisation, facets: Ints) -> ufl.Form:
    """The residual, tested with a w that is 1 on the part: as accurate as an integral of u."""
    mesh, on, u = level.mesh, level.on, level.u
    if level.penalty:
        return level.penalty.outflow(u, level.g) * on.subdomains.measure("exterior_facet", facets)
    w = fem.Function(level.space)
    w.x.array[facet_nodes(mesh, level.space, facets)[2]] = 1
    form = level.load_form(w) - level.bilinear(u, w)
    # w reaches one cell into the Dirichlet parts next to this one, whose flux is taken out again.
    if len(others := np.intersect1d(np.setdiff1d(level.dirichlet, facets), mesh.boundary)):
        form += (
            ufl.dot(level.coefficient.A * ufl.grad(u), on.normal)
            * w
            * on.subdomains.measure("exterior_facet", others)
        )
    return form
