"""The work model: seconds and bytes as formulas, so that no decision depends on a clock.

The numbers in the formulas are fitted to one core of the machine named in docs/performance.md, and
`make costs` compares them with measurements.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

from mifem_dolfinx.inputs.joint import cells_of
from mifem_dolfinx.mesh.quadrature import rule
from mifem_dolfinx.problem.algebra import is_uniform
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.solve.batched.polynomials import worth_polynomials
from mifem_dolfinx.solve.below.level import Work
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.solve.values import fits_a_table

# By dimension and degree: about a cell's share in the lower triangle of the matrix.
_ENTRIES = {2: (3, 15, 45, 110), 3: (2.5, 20, 90, 350)}
_OPERATION_NANOSECONDS = 1.0
# Ancestors resolve a family of sines if the mesh has so many cells for each term, by dimension.
# The means are then so many times quicker than by a rule.
_CELLS_PER_MODE, _POLYNOMIAL_GAIN = {2: 500, 3: 10_000}, {2: 20, 3: 3}
SPLIT_FROM = 300_000  # such entries: 100,000 linear triangles


@dataclass(frozen=True)
class Costs:
    """The properties of a problem that decide how long a level takes, and how large it is."""

    dim: int
    degree: int
    values: int
    """The number of values of A in a cell."""
    mild: bool
    """Whether A stays near its mean, so that one preconditioner serves all samples."""
    slow_law: bool
    """Whether the factors take a slow function of the points, such as normal quantiles."""
    waves: bool
    """Whether a transform sums the terms, where they are too many for a table."""
    broken: bool
    """Whether the elements are discontinuous."""
    batched: bool
    """Whether the batched solver can take the problem, whichever solver is asked for."""
    assembled: int
    """The number of quantities that are assembled for each sample."""
    polynomial: bool = False
    """Whether the modes enter by cell means, and are smooth enough for `mesh/ancestors.py`."""
    falls_back: bool = False
    """Whether most samples are solved a second time, by a factorisation."""
    operations: float = 0
    """The operations on arrays that the expressions in the inputs take, for each cell."""
    further_values: float = 0
    """The number of values of the further data and the named fields, for each cell."""

    def sample_seconds(self, cells: float, terms: int) -> float:
        """Returns the time of one solve. An entry costs more as the mesh outgrows each cache."""
        entries = cells * self._entries
        per_entry = min(max(1.8 * (entries / 1536) ** 0.45, 1.2), 9.5)
        if self.dim == 3:
            per_entry *= 0.7
        if not self.mild and entries > 30_000:  # the sample's own V-cycle
            per_entry *= 1.8
        per_term, summing = self._summing(cells * self.values, terms)
        per_value = summing + 0.08 * (self._local - 6)
        if not self.mild:
            per_value += 1.5
        nanoseconds = 20.0 + per_term * terms
        nanoseconds += entries * per_entry + cells * self.values * per_value
        nanoseconds += self.assembled * (15_000 + 10 * cells * self._nodes * self.values)
        nanoseconds += cells * (
            _OPERATION_NANOSECONDS * self.operations + per_value * self.further_values
        )
        if not self.batched:
            nanoseconds += 100_000 + 400 * entries
        if self.falls_back:
            nanoseconds += 1_000_000 + (1500 if self.dim == 2 else 5000) * entries
        return 1e-9 * nanoseconds

    def seconds_below(self, work: Work, terms: int) -> float:
        """Returns the time of one solve on a level below the mesh."""
        per_term, summing = self._summing(work.values, terms)
        nanoseconds = 50.0 + per_term * terms + work.values * (summing + 1.5) + 0.2 * work.products
        nanoseconds += 0.15 * work.updates or (6 if self.mild else 14) * work.entries
        nanoseconds += self.assembled * (25_000 + 30 * work.values * self._nodes)
        return 1e-9 * nanoseconds

    def bytes_below(self, work: Work, terms: int) -> float:
        """Returns the memory of a level below the mesh."""
        transforms = self.waves and not fits_a_table(work.values, terms)
        summing = 1600 * terms if transforms else 24 * work.values * (terms + 1)
        return 50 * work.products + 200 * work.entries + 4 * work.updates + summing

    def setup_seconds(self, cells: float) -> float:
        """Returns the time to refine and assemble a level, and to set up its solver."""
        per_cell = 0.75 * self._entries + 0.12 * self.values * (self._local - 6)
        return 0.03 + 1e-6 * per_cell * cells

    def cells_with_modes(self, cells: float, terms: int) -> float:
        """Returns the number of cells whose means by a rule take as long as those of the level."""
        return cells / _POLYNOMIAL_GAIN[self.dim] if self._has_polynomials(cells, terms) else cells

    def indicator_seconds(self, pilots: int, terms: int) -> float:
        """Returns the time of the error indicator for each cell."""
        return 1e-6 * self._next_nodes**2 * (0.1 + 0.1 * pilots + 0.005 * terms)

    def indicator_bytes(self, cells: float) -> float:
        """Returns the memory that the error indicator takes for a while."""
        return (500 + 25 * self._next_nodes**2) * cells

    def worth_splitting(self, cells: float) -> bool:
        """Tells whether to split a level. A small one needs little memory, and batches faster."""
        return cells * self._entries >= SPLIT_FROM

    def level_bytes(self, cells: float, terms: int, batched: bool) -> float:
        """Returns the memory at the peak of the set-up, where the table of modes exists twice."""
        system = 100 * self._entries
        if batched:
            system += (60 if self.mild else 140) * self._entries
            system += self.values * (64 + 28 * self._local)
        elif not self.mild or self.broken:
            system *= 2
        elif self.dim == 2:  # for BoomerAMG, which gets a sparser coarsening in 3D
            system *= 1.5
        system += 300 * self.further_values
        if self._transforms(cells, terms):  # its points, and a block of samples on their way
            return cells * (150 * self.dim + system + 72 * self.values) + 1600 * terms
        values = (self.values + self.further_values) * (terms + 1)
        tables = self._bytes_of_a_mode(cells, terms) * values
        return cells * (150 * self.dim + system + tables)

    def _bytes_of_a_mode(self, cells: float, terms: int) -> float:
        """Returns the memory for one value of a mode. Polynomials exist twice, like a table."""
        if not self._sums_polynomials(cells, terms):
            return 20
        on_large_ancestors = self._has_polynomials(cells / 2**self.dim, terms)
        return 8 if on_large_ancestors else 16 if self.dim == 2 else 26

    def _summing(self, values: float, terms: int) -> tuple[float, float]:
        """Returns the nanoseconds that summing the expansion takes for a term and for a value."""
        if self.waves and not fits_a_table(values, terms):
            return 70, 1.5 * 2**self.dim
        products = 50 + terms / 3 if self._sums_polynomials(values, terms) else terms
        return 16 if self.slow_law else 6, 0.06 * products

    def _sums_polynomials(self, cells: float, terms: int) -> bool:
        """Tells whether polynomials are likely to sum the terms, in place of a table."""
        return self._has_polynomials(cells, terms) and worth_polynomials(cells, terms)

    def _has_polynomials(self, cells: float, terms: int) -> bool:
        """Tells whether the ancestors of the cells are likely to resolve so many modes."""
        return self.polynomial and cells > _CELLS_PER_MODE[self.dim] * terms

    def _transforms(self, cells: float, terms: int) -> bool:
        """Tells whether a transform sums the terms, in place of a table."""
        return self.waves and not fits_a_table(cells * self.values, terms)

    @property
    def _nodes(self) -> int:
        """The number of unknowns of one cell."""
        return comb(self.degree + self.dim, self.dim)

    @property
    def _next_nodes(self) -> int:
        """The number of unknowns of one cell with the next degree, which the indicator has."""
        return comb(self.degree + 1 + self.dim, self.dim)

    @property
    def _local(self) -> int:
        """The number of entries in the lower triangle of a cell's matrix."""
        return comb(self._nodes + 1, 2)

    @property
    def _entries(self) -> float:
        """About a cell's share of the entries in the lower triangle of the whole matrix."""
        if self.broken:
            return (self.dim + 2) * self._nodes**2 / 2
        return _ENTRIES[self.dim][self.degree - 1]


