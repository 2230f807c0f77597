"""The sum of the expansion for groups of samples."""

from mifem_dolfinx.solve.batched.lanes import broadcast, load, store
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import kernel


@kernel
def expand(table: Floats, factors: Floats, out: Floats) -> None:
    """Sets out = table[:, 0] + Σⱼ factors[j] · table[:, j+1], and leaves further rows alone.

    Layout: table (value, field), which may have further fields; factors (group, term, lane);
    out (group, value, lane).
    """
    values, terms = len(table), factors.shape[1]
    for group in range(len(factors)):
        y, sums = factors[group], out[group]
        for a in range(0, values, 4):  # four sums at once hide the latency of each
            b, c, d = min(a + 1, values - 1), min(a + 2, values - 1), min(a + 3, values - 1)
            A, B = broadcast(table[a, 0], sums), broadcast(table[b, 0], sums)
            C, D = broadcast(table[c, 0], sums), broadcast(table[d, 0], sums)
            for j in range(1, terms + 1):
                factor = load(y, j - 1)
                A, B = A + factor * table[a, j], B + factor * table[b, j]
                C, D = C + factor * table[c, j], D + factor * table[d, j]
            store(sums, a, A)
            store(sums, b, B)
            store(sums, c, C)
            store(sums, d, D)
