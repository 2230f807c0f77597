"""The sums around a PETSc solve, as plain loops over one sample at a time.

The PETSc path is the check of the batched one, so it does not use the batched kernels for these.
"""

from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import kernel


@kernel
def expand(table: Floats, factors: Floats, out: Floats) -> None:
    """Sets out = table[:, 0] + Σⱼ factors[j] · table[:, j+1], and leaves further rows alone.

    Layout: table (value, field), which may have further fields; factors (sample, term, 1);
    out (sample, value, 1).
    """
    for sample in range(len(factors)):
        for value in range(len(table)):
            total = table[value, 0]
            for j in range(factors.shape[1]):
                total += factors[sample, j, 0] * table[value, j + 1]
            out[sample, value, 0] = total


@kernel
def pair(row: Ints, column: Ints, weight: Floats, x: Floats, y: Floats, out: Floats) -> None:
    """Sets out = Σₑ weight[e] · x[row[e]] · y[column[e]].

    Layout: x and y (sample, row, 1); out (sample, 1).
    """
    for sample in range(len(out)):
        total = 0.0
        for e in range(len(weight)):
            total += weight[e] * x[sample, row[e], 0] * y[sample, column[e], 0]
        out[sample, 0] = total
