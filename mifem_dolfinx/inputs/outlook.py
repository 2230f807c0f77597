"""A priori estimates of the bias from the parts of the coefficient that no solve has seen.

The sampled differences cannot reveal a mode that the truncation has not reached, or one that
averages out in every cell so far. The values of the modes at scattered points can, at next to no
cost. The estimator uses the results as a floor under its estimate of the bias.

An *effect* is an estimated change of E[G], relative to the size of G. It is of the order of the
share in Var[A] / E[A]² of whatever causes it. The formulas below use this notation:

    ⟨·⟩    the mean over the domain, taken at the scattered points
    ‖φ‖    the Frobenius norm of E[A]^(−1/2) φ E[A]^(−1/2), or that of φ itself under exp
    ψⱼ     the random factor of field j, after any centring, with ψ₀ = 1
    c      the response, the effect per unit of relative variance
    H      the horizon, the number of modes that are examined in advance
    p      the degree of the elements
"""

from collections.abc import Callable
from functools import cached_property
from math import comb, log2

import numpy as np

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.cuts import cut_effect
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.jumps import jumps_between
from mifem_dolfinx.support.arrays import Floats, Ints

# The number of scattered points is this budget of evaluations divided by the number of modes up to
# the horizon, within the limits below.
_EVALUATIONS = 1 << 19
_POINT_LIMITS = (512, 4096)
_MODES_PER_BATCH = 512  # So many fields are evaluated at once, which bounds the memory.
# The response is the relative change of E[G] per unit of relative variance of A. Under exp it is
# 1/2: layers conduct between the harmonic and the arithmetic mean of A, whose logarithms lie
# Var[log A] / 2 from E[log A].
_AFFINE_RESPONSE, _EXPONENTIAL_RESPONSE = 1.0, 0.5
# Fine isotropic scales of log A change the conductivity by only (1/2 − 1/d) times their variance.
# These values, by dimension, leave room for the boundary and for scales that a mesh half resolves.
_ISOTROPIC_RESPONSE = {2: 0.15, 3: 0.25}
# The largest fitted ratio of the effects of two consecutive octaves of modes. It keeps their
# geometric series finite where the modes up to the horizon show no decay.
_SLOWEST_OCTAVE_RATIO = 0.95
# Where a jump or a switch lies inside cells, the error falls like h, but in erratic steps. So it is
# taken to fall with this lower order.
_ERRATIC_ORDER = 0.75
# A squared relative variation v counts as v / √(1 + v / _SATURATION), which tends to 3 √v. A
# barrier acts through 1/A and not through its square, and a pair of points spans a third of its
# cell.
_SATURATION = 9
# A fine quadrature rule may misplace a switch in a form by this fraction of a cell's width.
_SWITCH_DISPLACEMENT = 0.1


