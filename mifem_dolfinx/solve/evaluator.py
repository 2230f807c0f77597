"""Evaluates one level for a block of samples at a time: factors → data → u → quantities."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.data import Data
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.fallback import Fallback
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.support.arrays import Floats

_BLOCK_ROWS = 1 << 14  # rows of D and u together, so that a block stays in cache


class Solver(Protocol):
    """A linear solver for the samples of one level."""

    lanes: int
    """The batch width: the number of samples in a group, which are solved together."""

    def solve(self, D: Floats, u: Floats) -> None:
        """Writes the solution for the data of each sample into u.

        If some fail, it writes NaN for those, and ends with a `SampleError` for the first.

        Layout: D (group, value, lane) ends with a row of ones; u (group, free unknown, lane) has a
        last row that is left alone.
        """

    def close(self) -> None:
        """Frees what the garbage collector would not."""


class SecondSolver(Protocol):
    """Looks at each block of solutions, and solves again those that need it."""

    rescues: bool
    """Whether it steps in where the first solver has failed."""

    def mend(self, D: Floats, u: Floats, samples: int, failed: bool) -> None:
        """Mends the first samples of a block, or raises `SampleError`."""


type Quantity = Callable[[Floats, Floats], Floats]
"""Takes D and u of a block, as `Solver.solve` has them, and returns G as (group, lane)."""

type Observer = Callable[[Floats], None]
"""Takes each block of solutions, as `Evaluator.solutions` yields them. It must not keep them."""


class Evaluator:
    """The map from the factors of samples to their quantities."""

    def __init__(
        self,
        data: Data,
        unknowns: int,
        quantities: Sequence[Quantity],
        solver: Solver,
        second: SecondSolver | None,
        varying: csr_array,
    ) -> None:
        """The matrix `varying` takes D to the random parts of the Dirichlet values."""
        self.data, self.solver = data, solver
        self._quantities, self._second, self._varying = quantities, second, varying
        rows = data.size + 1, unknowns + 1
        groups = max(1, _BLOCK_ROWS // (sum(rows) + data.points))
        self._D, self._u = (
            lane_array(groups, n) if solver.lanes == LANES else np.empty((groups, n, 1))
            for n in rows
        )
        self._D[:, -1] = self._u[:, -1] = 1

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of cells and of free unknowns."""
        return self.data.coefficient.shape[1], self._u.shape[1] - 1

    def evaluate(self, factors: Floats, observer: Observer | None = None) -> Floats:
        """Returns the quantities of the samples. Layout: (sample, term) → (sample, quantity)."""
        blocks, remaining = [], len(factors)
        for D, u in self._blocks(factors):
            if observer:
                observer(self._random_part(D, u)[:remaining])
            blocks.append([G(D, u).ravel() for G in self._quantities])
            remaining -= len(u) * u.shape[2]
        return np.concatenate(blocks, axis=1)[:, : len(factors)].T

    def solutions(self, factors: Floats) -> Iterator[Floats]:
        """Yields what is random of u for a block of samples at a time, as (sample, unknown).

        The free unknowns come first, and then the random parts of the Dirichlet values.
        """
        remaining = len(factors)
        for D, u in self._blocks(factors):
            block = self._random_part(D, u)[:remaining]
            yield block
            remaining -= len(block)

    def _random_part(self, D: Floats, u: Floats) -> Floats:
        u = u[:, :-1]
        if self._varying.shape[0]:
            u = np.concatenate([u, [self._varying @ group for group in D]], axis=1)
        return u.transpose(0, 2, 1).reshape(len(u) * u.shape[2], -1)

    def _blocks(self, factors: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yields D and u of each block, laid out as in `Solver.solve`, in reused buffers.

        The last group is padded with copies of the last sample.
        """
        (samples, terms), lanes = factors.shape, self.solver.lanes
        if samples % lanes:
            factors = np.concatenate([factors, factors[-1:].repeat(-samples % lanes, axis=0)])
        packed = factors.reshape(len(factors) // lanes, lanes, terms).transpose(0, 2, 1).copy()
        for first in range(0, len(packed), len(self._D)):
            block = packed[first : first + len(self._D)]
            D, u = self._D[: len(block)], self._u[: len(block)]
            try:
                self.data.write(block, D)
                if u.shape[1] > 1:
                    self._solve(D, u, samples - first * lanes)
            except SampleError as error:
                raise SampleError(first * lanes + error.row, error.cause) from None
            yield D, u

    def _solve(self, D: Floats, u: Floats, samples: int) -> None:
        """Solves a block, of whose lanes only the first `samples` matter."""
        failed = False
        try:
            self.solver.solve(D, u)
        except SampleError:
            if not (self._second and self._second.rescues):
                raise
            failed = True
        if self._second:
            self._second.mend(D, u, samples, failed)


class LevelEvaluator(Evaluator):
    """The evaluator of a level that has a mesh of its own."""

    def __init__(
        self,
        discretisation: Discretisation,
        quantities: Sequence[LevelQuantity],
        solver: Solver,
        fallback: Fallback | None = None,
    ) -> None:
        self.discretisation, self.fallback = discretisation, fallback
        for quantity in quantities:
            quantity.prepare()
        data, unknowns = discretisation.data, len(discretisation.free)
        varying = discretisation.random_values[discretisation.varying]
        super().__init__(data, unknowns, quantities, solver, fallback, varying)
