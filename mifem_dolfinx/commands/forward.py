"""`forward`: the solver of one level, as a plain function on the unit cube."""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from math import inf
from threading import RLock
from typing import NoReturn, Self
from weakref import finalize

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController, threadpool_limits

from mifem_dolfinx.errors import InputError, SampleError, blame, quoted
from mifem_dolfinx.estimator.admission import refuse_huge
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.inputs.karhunen_loeve import KarhunenLoeve
from mifem_dolfinx.inputs.order import Order
from mifem_dolfinx.options import Options
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.coefficient import OWN, Coefficient
from mifem_dolfinx.problem.definition import Problem, file_details
from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.solve.batched.lanes import LANES
from mifem_dolfinx.support.arrays import Floats

# A call is solved in parts of about so many coordinates, so that the solver's copies of them take
# little memory. With parts an eighth as large, the smallest levels are a third slower.
_AT_ONCE = 1 << 19
_BYTES_PER_TERM = 1600  # as the work model has it for waves, which are the cheapest terms
_BITS_OF_ONE = np.float64(1).view(np.uint64)
# All functions share one lock. Each reuses its buffers, PETSc is not thread-safe, and the number of
# BLAS threads belongs to the process.
_LOCK = RLock()


class Forward:
    """The map from points of the unit cube to the quantities of a problem, on one level.

    The named inputs have the first coordinates, in the order in which they are stated, and the
    coefficient's own terms have the last. `close`, or the end of a `with` block, frees the solver.
    """

    def __init__(self, model: FiniteElementModel, level: int, counts: Mapping[str, int]) -> None:
        """Takes over a model, whose inputs get so many coordinates each, and builds its level."""
        self.dimension = sum(counts.values())
        """The number of coordinates of a point."""
        self.quantities = model.quantities
        """The names of the values at a point."""
        self.level = level
        self._name, self._counts, self._numbers = model.name, counts, set(model.inputs.numbers)
        self._model: FiniteElementModel | None = model
        self._free = finalize(self, _close, model)
        self._free.atexit = False  # PETSc may have ended by then

        solved = _solved_counts(model, counts)
        kept = np.concatenate([np.arange(counts[name]) < solved[name] for name in counts])
        self._columns = None if kept.all() else np.flatnonzero(kept)
        terms = sum(solved.values())
        self._rows = LANES * max(_AT_ONCE // (LANES * max(terms, 1)), 1)
        with suppress(SampleError):  # a call will meet this too, if it has such a point
            model.evaluate((level,), _read_only(np.full((1, terms), 0.5)))
        self._facts = model.facts((level,))
        self.warnings = model.warnings((level,), terms)
        """What the user should know about the problem, as in the result of a run."""
        # Finding the libraries takes milliseconds, so it is done once, when all are loaded.
        self._blas = ThreadpoolController().select(user_api="blas").lib_controllers

    @cached_property
    def coordinates(self) -> tuple[str, ...]:
        """The name of each coordinate: "h" for a number, and "K[1]", "K[2]", … for a field."""
        return tuple(
            name if name in self._numbers else f"{name}[{j}]"
            for name, count in self._counts.items()
            for j in range(1, count + 1)
        )

    def __call__(self, points: ArrayLike) -> Floats:
        """Returns the quantities. Layout: (point, coordinate) → (point, quantity).

        A single point may be given as a vector, and then gives a vector.

        Raises:
            InputError: The points have the wrong shape, or do not lie in the closed unit cube.
            SolverError: A point could not be solved. Its position is the error's `row`.
        """
        checked = self._checked(points)
        with _LOCK:
            if self._model is None:
                raise InputError("this function has been closed. Call forward again for a new one.")
            # More BLAS threads would be no faster on these sizes, and would change the last bits.
            threaded = [(blas, n) for blas in self._blas if (n := blas.get_num_threads()) != 1]
            try:
                for blas, _ in threaded:
                    blas.set_num_threads(1)
                values = self._solve(self._model, checked if checked.ndim == 2 else checked[None])
            finally:
                for blas, threads in threaded:
                    blas.set_num_threads(threads)
        return values if checked.ndim == 2 else values[0]

    def close(self) -> None:
        """Frees the solver and its meshes. The garbage collector does so too."""
        with _LOCK:
            self._model = None
            self._free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        cells, _, solver = self._facts
        return (
            f"<{self._name} on level {self.level} ({cells:,} cells, {solver} solver): "
            f"[0, 1]^{self.dimension} -> {', '.join(self.quantities)}>"
        )

    def __reduce__(self) -> NoReturn:
        raise TypeError("a solver cannot be pickled or copied. Call forward in each process.")

    def _checked(self, points: ArrayLike) -> Floats:
        """Returns one point or several as a read-only array, or raises `InputError`."""
        try:
            given = np.asarray(points)
        except ValueError:
            raise InputError(f"points: each must have {self.dimension} coordinates.") from None
        if given.dtype.kind not in "fiu":
            raise InputError(f"points: they must be real numbers, not {quoted(points)}.")
        if given.ndim not in (1, 2) or given.shape[-1] != self.dimension:
            raise InputError(
                f"points: their shape must be (n, {self.dimension}), or ({self.dimension},) for a "
                f"single one, and it is {given.shape}."
            )
        array = np.ascontiguousarray(given, dtype=float)
        # As integers, the bits of all other numbers exceed those of 1. So do those of NaN and −0.
        if array.size and np.maximum.reduce(array.view(np.uint64), axis=None) > _BITS_OF_ONE:
            for row, column in np.argwhere(np.atleast_2d(~((array >= 0) & (array <= 1))))[:1]:
                raise InputError(
                    f"points: coordinate {column} ({self.coordinates[column]}) of point {row} is "
                    f"{np.atleast_2d(array)[row, column]}, which is not in [0, 1]. Give uniform "
                    "numbers: each input applies its own law to them."
                )
        return _read_only(array)

    def _solve(self, model: FiniteElementModel, points: Floats) -> Floats:
        values = np.empty((len(points), len(self.quantities)))
        for first in range(0, len(points), self._rows):
            part = points[first : first + self._rows]
            if self._columns is not None:
                part = part.take(self._columns, axis=1)
            try:
                values[first : first + self._rows] = model.evaluate((self.level,), part)
            except SampleError as error:
                raise SampleError(first + error.row, error.cause) from None
        if np.count_nonzero(np.isfinite(values)) < values.size:  # faster than `all` for a point
            row = int(np.isfinite(values).all(axis=1).argmin())
            raise SampleError(row, "its value is not finite")
        return values


def open_forward(problem: Problem, options: Options) -> Forward:
    """Returns the function for the `level` and the `terms` of the options, on this rank alone."""
    if isinstance(problem, Model):
        raise InputError("forward needs a Problem. A Model is a function already: its evaluate.")
    if not isinstance(problem, Problem):
        raise InputError(f"{quoted(problem)} is not a Problem, as from load_problem.")
    level, terms = options.level or 0, options.terms or 0
    if options.degree:
        problem = replace(problem, degree=options.degree)
    inputs = {**problem.inputs, OWN: problem.series}  # in the order of the coordinates
    counts = {name: _count(stated, terms) for name, stated in inputs.items()}
    with (
        _LOCK,
        Ranks(MPI.COMM_SELF) as alone,
        threadpool_limits(limits=1),
        blame(file_details(problem).source),
    ):
        if level and not problem.refine:
            raise InputError("mesh.refine is false, so there is no level above 0. Ask for level 0.")
        spare_bytes = spare_memory(alone, 1e9 * (options.max_memory or inf))
        if _BYTES_PER_TERM * sum(counts.values()) > max(spare_bytes, 1e9):
            raise InputError("the request is too large: so many terms do not fit in the memory.")
        hierarchy = build_hierarchy(problem, read_geometry(problem, alone))
        if problem.inputs or problem.regions:
            model = FiniteElementModel(_truncated(problem, terms), hierarchy, options.solver)
        else:
            end = terms if _is_endless(problem.series) else None
            model = FiniteElementModel(problem, hierarchy, options.solver, end)
        try:
            solved = _solved_counts(model, counts)
            owners = [name for name, count in solved.items() for _ in range(count)]
            model.inputs.order = Order(owners, {}, len(owners))
            _admit(model, level, len(owners), spare_bytes)
            return Forward(model, level, counts)
        except BaseException:
            model.close()
            raise


def _is_endless(stated: Coefficient) -> bool:
    """Tells whether the expansion of a field has no stated end."""
    return stated.terms is None and bool(stated.covariance or stated.family_field)


def _count(stated: object, terms: int) -> int:
    """Returns the number of coordinates of an input, which follows from its statement alone."""
    if not isinstance(stated, Coefficient):
        return 1
    if stated.covariance or stated.family_field:
        return terms if stated.terms is None else int(stated.terms)
    return len(stated.listed[: stated.terms])


def _solved_counts(model: FiniteElementModel, counts: Mapping[str, int]) -> dict[str, int]:
    """Returns how many coordinates of each input matter. A smooth covariance runs out of modes."""
    lengths = {name: field.length for name, field in model.inputs.fields.items()}
    ends = {name: length for name, length in lengths.items() if length is not None}
    return {name: min(count, ends.get(name, count)) for name, count in counts.items()}


def _truncated(problem: Problem, terms: int) -> Problem:
    """Ends each endless expansion as `--terms` ends a single one.

    So a covariance has its Karhunen–Loève modes, which are the best short sum. For a longer sum it
    stays whole, and the `Order` takes its first waves.
    """

    def cut(stated: Coefficient) -> Coefficient:
        if not _is_endless(stated) or (stated.covariance and terms > KarhunenLoeve.horizon):
            return stated
        ended = copy(stated)  # `replace` would read the file of its measurements again
        object.__setattr__(ended, "terms", terms)
        return ended

    fields = {name: cut(f) for name, f in problem.inputs.items() if isinstance(f, Coefficient)}
    return replace(
        problem, coefficient=cut(problem.coefficient), random={**problem.random, **fields}
    )


def _admit(model: FiniteElementModel, level: int, terms: int, spare_bytes: float) -> None:
    """Raises `InputError` if a level would not fit in the memory."""
    refuse_huge(model, level, terms)
    if (needed := model.memory((level,), terms)) > spare_bytes:
        raise InputError(
            f"the request is too large: {model.expected_cells((level,)):.3g} cells on level "
            f"{level} and {terms:,} terms need about {needed / 1e9:.3g} GB of memory, and "
            f"{spare_bytes / 1e9:.3g} GB is free. Ask for a lower level or fewer terms."
        )


def _read_only(points: Floats) -> Floats:
    """Returns a view through which the caller's array cannot be changed."""
    view = points.view()
    view.setflags(write=False)
    return view


def _close(model: FiniteElementModel) -> None:
    with _LOCK:
        model.close()
