"""A level that the ranks of a group solve together, each with its piece of the mesh.

A piece is discretised like any whole mesh, but integrates over its own cells alone. Only the
matrix, the load and the sums of the quantities know of the other ranks.
"""

import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from mifem_dolfinx.errors import InputError, SampleError
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.evaluator import LevelEvaluator, Observer
from mifem_dolfinx.solve.numbering import number_unknowns
from mifem_dolfinx.solve.petsc import PetscSolver
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.support.arrays import Floats, Ints


class SplitEvaluator(LevelEvaluator):
    """The evaluator of one piece of a split level.

    Building and evaluating it are collective, and must happen inside a call of `group.gather`.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        quantities: Sequence[LevelQuantity],
        group: Ranks,
        symmetric: bool,
        mild: bool,
    ) -> None:
        piece = discretisation.mesh.piece
        assert piece is not None
        self._group, numbering = group, number_unknowns(discretisation, piece, group)
        self._sizes = sum(group.share(int(piece.own.sum()))), numbering.total
        for reciprocal, size in discretisation.on.sizes:
            reciprocal.value = 1 / sum(group.share(size))
        self._signs = np.array([quantity.sign for quantity in quantities])
        solver = _SplitSolver(
            discretisation, group, numbering.numbers, numbering.own, symmetric, mild
        )
        super().__init__(discretisation, quantities, solver)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of cells and of free unknowns of the whole level."""
        return self._sizes

    def evaluate(self, factors: Floats, observer: Observer | None = None) -> Floats:
        """Returns the quantities of the samples, as the sums or the extremes of the pieces."""
        parts = np.array(self._group.share(super().evaluate(factors, observer)))
        extremes = np.where(self._signs > 0, parts.max(axis=0), parts.min(axis=0))
        return np.where(self._signs == 0, parts.sum(axis=0), extremes)


class _SplitSolver(PetscSolver):
    """A PETSc solver whose matrix and vectors are distributed over the ranks of a group.

    Its system has the free unknowns alone: PETSc drops what is added at the number −1.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        group: Ranks,
        numbers: Ints,
        own: range,
        symmetric: bool,
        mild: bool,
    ) -> None:
        self._group, self._numbers, self._own = group, numbers.astype(PETSc.IntType), own
        (self._needed,) = np.nonzero(numbers[discretisation.free] >= 0)
        super().__init__(discretisation, symmetric, mild)

    def solve(self, D: Floats, u: Floats) -> None:
        with _collective_section(self._group):
            super().solve(D, u)

    def close(self) -> None:
        super().close()
        for owned in (self._scatter, self._local):
            owned.destroy()

    def _prepare(self, symmetric: bool, mild: bool, typical: Floats) -> None:
        with _collective_section(self._group):
            super()._prepare(symmetric, mild, typical)

    def _create_matrix(self) -> PETSc.Mat:
        """Creates the distributed matrix, and the scatter that fetches this piece's solution."""
        comm, size = self._group.comm, (len(self._own), None)
        matrix = PETSc.Mat().createAIJ((size, size), nnz=self._row_lengths(), comm=comm)
        mapping = PETSc.LGMap().create(self._numbers, comm=comm)
        matrix.setLGMap(mapping, mapping)
        mapping.destroy()
        wanted = PETSc.IS().createGeneral(
            self._numbers[self._discretisation.free[self._needed]], comm=comm
        )
        vector = matrix.createVecRight()
        self._local = PETSc.Vec().createSeq(len(self._needed), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(vector, wanted, self._local, None)
        for owned in (wanted, vector):
            owned.destroy()
        return matrix

    def _row_lengths(self) -> tuple[Ints, Ints]:
        """Returns bounds on the entries of each row, in this rank's columns and in the others."""
        pattern = fem.create_sparsity_pattern(self._form)
        pattern.finalize()
        (columns, starts), numbers, own = pattern.graph, self._numbers, self._own
        foreign = (numbers >= 0) & ((numbers < own.start) | (numbers >= own.stop))
        rows = np.searchsorted(starts, np.flatnonzero(foreign[columns]), side="right") - 1
        lengths, outside = np.diff(starts), np.bincount(rows, minlength=len(numbers))
        vector, bounds = PETSc.Vec().createMPI((len(own), None), comm=self._group.comm), []
        vector.setOption(PETSc.Vec.Option.IGNORE_NEGATIVE_INDICES, True)
        for counts in (lengths, np.where(foreign, lengths, outside)):
            _set_sum(vector, numbers, counts.astype(float))
            bounds.append(vector.array_r.astype(PETSc.IntType))
        others = vector.size - len(own)
        vector.destroy()
        return np.minimum(bounds[0], len(own)), np.minimum(bounds[1], others)

    def _fixed_rows(self) -> list[fem.DirichletBC]:
        return []

    def _set_load(self, load: Floats) -> None:
        self._load.setOption(PETSc.Vec.Option.IGNORE_NEGATIVE_INDICES, True)
        _set_sum(self._load, self._numbers, load)

    def _read_solution(self, u: Floats) -> None:
        self._scatter.scatter(self._u, self._local)
        u[:] = 0
        u[self._needed] = self._local.array_r


def _set_sum(vector: PETSc.Vec, numbers: Ints, values: Floats) -> None:
    """Sets the vector to the sum of the values that all ranks give for each global number."""
    vector.zeroEntries()
    vector.setValues(numbers, values, PETSc.InsertMode.ADD_VALUES)
    vector.assemble()


@contextmanager
def _collective_section(group: Ranks) -> Iterator[None]:
    """Guards PETSc's collective calls, which start only if no rank has failed before.

    A rank that fails inside them cannot tell the others, which would wait for ever. So an
    unexpected exception aborts all ranks.
    """
    group.share(None)
    try:
        yield
    except (InputError, SampleError):  # PETSc's verdicts, which all ranks get alike
        raise
    except Exception:
        traceback.print_exc()
        sys.stderr.flush()
        group.comm.Abort(1)
