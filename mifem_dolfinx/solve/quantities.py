"""The quantities of one level, for blocks of samples."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import coo_array, csr_array
from ufl.algorithms import expand_derivatives

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.quantities import Extremum, Flux, PointValue, Quantity
from mifem_dolfinx.solve import scalar
from mifem_dolfinx.solve.batched.sparse import pair
from mifem_dolfinx.solve.boundary import facet_nodes
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.forms import has_conditions_on, has_interior_facets, powers, switches
from mifem_dolfinx.support.arrays import Floats, Ints

# The powers of u, of A and of the further data that a sparse matrix between u and D can represent.
_BILINEAR_POWERS = {(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 0, 1), (1, 0, 1)}


class LevelQuantity:
    """A quantity of interest G on one level.

    A quantity that is linear in u and in the data is evaluated as Dᵀ M u with a sparse matrix M.
    Any other is `assembled` by DOLFINx for each sample.
    """

    sign = 0
    """It is 1 for a maximum and −1 for a minimum. Any other quantity is a sum over the mesh."""

    def __init__(self, discretisation: Discretisation, name: str, quantity: Quantity) -> None:
        self._discretisation, self._quantity = discretisation, quantity
        self.key = f"quantities.{name}"
        self.form = ufl.Form([])
        self.lifting: Floats | float = 0.0
        """The Dirichlet values of its adjoint solution, which only a flux has."""
        if isinstance(quantity, Flux):
            with blame(f"{self.key}.flux"):
                held, natural = _parts_of_a_flux(discretisation, quantity.through)
            if held is not None:
                weight = fem.Function(discretisation.space)
                weight.x.array[facet_nodes(discretisation.mesh, discretisation.space, held)[2]] = 1
                self.form, self.lifting = _flux_form(discretisation, held, weight), weight.x.array
            if natural is not None:
                self.form += _natural_flux_form(discretisation, natural)
        elif not isinstance(quantity, PointValue | Extremum):
            self.form = discretisation.user_form(
                self.key, quantity, discretisation.coefficient.A, discretisation.u
            )
        holders, A = discretisation.data.holders, discretisation.coefficient.function
        self._powers = powers(self.form, [[discretisation.u], [A], holders])
        self.switches = switches(self.form.integrals())
        self.steps = bool(holders) and has_conditions_on(self.form, holders)
        """Whether a condition in it depends on a random datum."""
        couples_cells = (1, 1, 0) in self._powers and has_interior_facets(self.form)
        penalised = discretisation.penalty is not None and isinstance(quantity, Flux)
        self.assembled = not self._powers <= _BILINEAR_POWERS or couples_cells or penalised

    @property
    def homogenises(self) -> bool:
        """Tells whether G depends on the fine scales of A only as a mean of u or a flux does."""
        return isinstance(self._quantity, Flux) or all(u < 2 and A == 0 for u, A, _ in self._powers)

    @property
    def linear(self) -> bool:
        """Tells whether G is affine in u."""
        return all(power < 2 for power, _, _ in self._powers)

    @property
    def has_a_threshold(self) -> bool:
        """Tells whether G may jump as u changes, so that its derivative says nothing."""
        return self.switches and not self.linear

    def linearised(self, u: Floats) -> tuple[float, Floats]:
        """Returns G and its gradient at the function with these unknowns, for the present data."""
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

    def __call__(self, D: Floats, u: Floats) -> Floats:
        """Returns G for a block of samples, as (group, sample).

        Layout: D (group, value, sample) and u (group, free unknown, sample), each with a last row
        of ones.
        """
        values = np.zeros((len(u), u.shape[2]))
        if not self.assembled:
            (pair if u.shape[2] > 1 else scalar.pair)(*self._matrix, D, u, values)
            return values
        discretisation = self._discretisation
        needs_data = (
            any(any(term[1:]) for term in self._powers) or discretisation.data.on_the_boundary
        )
        discretisation.u.x.array[:] = discretisation.g0
        for group, sample in np.ndindex(values.shape):
            if needs_data:
                discretisation.set_sample(D[group, :-1, sample])
                discretisation.u.x.array[:] = discretisation.g.x.array
            discretisation.u.x.array[discretisation.free] = u[group, :-1, sample]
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
        """The matrix M in G = Dᵀ M u, which is zero for a quantity that is assembled."""
        shape = self._discretisation.data.size + 1, len(self._discretisation.free) + 1
        if self.assembled:
            return csr_array(shape)
        rows, columns, entries = self._matrix
        return csr_array((entries, (rows.astype(int), columns.astype(int))), shape)

    @cached_property
    def _matrix(self) -> tuple[Ints, Ints, Floats]:
        """The rows, the columns and the entries of the matrix M in G = Dᵀ M u."""
        discretisation = self._discretisation
        values, dofs, weights = self._terms()
        # The fixed unknowns join the row of ones.
        free = discretisation.free
        column = np.full(discretisation.size + 1, len(free))
        scale = np.append(discretisation.g0, 1)
        column[free], scale[free] = np.arange(len(free)), 1
        terms = [(weights * scale[dofs], values, column[dofs])]
        if discretisation.data.on_the_boundary:
            held = np.isin(dofs, discretisation.varying) & (weights != 0)
            _, places, found = discretisation.times_random_values(
                values[held], dofs[held], weights[held]
            )
            terms.append((found, places, np.full(len(found), len(free))))
        entries, rows, columns = map(np.concatenate, zip(*terms, strict=True))
        matrix = coo_array(
            (entries, (rows, columns)), (discretisation.data.size + 1, len(free) + 1)
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not np.isfinite(matrix.data).all():
            raise InputError(f"{self.key}: its integral is not finite.")
        return matrix.row.astype(np.uint32), matrix.col.astype(np.uint32), matrix.data

    def _terms(self) -> tuple[Ints, Ints, Floats]:
        """Returns the values, the dofs and the weights in G = Σ weight · D[value] · u[dof].

        In both D and u, the number after the last stands for the constant 1.
        """
        discretisation = self._discretisation
        data, size, one = discretisation.data, discretisation.size, discretisation.data.size
        if isinstance(self._quantity, PointValue):
            row = self._point_row
            return np.full(row.nnz, one), row.indices, row.data

        data.set(np.zeros(one))
        discretisation.u.x.array[:] = 0
        constant = fem.assemble_scalar(self._compiled) if (0, 0, 0) in self._powers else 0.0
        terms = [(np.array([one]), np.array([size]), np.array([constant]))]
        if (0, 0, 1) in self._powers:
            part = data.derivative(self.form, 1)
            terms.append((part.col, np.full(part.nnz, size), part.data))
        test = ufl.TestFunction(discretisation.space)
        if (1, 0, 1) in self._powers:
            part = data.derivative(
                expand_derivatives(ufl.derivative(self.form, discretisation.u, test)), size
            )
            terms.append((part.col, part.row, part.data))
        if (1, 1, 0) in self._powers:
            space = discretisation.on.broken_space(discretisation.problem.degree)
            dof, nodes = discretisation.space.dofmap.list.ravel(), space.dofmap.list.shape[1]
            form = discretisation.on.subdomains.compile(
                ufl.derivative(self.form, discretisation.u, ufl.TestFunction(space))
            )
            base = fem.assemble_vector(form).array.copy()
            terms.append((np.full(len(dof), one), dof, base))
            for value, unit in data.coefficient_probes():
                change = fem.assemble_vector(form).array - base
                (found,) = np.nonzero(change)
                terms.append((value[found // nodes], dof[found], change[found] / unit))
        elif (1, 0, 0) in self._powers:
            form = ufl.derivative(self.form, discretisation.u, test)
            terms.append(
                (np.full(size, one), np.arange(size), discretisation.vector(self.key, form))
            )
        values, dofs, weights = map(np.concatenate, zip(*terms, strict=True))
        return values, dofs, weights


def _parts_of_a_flux(
    discretisation: Discretisation, name: str | int
) -> tuple[Ints | None, Ints | None]:
    """Returns the Dirichlet facets of a group and its others, or None for a kind that it lacks.

    A piece of a split level has both kinds if the problem has, since its neighbours may.
    """
    mesh, on = discretisation.mesh, discretisation.on
    facets = mesh.entities(mesh.triangulation.group(name, [mesh.dim - 1]))
    is_held, conditions = (
        np.isin(facets, discretisation.dirichlet),
        discretisation.problem.robin_conditions,
    )
    held, natural = facets[is_held], facets[~is_held]
    if mesh.piece:
        return (
            held if discretisation.problem.boundary_values else None,
            natural if conditions else None,
        )
    cooled = (on.subdomains.entities(m) for robin in conditions for m in on.measures(robin.group))
    is_robin = any(np.isin(natural, part).any() for part in cooled)
    if len(natural) and not (is_robin and np.isin(natural, mesh.boundary).all()):
        raise InputError(
            f"{quoted(name)} is not a Dirichlet part or a Robin part. Elsewhere, the load sets the "
            "flux."
        )
    return held if len(held) else None, natural if len(natural) else None


def _natural_flux_form(discretisation: Discretisation, facets: Ints) -> ufl.Form:
    """Returns the form of the flux out of facets that are not Dirichlet ones.

    Their conditions give it: it is what the forms integrate over them, tested with 1.
    """
    one = fem.Function(discretisation.space)
    one.x.array[:] = 1
    form = discretisation.stated_bilinear(discretisation.u, one) - discretisation.load_form(one)
    return discretisation.on.on_facets(form, facets)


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
