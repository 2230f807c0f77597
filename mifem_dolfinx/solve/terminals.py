"""The data of a sample as constants and functions in UFL forms, and how forms depend on them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import coo_array, csr_array, hstack
from ufl.algorithms import expand_derivatives

from mifem_dolfinx.problem.algebra import is_uniform
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.solve.coefficient import LevelCoefficient
from mifem_dolfinx.solve.data import Data, Datum
from mifem_dolfinx.solve.domain import Domain
from mifem_dolfinx.solve.values import Support
from mifem_dolfinx.support.arrays import Floats, Ints

# A further datum is probed with this power of two, beside which the rest of a form is rounding.
_UNIT = 2.0**200


class _Terminal(NamedTuple):
    """A datum in the forms."""

    place: slice
    datum: Datum
    holder: fem.Constant | fem.Function
    to_nodes: csr_array
    """The map from its numbers to the values of its `holder`."""

    def set(self, numbers: Floats) -> None:
        """Gives the holder the values of these numbers."""
        if isinstance(self.holder, fem.Constant):
            self.holder.value = numbers[0]
        else:
            self.holder.x.array[:] = self.to_nodes @ numbers


class LevelData(Data):
    """The data of a level that has forms. They are added while the forms are first built."""

    coefficient: LevelCoefficient

    def __init__(
        self, coefficient: LevelCoefficient, on: Domain, dofs: Ints, reference: bool
    ) -> None:
        """`dofs` are the unknowns of each cell. `reference` is passed to each `Datum`."""
        super().__init__(coefficient)
        self._on, self._dofs, self._reference = on, dofs, reference
        self._known: dict[object, tuple[slice, Datum]] = {}
        self._terminals: dict[Datum, _Terminal] = {}
        self.on_the_boundary: list[tuple[Ints, Ints, Floats]] = []
        """The unknowns, places and weights in: a Dirichlet value has the part weight · D[place]."""

    def datum(self, field: UserField, support: Support | None, degree: int) -> tuple[slice, Datum]:
        """Returns the place and the datum of an expression, which it adds if that is new."""
        assert isinstance(field.entries, Node)
        key: object = field.entries
        if support is None or is_uniform(field.entries, self.inputs.numbers):
            support = None
        else:
            sides = None if support.sides is None else support.sides.tobytes()
            key = field.entries, degree, support.holders.astype(int).tobytes(), sides
        if key not in self._known:
            datum = Datum(field, self.inputs, support, degree, self._reference)
            self._known[key] = self.add(datum), datum
        return self._known[key]

    def terminal(self, field: UserField, support: Support | None) -> fem.Constant | fem.Function:
        """Returns what stands for an expression in the integrals over some cells or facets.

        In cells its degree is at least that of ∇u·∇v, so that a positive field stays coercive.
        """
        p = self._on.degree
        degree = max(p, 2 * p - 2) if support is not None and support.sides is None else p
        place, datum = self.datum(field, support, degree)
        if datum not in self._terminals:
            self._terminals[datum] = self._new_terminal(place, datum)
        return self._terminals[datum].holder

    @property
    def holders(self) -> list[fem.Constant | fem.Function]:
        """The terminals of all further data."""
        return [terminal.holder for terminal in self._terminals.values()]

    def occur_in(self, form: ufl.Form) -> bool:
        """Tells whether a form has any further datum."""
        return bool(self._used(form))

    def set(self, D: Floats) -> None:
        """Gives all forms the values of a sample."""
        self.coefficient.set(D[: self.coefficient.size])
        self.set_further(D)

    def set_further(self, D: Floats) -> None:
        """Does so for all data but A."""
        for terminal in self._terminals.values():
            terminal.set(D[terminal.place])

    def probes(self, form: ufl.Form) -> Iterator[tuple[Ints, float]]:
        """Sets each of a form's values in turn to a unit in every cell, and all others to 0.

        Yields the place of that value in each cell, and the unit. A cell's integrals depend on
        its own values alone, so they then show how the form depends on each.
        """
        yield from self.coefficient_probes()
        self.set(np.zeros(self.size))
        for terminal in self._used(form):
            datum, support = terminal.datum, terminal.datum.support
            for numbers in np.arange(datum.size).reshape(datum.shape).T:
                values, places = np.zeros(datum.size), np.full(len(self._dofs), self.size)
                values[numbers] = _UNIT
                places[support.holders if support else slice(None)] = terminal.place.start + numbers
                terminal.set(values)
                yield places, _UNIT
            terminal.set(np.zeros(datum.size))

    def coefficient_probes(self) -> Iterator[tuple[Ints, float]]:
        """Yields the `probes` of A alone."""
        coefficient = self.coefficient
        numbers = np.arange(coefficient.size).reshape(coefficient.shape)
        # A power of two, so that dividing by it is exact.
        unit = 2.0 ** np.round(np.log2(np.abs(coefficient.typical()).max()))
        for slot in numbers.transpose(0, 2, 1).reshape(-1, coefficient.shape[1]):
            values = np.zeros(coefficient.size)
            values[slot] = unit
            coefficient.set(values)
            yield slot, unit

    def probe_count(self, form: ufl.Form) -> int:
        """Returns the number of `probes`."""
        components, _, points = self.coefficient.shape
        return components * points + sum(terminal.datum.shape[1] for terminal in self._used(form))

    def derivative(self, form: ufl.Form, rows: int) -> coo_array:
        """Returns that of a functional or of a linear form by the further data, as (row, place).

        The form has to be linear in them, and has so many rows.
        """
        self.set(np.zeros(self.size))
        used = [terminal for terminal in self._used(form) if terminal.datum.size]
        compile_form = self._on.subdomains.compile
        blocks = {terminal.place.start: csr_array((rows, terminal.datum.size)) for terminal in used}
        for terminal in used:
            if isinstance(holder := terminal.holder, fem.Constant):
                compiled = compile_form(form)
                base = _assembled(compiled)
                holder.value = _UNIT
                blocks[terminal.place.start] = csr_array((_assembled(compiled) - base).T / _UNIT)
                holder.value = 0
            else:
                direction = ufl.Argument(holder.function_space, len(form.arguments()))
                change = expand_derivatives(ufl.derivative(form, holder, direction))
                if not change.empty():
                    found = csr_array(_assembled(compile_form(change)))
                    blocks[terminal.place.start] = found @ terminal.to_nodes
        places = [np.arange(start, start + block.shape[1]) for start, block in blocks.items()]
        whole = coo_array(hstack([csr_array((rows, 0)), *blocks.values()]))
        columns = np.concatenate([np.empty(0, dtype=int), *places])[whole.col]
        return coo_array((whole.data, (whole.row, columns)), (rows, self.size + 1))

    @cached_property
    def products(self) -> Ints:
        """Pairs each random Dirichlet value with all values in the cells that it reaches."""
        if not self.on_the_boundary:
            return np.empty((2, 0), dtype=int)
        dofs, places, _ = map(np.concatenate, zip(*self.on_the_boundary, strict=True))
        reach = csr_array((np.ones(len(dofs)), (dofs, places)), (self._dofs.max() + 1, self._end))
        cells, nodes = self._dofs.shape
        starts = nodes * np.arange(cells + 1)
        in_cells = csr_array((np.ones(cells * nodes), self._dofs.ravel(), starts)) @ reach
        everywhere, pairs = np.unique(places), []
        components, _, points = self.coefficient.shape
        owners: list[tuple[int, Ints]] = [(0, np.tile(np.arange(cells).repeat(points), components))]
        for place, datum, _, _ in self._terminals.values():
            if datum.support is None:
                pairs.append([np.full(len(everywhere), place.start), everywhere])
            else:
                owners.append((place.start, datum.support.holders.repeat(datum.shape[1])))
        for start, holders in owners:
            found = coo_array(in_cells[holders])
            pairs.append([start + found.row, found.col])
        return np.unique(np.hstack(pairs).astype(int), axis=1)

    def _used(self, form: ufl.Form) -> list[_Terminal]:
        if not self._terminals:
            return []
        present = {*form.coefficients(), *form.constants()}
        return [terminal for terminal in self._terminals.values() if terminal.holder in present]

    def _new_terminal(self, place: slice, datum: Datum) -> _Terminal:
        if datum.support is None:
            return _Terminal(place, datum, fem.Constant(self._on.mesh, 0.0), csr_array((1, 1)))
        function = fem.Function(self._on.broken_space(datum.degree))
        basis = datum.basis(self._on.nodes(datum.degree))
        dofs = function.function_space.dofmap.list[datum.support.holders]
        numbers = np.arange(datum.size).reshape(-1, 1, datum.shape[1])
        rows, columns = (
            np.broadcast_to(a, basis.shape).ravel() for a in (dofs[..., None], numbers)
        )
        to_nodes = csr_array((basis.ravel(), (rows, columns)), (len(function.x.array), datum.size))
        return _Terminal(place, datum, function, to_nodes)


def _assembled(form: fem.Form) -> Floats | csr_array:
    """Returns a number or a vector as one row, and a matrix as it is."""
    if form.rank == 2:
        return csr_array(fem.assemble_matrix(form).to_scipy(), copy=True)
    return np.array(
        fem.assemble_vector(form).array if form.rank else fem.assemble_scalar(form), ndmin=2
    )