class ModeOutlook:
    """The `Outlook` of an expansion, computed from its modes at scattered points.

    The modes up to the horizon are examined one by one, and a power law stands in for the rest.
    """

    def __init__(
        self,
        expansion: Expansion,
        hierarchy: Hierarchy,
        degree: int,
        homogenises: bool = False,
        switches: bool = False,
        finest_whole: Callable[[int], int] = lambda level: level,
        gain: float | None = None,
    ) -> None:
        """Scatters the points and chooses the response.

        Args:
            expansion: The coefficient on the mesh of level 0.
            hierarchy: The meshes of all levels.
            degree: The degree p of the elements.
            homogenises: True if the quantities see the fine scales of A only through u.
            switches: True if a condition in a form changes inside cells, where no quadrature rule
                can follow it.
            finest_whole: A function that returns the finest level, up to a given one, whose mesh
                is not split between ranks.
            gain: For a field that is not A itself, the change of log A per unit of its series.
        """
        self.gain = gain
        self._switches, self._finest_whole = switches, finest_whole
        self._expansion, self._hierarchy, self._degree = expansion, hierarchy, degree
        self._horizon = expansion.horizon
        count = int(np.clip(_EVALUATIONS // max(self._horizon, 1), *_POINT_LIMITS))
        # The scattered points come in pairs, `_start` and `_end`, each in one cell of level 0.
        self._cells, self._start, self._weights = scatter(expansion.mesh, count)
        self._end = scatter(expansion.mesh, count, seed=1).barycentric
        self.response = _EXPONENTIAL_RESPONSE if expansion.exponential else _AFFINE_RESPONSE
        """The relative change of E[G] per unit of relative variance in the omitted modes."""
        self._response_in_cells = self.response
        covariance = expansion.covariance
        isotropic = covariance is not None and covariance.isotropic and expansion.order == 1
        self.bulk_response = None
        """The exact response to very fine scales, where the quantities have one."""
        if homogenises and isotropic and expansion.exponential:
            self.bulk_response = 1 / 2 - 1 / expansion.mesh.dim
            self.response = _ISOTROPIC_RESPONSE[expansion.mesh.dim]
            if degree == 1:  # point values would alias, where cell means average
                self._response_in_cells = self.response
        # By level, these cache the variation and the cut effect of each field.
        self._variations: dict[int, Floats] = {}
        self._cut_effects: dict[int, list[float]] = {}

    def omitted(self, terms: int) -> float:
        """Returns the effect of all modes after the first s = `terms`.

        With the effects eⱼ of `_mode_effects`, it is

            Σ_{s < j ≤ H} eⱼ + T · q^log₂ max(s / H, 1).

        The tail T is the effect of the modes beyond the horizon, and 0 if the sum ends by mode
        max(s, H). It is the geometric series T = L q / (1 − q), where L is the effect of the last
        octave H/2 < j ≤ H, and q is the ratio of L to the effect of the octave before.

        A covariance gives T directly, and then q = T / (T + L). That T is of second order only, so
        the larger of the two is taken if the factors have a mean.
        """
        effects, horizon, length = self._mode_effects, self._horizon, self._expansion.length
        if length is not None and max(terms, horizon) >= length:
            return float(effects[terms:].sum())
        last, previous = (float(effects[horizon // n : 2 * horizon // n].sum()) for n in (2, 4))
        ratio = _SLOWEST_OCTAVE_RATIO
        if previous > 0:
            ratio = min(last / previous, _SLOWEST_OCTAVE_RATIO)
        tail = last * ratio / (1 - ratio)
        if self._known_tail is not None and last > 0:
            tail = max(self._known_tail, tail if self._expansion.law.mean else 0)
            ratio = tail / (tail + last)
        return float(effects[terms:].sum() + tail * ratio ** log2(max(terms / horizon, 1)))

    def unresolved(self, level: tuple[int, ...], terms: int) -> float:
        """Returns the effect of what the cells of `level` miss of φ₀ and the first `terms` modes.

        It is the sum of the effects of smooth variation, of jumps and of switches inside cells. The
        part of the variation V(ℓ) that already falls like the error of the elements is left out,
        because the differences measure it. With r = shrink^(2p), what counts for ℓ > 0 is

            (V(ℓ) − r V(ℓ − 1)) / (1 − r),

        which is V(ℓ) if V does not fall at all, and is negative if V falls faster than by r.
        """
        excess = self._variation_effect(level[0], terms)
        if level[0] > 0:
            ratio = self._hierarchy.shrink ** (2 * self._degree)
            excess = (excess - ratio * self._variation_effect(level[0] - 1, terms)) / (1 - ratio)
        return excess + self.cut_effect(level[0], terms) + self.switch_effect(level[0])

    def known_ratio(self, level: tuple[int, ...], terms: int) -> float:
        """Returns the assumed error ratio per level if a jump or a switch cuts cells, else 0.

        The error then falls in erratic steps, which would mislead a fit to the differences.
        """
        erratic = self._switches or self.cut_effect(level[0], terms) > 0
        return self._hierarchy.shrink**_ERRATIC_ORDER if erratic else 0.0

    def cheap_end(self, terms: int) -> int:
        """Returns the most modes, up to `terms`, after which the next is much dearer, or 0."""
        return self._expansion.modes.cheap_end(terms)

    def _variation_effect(self, level: int, terms: int) -> float:
        """Returns the effect V(ℓ) of the smooth variation of fields 0 to `terms` inside cells.

        Each pair of points spans a segment, which is shrunk to the cell size of the level. Let Δᵖ
        be the finite difference of order p over p equal steps along it. Then

            V = c Σⱼ ⟨vⱼ / √(1 + vⱼ / _SATURATION)⟩,   vⱼ = E[ψⱼ²] ‖Δᵖ φⱼ‖² / binomial(2p, p).

        The binomial coefficient is the sum of the squared weights of Δᵖ. So a mode that oscillates
        much faster than the cells counts with its whole variance, and a resolved one like h^(2p).
        """
        known, p = self._variations.get(level, np.empty(0)), self._degree
        step = self._hierarchy.shrink**level * (self._end - self._start) / p
        while len(known) <= terms:
            fields = range(len(known), min(len(known) + _MODES_PER_BATCH, terms + 1))
            values = [self._values(fields, self._start + i * step) for i in range(1, p + 1)]
            start = self._start_values[fields.start : fields.stop]
            if len(start) != len(fields):  # the batch reaches beyond the horizon
                start = self._values(fields, self._start)
            values.insert(0, start)
            squares = self._relative_squares(np.diff(values, p, axis=0)[0]) / comb(2 * p, p)
            for row, j in enumerate(fields):
                if self._expansion.may_jump(j):  # `cut_effect` counts jumps, on the real cells
                    squares[row, self._pairs_across_jump(j, self._start + p * step)] = 0
            squares *= self._factor_mean_squares(fields)[:, None]
            shares = squares / np.sqrt(1 + squares / _SATURATION)
            known = self._variations[level] = np.append(known, np.sum(shares * self._weights, 1))
        return self._response_in_cells * float(known[: terms + 1].sum())

    def _pairs_across_jump(self, j: int, end: Floats) -> Ints:
        """Returns the indices of the points between which and their `end` field j jumps.

        `end` holds barycentric coordinates, with the layout (cell, point, vertex).
        """
        cells, per_cell, vertices = end.shape
        ends = np.stack([self._start, end], axis=2).reshape(-1, 2, vertices)
        holders = self._cells[np.repeat(np.arange(cells), per_cell)]
        return jumps_between(self._expansion.field(j), holders, ends).cells

    def switch_effect(self, level: int) -> float:
        """Returns the effect of a misplaced switch, which is proportional to the cell width."""
        mesh = self._expansion.mesh
        width = len(mesh.cells) ** (-1 / mesh.dim) * self._hierarchy.shrink**level
        return _SWITCH_DISPLACEMENT * width if self._switches else 0.0

    def cut_effect(self, level: int, terms: int) -> float:
        """Returns the effect of the jumps of fields 0 to `terms` inside the cells of `level`.

        The jumps are searched for on the real mesh. For a level that is split between ranks, the
        effect is extrapolated from the finest whole one: the share of the cut cells falls like h.
        """
        whole = self._finest_whole(level)
        if whole < level:
            return self.cut_effect(whole, terms) * self._hierarchy.shrink ** (level - whole)
        known, expansion = self._cut_effects.setdefault(level, []), self._expansion
        for j in range(len(known), terms + 1):
            known.append(0)
            if expansion.may_jump(j):
                cells = Cells.of(self._hierarchy.mesh(level), curved=self._degree > 1)
                mean_square = self._factor_mean_squares(range(j, j + 1))[0]
                known[j] = cut_effect(expansion, cells, j, mean_square, self.gain)
        return sum(known[: terms + 1])

    def _factor_mean_squares(self, fields: range) -> Floats:
        """Returns E[ψⱼ²] for each field j."""
        squares = self._expansion.law.variance + self._factor_means(fields) ** 2
        return np.where(np.array(fields) > 0, squares, 1)

    def _values(self, fields: range, barycentric: Floats) -> Floats:
        """Returns the fields at points of the scattered cells, as (field, component, point)."""
        values = self._expansion.values(fields, self._cells.at(barycentric))
        return values.reshape(*values.shape[:2], -1)

    def _factor_means(self, fields: range) -> Floats:
        """Returns E[ψⱼ] for each mode j. It is 0 for the centred modes."""
        return self._expansion.law.mean * (np.array(fields) > self._expansion.centred)

    def _relative_squares(self, values: Floats) -> Floats:
        """Returns ‖φ‖². Layout: (field, component, point) → (field, point)."""
        order = self._expansion.order
        if order == 1:
            return (values[:, 0] * self._inverse_root[:, 0, 0] ** 2) ** 2
        relative = self._inverse_root @ tensors.matrices(values, order) @ self._inverse_root
        return np.sum(relative**2, axis=(-1, -2))

    @cached_property
    def _start_values(self) -> Floats:
        """Fields 0 to H at the first point of each pair, as (field, component, point)."""
        return self._values(range(self._horizon + 1), self._start)

    @cached_property
    def _inverse_root(self) -> Floats:
        """The matrix E[A]^(−1/2), as (point, row, column).

        Under exp it is one identity matrix for all points, since the modes are relative already.
        A gain makes them so for any other field.
        """
        order = self._expansion.order
        if self._expansion.exponential or self.gain is not None:
            return (self.gain or 1) ** 0.5 * np.eye(order)[None]
        means = self._factor_means(range(1, self._horizon + 1))
        expected = self._start_values[0] + np.tensordot(means, self._start_values[1:], 1)
        values, axes = np.linalg.eigh(tensors.matrices(expected, order))
        # Where E[A] is not positive definite, the samples will report it.
        roots = np.sqrt(np.where(values > 0, values, np.inf))
        return (axes / roots[:, None]) @ axes.transpose(0, 2, 1)

    @cached_property
    def _mode_effects(self) -> Floats:
        """The effects eⱼ = ⟨|E[ψⱼ]| ‖φⱼ‖ + c Var[ψ] ‖φⱼ‖²⟩ of the modes j = 1, …, H."""
        squares = self._relative_squares(self._start_values[1:])
        first_order = np.abs(self._factor_means(range(1, self._horizon + 1)))[:, None] * np.sqrt(
            squares
        )
        return (
            first_order + self.response * self._expansion.law.variance * squares
        ) @ self._weights

    @cached_property
    def _known_tail(self) -> float | None:
        """The second-order effect of the modes beyond the horizon, or None without a covariance.

        With the variance σ² of the covariance, the modes beyond the horizon have Σ φⱼ² = σ² − Σ_{j
        ≤ H} φⱼ² at each point.
        """
        if (variance := self._expansion.modes.variance) is None:
            return None
        missing = (variance - np.sum(self._start_values[1:, 0] ** 2, axis=0)).clip(0)
        identity = np.eye(self._expansion.order)[np.triu_indices(self._expansion.order)]
        (squares,) = self._relative_squares(np.outer(identity, np.sqrt(missing))[None])
        return self.response * self._expansion.law.variance * float(squares @ self._weights)
