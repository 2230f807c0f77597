"""The quantities on a level below the mesh, at a cost that does not grow with that mesh."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.solve.batched.sparse import pair
from mifem_dolfinx.solve.below.spaces import Space, Spaces
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Floats, Ints


class BilinearQuantity:
    """The quantity Aᵀ M u."""

    def __init__(self, M: csr_array) -> None:
        rows = M.tocoo()
        self._matrix = rows.row.astype(np.uint32), rows.col.astype(np.uint32), rows.data

    def __call__(self, A: Floats, u: Floats) -> Floats:
        """Returns G for a block of samples, as `LevelQuantity` does."""
        values = np.zeros((len(u), u.shape[2]))
        pair(*self._matrix, A, u, values)
        return values


class SampledQuantity:
    """Any other quantity, assembled on the representative cells, each for its whole agglomerate.

    Integrals over facets have few terms, and keep them all.
    """

    def __init__(
        self, form: ufl.Form, spaces: Spaces, path: Sequence[Space], own_sizes: Floats
    ) -> None:
        """The `path` leads down to the level. `own_sizes` are its traces of the typical A."""
        self._forms = forms = spaces.forms
        space = path[-1]
        self._form, self._cells = _on_representatives(forms, form, space)
        self._agglomerates = space.agglomerate[self._cells]
        self._factors = spaces.sizes[self._cells] / own_sizes[self._agglomerates, None]

        self._dofs = np.unique(forms.space.dofmap.list[self._cells])
        typical = forms.g.x.array.copy()
        typical[forms.free] = spaces.centre
        self._typical = typical[self._dofs]
        starts = np.append(0, np.cumsum(np.isin(np.arange(forms.size), forms.free)))
        self._P = csr_array((np.ones(starts[-1]), np.arange(starts[-1]), starts))[self._dofs]
        for step in path:
            self._P = self._P @ step.P

    def __call__(self, A: Floats, u: Floats) -> Floats:
        """Returns G for a block of samples, as `LevelQuantity` does. It is 0 where it is undefined.

        A coarse u may leave the range of the true one, and a control variate may be anything there.
        """
        coefficient, values = self._forms.coefficient, np.zeros((len(u), u.shape[2]))
        for group in range(len(u)):
            nodal = self._typical + (self._P @ u[group, :-1]).T
            by_cell = A[group, :-1].T.reshape(len(nodal), coefficient.shape[0], -1, 1)
            by_point = by_cell[:, :, self._agglomerates] * self._factors
            for sample in range(len(nodal)):
                self._forms.u.x.array[self._dofs] = nodal[sample]
                coefficient.set(by_point[sample], self._cells)
                values[group, sample] = fem.assemble_scalar(self._form)
        return np.where(np.isfinite(values), values, 0)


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
