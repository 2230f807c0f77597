"""The batched solver for small meshes: a sparse factorisation of every sample."""

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.solve.batched.assembly import StiffnessMap
from mifem_dolfinx.solve.batched.cholesky import Pattern, analyse, factorise, substitute
from mifem_dolfinx.solve.batched.coefficient import expand
from mifem_dolfinx.solve.batched.compiler import kernel
from mifem_dolfinx.solve.batched.lanes import lane_array, store
from mifem_dolfinx.solve.batched.sparse import Sparse, compressed, multiply


class Direct:
    def __init__(self, stiffness: StiffnessMap, load: Floats, quantities: Floats) -> None:
        entries, cells = stiffness.fill.shape
        numbered = stiffness.symmetric(np.arange(1, entries + 1))
        self._pattern, row, column = analyse(numbered)
        # Fill the factor's own pattern at once. Its extra entries have number 0, and no source.
        source = numbered[row, column]
        (target,) = np.nonzero(source)
        select = csr_array((np.ones(entries), (target, source[target] - 1)), (len(row), entries))
        self._fill = compressed(select @ stiffness.fill)
        self._load, self._quantities = load, compressed(quantities)
        self._work = lane_array(cells), lane_array(len(row)), lane_array(stiffness.size)

    def solve(self, table: Floats, factors: Floats, values: Floats, lowest: Floats) -> None:
        system = self._fill, self._pattern, self._load, self._quantities
        _solve_groups(table, factors, *system, *self._work, values, lowest)


@kernel
def _solve_groups(
    table: Floats,
    factors: Floats,
    fill: Sparse,
    pattern: Pattern,
    load: Floats,
    quantities: Sparse,
    coefficient: Floats,
    factor: Floats,
    u: Floats,
    values: Floats,
    lowest: Floats,
) -> None:
    """Layout: as in `Method.solve`. The loop is compiled because a group can take under 1 µs."""
    for group in range(len(factors)):
        expand(table, factors[group], coefficient, lowest[group])
        multiply(fill, coefficient, factor)
        factorise(pattern, factor, u)
        for i in range(len(u)):
            store(u, i, load[i])
        substitute(pattern, factor, u)
        multiply(quantities, u, values[group])
