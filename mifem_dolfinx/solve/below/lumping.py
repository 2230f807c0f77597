"""The few data that stand for all those of level 0 on a level below it."""

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.solve.coefficient import CellValues
from mifem_dolfinx.solve.data import Data, Datum
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Floats, Ints

_LEFT_OUT = -1


class Lumping:
    """Takes each value of level 0 as a multiple of one value in its agglomerate of cells.

    A is its typical size in the cell, times the same factor as in the agglomerate's representative.
    A further datum is constant on an agglomerate, with its mean on one cell or facet of it.
    """

    def __init__(
        self, forms: Discretisation, sizes: Floats, agglomerate: Ints, representatives: Ints
    ) -> None:
        """`sizes` are the traces of the typical A on level 0, as (cell, point)."""
        fine, count = forms.data, len(representatives)
        coefficient = CellValues(forms.inputs, forms.mesh.cells[representatives], degree=1)
        self.data = data = Data(coefficient)
        own_sizes = traces(coefficient.typical().reshape(coefficient.shape))
        components, _, points = fine.coefficient.shape
        places = [np.add.outer(count * np.arange(components), agglomerate.repeat(points)).ravel()]
        weights = np.ones(fine.size + 1)
        weights[: fine.coefficient.size] = np.tile(
            (sizes / own_sizes[agglomerate]).ravel(), components
        )
        for _, datum in fine.further:
            places.append(self._add(datum, agglomerate, representatives))

        self._places, (a, b) = np.concatenate(places), fine.products
        pairs = np.array([self._places[a], self._places[b]])
        kept = (pairs != _LEFT_OUT).all(axis=0)
        data.products = np.unique(pairs[:, kept], axis=1)
        products = np.where(kept, data.product_places(*pairs), _LEFT_OUT)
        weights[len(self._places) : -1] = weights[a]
        self._places = np.concatenate([self._places, products, [data.size]])
        self._weights = np.where(self._places == _LEFT_OUT, 0, weights)

    def matrix(self, finer: "Lumping | None" = None) -> csr_array:
        """Returns the map from its vector D to that of a `finer` lumping, or else of level 0."""
        places, weights = self._places.clip(0), self._weights
        if finer is not None:
            known, first = np.unique(finer._places, return_index=True)
            first = first[known != _LEFT_OUT]
            places, weights = places[first], weights[first] / finer._weights[first]
        shape = len(places), self.data.size + 1
        found = csr_array((weights.copy(), places, np.arange(len(places) + 1)), shape)
        found.eliminate_zeros()
        return found

    def _add(self, datum: Datum, agglomerate: Ints, representatives: Ints) -> Ints:
        """Adds the stand-in of a datum, and returns the place for each of the datum's numbers."""
        if (support := datum.support) is None:
            return np.array([self.data.add(datum).start])
        owners = agglomerate[support.holders]
        central_first = np.argsort(representatives[owners] != support.holders, kind="stable")
        known, first = np.unique(owners[central_first], return_index=True)
        coarse = Datum(datum.field, self.data.inputs, support.part(central_first[first]))
        places = np.full(datum.shape, _LEFT_OUT)
        start = self.data.add(coarse).start
        places[:, 0] = start + np.argsort(coarse.order)[np.searchsorted(known, owners)]
        return places.ravel()


def traces(values: Floats) -> Floats:
    """Returns the trace of A. Layout: (component, cell, point) → (cell, point)."""
    order = {1: 1, 3: 2, 6: 3}[len(values)]
    return np.asarray(values[tensors.component_numbers(order).diagonal()].sum(axis=0))
