"""The quantities of one level, for blocks of samples."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import coo_array, csr_array
from ufl.algorithms import expand_derivatives

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.definition import Flux, PointValue, Quantity
from mifem_dolfinx.solve import scalar
from mifem_dolfinx.solve.batched.sparse import pair
from mifem_dolfinx.solve.boundary import facet_nodes
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.forms import has_interior_facets, powers, switches
from mifem_dolfinx.support.arrays import Floats, Ints

# The powers of u and A that a sparse matrix between them can represent.
_BILINEAR_POWERS = {(0, 0), (1, 0), (1, 1)}


class LevelQuantity:
    """A quantity of interest G on one level.

    A quantity that is linear in u and in A is evaluated as Aᵀ M u with a sparse matrix M. Any other
    is `assembled` by DOLFINx for each sample.
    """

    def __init__(self, discretisation: Discretisation, name: str, quantity: Quantity) -> None:
        self._discretisation, self._quantity = discretisation, quantity
        self.key = f"quantities.{name}"
        self.form = ufl.Form([])
        self.lifting: Floats | float = 0.0
        """The Dirichlet values of its adjoint solution, which only a flux has."""
        if isinstance(quantity, Flux):
            with blame(f"{self.key}.flux"):
                facets = _dirichlet_part(discretisation, quantity.through)
            weight = fem.Function(discretisation.space)
            weight.x.array[facet_nodes(discretisation.mesh, discretisation.space, facets)[2]] = 1
            self.form, self.lifting = _flux_form(discretisation, facets, weight), weight.x.array
        elif not isinstance(quantity, PointValue):
            self.form = discretisation.user_form(
                self.key, quantity, discretisation.coefficient.A, discretisation.u
            )
        self._powers = powers(self.form, [discretisation.u, discretisation.coefficient.function])
        self.switches = switches(self.form.integrals())
        couples_cells = (1, 1) in self._powers and has_interior_facets(self.form)
        penalised = discretisation.penalty is not None and isinstance(quantity, Flux)
        self.assembled = not self._powers <= _BILINEAR_POWERS or couples_cells or penalised

    @property
    def homogenises(self) -> bool:
        """Tells whether G depends on the fine scales of A only as a mean of u or a flux does."""
        return isinstance(self._quantity, Flux) or self._powers <= {(0, 0), (1, 0)}

    @property
    def linear(self) -> bool:
        """Tells whether G is affine in u."""
        return all(power < 2 for power, _ in self._powers)

    @property
    def has_a_threshold(self) -> bool:
        """Tells whether G may jump as u changes, so that its derivative says nothing."""
        return self.switches and not self.linear

    def linearised(self, u: Floats) -> tuple[float, Floats]:
        """Returns G and its gradient at the function with these unknowns, for the present A."""
        discretisation = self._discretisation
        if isinstance(self._quantity, PointValue):
            return float((self._point_row @ u)[0]), self._point_row.toarray()[0]
        discretisation.u.x.array[:] = u
        gradient = np.zeros(len(u))
        if self._gradient_form is not None:
            gradient = fem.assemble_vector(self._gradient_form).array
        gradient[~np.isfinite(gradient)] = 0  # as for a root of u where that vanishes
        return float(fem.assemble_scalar(self._compiled)), gradient

    def prepare(self) -> None:
        """Compiles the form or builds the matrix, ahead of the first sample."""
        _ = self._compiled if self.assembled else self._matrix

    def __call__(self, A: Floats, u: Floats) -> Floats:
        """Returns G for a block of samples, as (group, sample).

        Layout: A (group, value, sample) and u (group, free unknown, sample), each with a last row
        of ones.
        """
        values = np.zeros((len(u), u.shape[2]))
        if not self.assembled:
            (pair if u.shape[2] > 1 else scalar.pair)(*self._matrix, A, u, values)
            return values
        discretisation = self._discretisation
        discretisation.u.x.array[:] = discretisation.g.x.array
        for group, sample in np.ndindex(values.shape):
            discretisation.u.x.array[discretisation.free] = u[group, :-1, sample]
            if any(power for _, power in self._powers):
                discretisation.set_coefficient(A[group, :-1, sample])
            values[group, sample] = fem.assemble_scalar(self._compiled)
        return values

    @cached_property
    def _compiled(self) -> fem.Form:
        with blame(self.key):
            return self._discretisation.on.subdomains.compile(self.form)

    @cached_property
    def _gradient_form(self) -> fem.Form | None:
        """The derivative with respect to u, or None if it vanishes."""
        discretisation = self._discretisation
        test = ufl.TestFunction(discretisation.space)
        form = expand_derivatives(ufl.derivative(self.form, discretisation.u, test))
        with blame(self.key):
            return None if form.empty() else discretisation.on.subdomains.compile(form)

    @cached_property
    def _point_row(self) -> csr_array:
        """The matrix that takes all unknowns to the value at the quantity's point."""
        assert isinstance(self._quantity, PointValue)
        coordinates = self._discretisation.mesh.triangulation.points.shape[1]
        return self._discretisation.evaluation(np.array([self._quantity.point[:coordinates]]))

    @property
    def matrix(self) -> csr_array:
        """The matrix M in G = Aᵀ M u, which is zero for a quantity that is assembled."""
        shape = self._discretisation.coefficient.size + 1, len(self._discretisation.free) + 1
        if self.assembled:
            return csr_array(shape)
        rows, columns, entries = self._matrix
        return csr_array((entries, (rows.astype(int), columns.astype(int))), shape)

    @cached_property
    def _matrix(self) -> tuple[Ints, Ints, Floats]:
        """The rows, the columns and the entries of the matrix M in G = Aᵀ M u."""
        discretisation = self._discretisation
        values, dofs, weights = self._terms()
        # The fixed unknowns join the row of ones.
        free = discretisation.free
        column = np.full(discretisation.size + 1, len(free))
        scale = np.append(discretisation.g.x.array, 1)
        column[free], scale[free] = np.arange(len(free)), 1
        matrix = coo_array(
            (weights * scale[dofs], (values, column[dofs])),
            shape=(discretisation.coefficient.size + 1, len(free) + 1),
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not np.isfinite(matrix.data).all():
            raise InputError(f"{self.key}: its integral is not finite.")
        return matrix.row.astype(np.uint32), matrix.col.astype(np.uint32), matrix.data

    def _terms(self) -> tuple[Ints, Ints, Floats]:
        """Returns the values, the dofs and the weights in G = Σ weight · A[value] · u[dof].

        In both A and u, the number after the last stands for the constant 1.
        """
        discretisation = self._discretisation
        size, one = discretisation.size, discretisation.coefficient.size
        if isinstance(self._quantity, PointValue):
            row = self._point_row
            return np.full(row.nnz, one), row.indices, row.data

        discretisation.coefficient.set(np.zeros(one))
        discretisation.u.x.array[:] = 0
        constant = fem.assemble_scalar(self._compiled) if (0, 0) in self._powers else 0.0
        terms = [(np.array([one]), np.array([size]), np.array([constant]))]
        if (1, 1) in self._powers:
            space, cell, dof = discretisation.broken
            form = discretisation.on.subdomains.compile(
                ufl.derivative(self.form, discretisation.u, ufl.TestFunction(space))
            )
            base = fem.assemble_vector(form).array.copy()
            terms.append((np.full(len(dof), one), dof, base))
            for value, unit in discretisation.probes():
                change = fem.assemble_vector(form).array - base
                (found,) = np.nonzero(change)
                terms.append((value[cell[found]], dof[found], change[found] / unit))
        elif (1, 0) in self._powers:
            form = ufl.derivative(
                self.form, discretisation.u, ufl.TestFunction(discretisation.space)
            )
            terms.append(
                (np.full(size, one), np.arange(size), discretisation.vector(self.key, form))
            )
        values, dofs, weights = map(np.concatenate, zip(*terms, strict=True))
        return values, dofs, weights


def _dirichlet_part(discretisation: Discretisation, name: str | int) -> Ints:
    """Returns the facets of a group, which must all be Dirichlet facets."""
    mesh = discretisation.mesh
    facets = mesh.entities(mesh.triangulation.group(name, [mesh.dim - 1]))
    if not np.isin(facets, discretisation.dirichlet).all():
        raise InputError(
            f"{quoted(name)} is not a Dirichlet part. Elsewhere, the load sets the flux."
        )
    return facets


def _flux_form(discretisation: Discretisation, facets: Ints, w: fem.Function) -> ufl.Form:
    """Returns the form of the flux out of these Dirichlet facets.

    It is the residual, tested with the function w that is 1 on the facets, which makes it as
    accurate as an integral of u. With DG it is the integral of the numerical flux.
    """
    mesh, on, u = discretisation.mesh, discretisation.on, discretisation.u
    if discretisation.penalty:
        outflow = discretisation.penalty.outflow(u, discretisation.g)
        return outflow * on.subdomains.measure("exterior_facet", facets)
    form = on.off_dirichlet(discretisation.load_form(w) - discretisation.bilinear(u, w))
    # w reaches one cell into the Dirichlet parts next to this one, whose flux is taken out again.
    others = np.intersect1d(np.setdiff1d(discretisation.dirichlet, facets), mesh.boundary)
    if len(others):
        form += (
            ufl.dot(discretisation.flux(u), on.normal)
            * w
            * on.subdomains.measure("exterior_facet", others)
        )
    return form