def costs_of(
    forms: Discretisation, quantities: Sequence[LevelQuantity], mild: bool, batched: bool
) -> Costs:
    """Returns the work model of a problem, from its level 0."""
    inputs, cells, degree = forms.inputs, len(forms.mesh.cells), forms.problem.degree
    # Level 0 may have a very fine rule for a datum, where finer levels have the least.
    points = len(rule(forms.mesh.dim, max(2 * degree, 4 * degree - 4))[1])
    uses = [(d.field, d.shape[0] * points) for _, d in forms.data.further if d.support]
    for region in inputs.regions:
        count = len(cells_of(region, forms.mesh.cells)) * forms.coefficient.shape[2]
        uses += [(entry, count) for entry in region.value.components if entry.inputs]
    operations = further_values = 0.0
    for field, count in uses:
        tree = field.entries
        assert isinstance(tree, Node)
        operations += count * (1 if is_uniform(tree, inputs.numbers) else len(list(tree.walk())))
        further_values += count * len(field.inputs & set(inputs.fields))
    used = [f for n, f in inputs.fields.items() if n in inputs.in_coefficient | forms.data.names]
    return Costs(
        forms.mesh.dim,
        degree,
        values=forms.coefficient.size // cells,
        mild=mild,
        slow_law=bool(inputs.numbers) or any(field.law.slow for field in used),
        waves=any(field.waves for field in used),
        broken=forms.problem.family == "dg",
        batched=batched,
        assembled=sum(quantity.assembled for quantity in quantities),
        polynomial=degree == 1
        and forms.mesh.triangulation.bulges is None
        and all(field.is_smooth_family for field in used),
        operations=operations / cells,
        further_values=further_values / cells,
    )
