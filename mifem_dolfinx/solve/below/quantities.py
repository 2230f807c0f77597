"""The quantities on a level below the mesh, at a cost that does not grow with that mesh."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array, hstack

from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.solve.batched.sparse import pair
from mifem_dolfinx.solve.below.spaces import Space, Spaces
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.evaluator import Quantity
from mifem_dolfinx.solve.extrema import LevelExtremum, NodalValues
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.support.arrays import Floats, Ints


def quantity_below(
    G: LevelQuantity, M: csr_array, spaces: Spaces, path: Sequence[Space], to_level_0: csr_array
) -> Quantity:
    """Returns a quantity on the level to which the `path` leads, where its matrix is M.

    `to_level_0` takes the data of that level to those of level 0.
    """
    if isinstance(G, LevelExtremum):
        return _NodalExtremum(G, spaces, path, to_level_0)
    return _Sampled(G.form, spaces, path, to_level_0) if G.assembled else _Bilinear(M)


class _Bilinear:
    """The quantity Dᵀ M u."""

    def __init__(self, M: csr_array) -> None:
        rows = M.tocoo()
        self._matrix = rows.row.astype(np.uint32), rows.col.astype(np.uint32), rows.data

    def __call__(self, D: Floats, u: Floats) -> Floats:
        values = np.zeros((len(u), u.shape[2]))
        pair(*self._matrix, D, u, values)
        return values


class _NodalExtremum:
    """A maximum or a minimum over the nodes of the representative cells, or of all its facets."""

    def __init__(
        self, G: LevelExtremum, spaces: Spaces, path: Sequence[Space], to_level_0: csr_array
    ) -> None:
        kept = np.isin(G.support.holders, path[-1].representatives) | (G.support.sides is not None)
        fine, rows = G.nodal, np.unique(G.rows[kept])
        fixed = {name: values[rows] for name, values in fine.fixed.items()}
        of_data = {name: matrix[rows] @ to_level_0 for name, matrix in fine.of_data.items()}
        of_u = _interpolated(fine.of_u[rows], spaces, path)
        self._nodal, self._sign = NodalValues(fine.tree, fixed, of_u, of_data), G.sign

    def __call__(self, D: Floats, u: Floats) -> Floats:
        values = self._sign * np.max(self._sign * self._nodal(D, u), axis=0)
        return np.where(np.isfinite(values), values, 0).reshape(len(u), -1)


class _Sampled:
    """Any other quantity, assembled on the representative cells, each for its whole agglomerate.

    Integrals over facets have few terms, and keep them all.
    """

    def __init__(
        self, form: ufl.Form, spaces: Spaces, path: Sequence[Space], to_level_0: csr_array
    ) -> None:
        self._forms = forms = spaces.forms
        self._form, self._cells = _on_representatives(forms, form, path[-1])
        values = np.arange(forms.coefficient.size).reshape(forms.coefficient.shape)
        self._A = to_level_0[values[:, self._cells].ravel()]
        self._further = to_level_0 if forms.data.occur_in(form) else None
        self._dofs = np.unique(forms.space.dofmap.list[self._cells])
        self._of_u = _interpolated(forms.unknowns_at(self._dofs), spaces, path)
        self._of_data = forms.random_values[self._dofs] @ to_level_0

    def __call__(self, D: Floats, u: Floats) -> Floats:
        """Returns 0 where G is undefined.

        A coarse u may leave the range of the true one, and a control variate may be anything there.
        """
        forms, values = self._forms, np.zeros((len(u), u.shape[2]))
        for group in range(len(u)):
            nodal, A = self._of_u @ u[group] + self._of_data @ D[group], self._A @ D[group]
            for sample in range(u.shape[2]):
                forms.u.x.array[self._dofs] = nodal[:, sample]
                forms.coefficient.set(A[:, sample], self._cells)
                if self._further is not None:
                    forms.data.set_further(self._further @ D[group, :, sample])
                values[group, sample] = fem.assemble_scalar(self._form)
        return np.where(np.isfinite(values), values, 0)


def _interpolated(of_level_0: csr_array, spaces: Spaces, path: Sequence[Space]) -> csr_array:
    """Turns a map from the unknowns of level 0 into one from those of a level below it.

    Both end with a constant, which takes the typical solution.
    """
    constant, matrix = of_level_0 @ np.append(spaces.centre, 1), of_level_0[:, :-1]
    for step in path:
        matrix = matrix @ step.P
    return csr_array(hstack([matrix, csr_array(constant[:, None])]))


def _on_representatives(
    forms: Discretisation, form: ufl.Form, space: Space
) -> tuple[fem.Form, Ints]:
    """Returns the form with its sums over cells cut down, and all the cells that it looks at."""
    subdomains, sizes = forms.on.subdomains, volumes(forms.mesh.cells.vertices)
    weight = fem.Function(forms.on.broken_space(0))
    shares = np.bincount(space.agglomerate, sizes)[space.agglomerate] / sizes
    weight.x.array[weight.function_space.dofmap.list[:, 0]] = shares
    integrals = []
    cells: list[Ints] = [np.empty(0, dtype=np.int32)]
    for integral in form.integrals():
        covered = subdomains.covered(integral)
        if integral.integral_type() == "cell":
            cells.append(covered[np.isin(covered, space.representatives)])
            number = subdomains.measure("cell", cells[-1]).subdomain_id()
            integral = integral.reconstruct(weight * integral.integrand(), subdomain_id=number)
        else:
            cells.append(forms.mesh.sides(covered)[1])
        integrals.append(integral)
    return subdomains.compile(ufl.Form(integrals)), np.unique(np.concatenate(cells))
