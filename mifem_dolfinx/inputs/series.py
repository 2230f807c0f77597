"""A(x, ω) = φ₀(x) + Σⱼ ψ(ωⱼ) φⱼ(x), or its exponential, on a given domain."""

from functools import cached_property

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.discrete import discrete_values
from mifem_dolfinx.inputs.karhunen_loeve import KarhunenLoeve
from mifem_dolfinx.inputs.modes import Modes, StatedModes
from mifem_dolfinx.inputs.normal import normal_quantiles
from mifem_dolfinx.inputs.waves import Waves
from mifem_dolfinx.mesh.cells import Cells, Field, Places
from mifem_dolfinx.mesh.quadrature import rule
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.support.arrays import Floats

_SHORT_SUM = 256  # terms, which are all centred
_CENTRED_OF_A_LONG_SUM = 16


class Expansion:
    """Field 0 is φ₀, and field j is φⱼ. Each has the same components: see `tensors`.

    The first factors are centred, with their means moved into φ₀. A truncation then leaves the
    later modes at their mean instead of at zero, where A need not be positive.
    """

    def __init__(
        self,
        coefficient: Coefficient,
        mesh: Triangulation,
        terms: int | None = None,
        waves: bool | None = None,
    ) -> None:
        """The sum ends after `terms`.

        Where waves and Karhunen–Loève modes give the same field, `waves` chooses between them. By
        default the modes serve only for a short sum, for which they are the best.
        """
        if waves is None:
            waves = terms is None or terms > KarhunenLoeve.horizon
        self.mesh, self.law, self.exponential = mesh, coefficient.factor, coefficient.exponential
        self._mean, self.covariance = coefficient.mean_field, coefficient.covariance
        self._last: tuple[Floats, Floats] = np.empty((0, 0)), np.empty((0, 0))
        self.waves = None
        """The modes, if they are waves."""
        self.modes: Modes
        if coefficient.covariance is None:
            self.modes = StatedModes(coefficient)
        elif waves and _suits_waves(coefficient):
            self.modes = self.waves = Waves(coefficient.covariance, mesh)
        else:
            self.modes = KarhunenLoeve(coefficient.covariance, mesh)
        # A smooth covariance runs out of modes, and further terms are then zero.
        stated = _least(coefficient.terms, None if coefficient.covariance else self.modes.length)
        if terms != _least(terms, stated) and terms is not None:
            raise InputError(f"--terms {terms}: the expansion has only {stated}.")
        self.length = _least(terms, stated, self.modes.length)
        known = self.modes.length or self.modes.horizon
        self.horizon = known if self.length is None else min(known, self.length)
        """The modes that are looked at in advance."""
        self.centred = _CENTRED_OF_A_LONG_SUM if self.law.mean else 0
        if self.law.mean and self.length is not None and self.length <= _SHORT_SUM:
            self.centred = self.length

    @cached_property
    def order(self) -> int:
        """Of the matrix A, which is 1 for a scalar."""
        place = Cells.of(self.mesh)[:1].at(rule(self.mesh.dim, 2)[0])
        kinds = min(self.horizon, self.modes.length or 1)  # the members of a family are alike
        fields = [self._mean(place), *self.modes.values(range(1, kinds + 1), place)]
        return len(place.x) if any(field.ndim > 2 for field in fields) else 1

    def factors(self, points: Floats) -> Floats:
        """(sample, term) of the unit cube → (sample, term)"""
        if self.waves:
            return normal_quantiles(points)
        # The solves of a difference come in a row, with the same points or a corner of them.
        corner, (last, known) = np.s_[: len(points), : points.shape[1]], self._last
        if np.array_equal(last[corner], points):
            return known[corner]
        factors = self.law.psi(points)
        if self.centred:
            factors = factors - self.law.mean * (np.arange(points.shape[1]) < self.centred)
        if self.law.slow:
            self._last = points.copy(), factors
        return factors

    def values(self, fields: range, places: Places) -> Floats:
        """(field, component, cell, point)"""
        modes = range(1, max(fields.stop, self.centred + 1)) if 0 in fields else fields
        mean = self._mean(places) if 0 in fields else None
        return self._stack(mean, self.modes.values(modes, places))[: len(fields)]

    def field(self, j: int) -> Field:
        return lambda places: self.values(range(j, j + 1), places)[0]

    def may_jump(self, j: int) -> bool:
        """Inside a cell."""
        if j:
            return self.modes.may_jump(j)
        return self._mean.may_jump or any(map(self.modes.may_jump, range(1, self.centred + 1)))

    def discrete(self, fields: range, cells: Cells, degree: int) -> Floats:
        """As `values`, at the points by which they enter elements of this degree."""
        modes = range(1, max(fields.stop, self.centred + 1)) if 0 in fields else fields
        mean = discrete_values([self._mean], cells, degree, self._mean)[0] if 0 in fields else None
        return self._stack(mean, self.modes.discrete(modes, cells, degree))[: len(fields)]

    def transform(self, sums: Floats) -> np.ndarray | None:
        """Turns sums into A in place. If any A is not positive definite, tells which are.

        Layout: sums (group, component, place, sample) → (group, sample).
        """
        groups, components, _, samples = sums.shape
        with np.errstate(all="ignore"):
            if self.order == 1:
                if self.exponential:
                    np.exp(sums, out=sums)
                if sums.min() > 0 and not (self.exponential and sums.max() == np.inf):
                    return None
            elif self.exponential:
                flat = np.nan_to_num(sums.reshape(groups, components, -1), nan=1e300)
                sums[:] = tensors.exponential(flat, self.order).reshape(sums.shape)
        good = tensors.positive_definite(sums.reshape(groups, components, -1), self.order)
        return None if good.all() else good.reshape(groups, -1, samples).all(axis=1)

    def _stack(self, mean: Floats | None, modes: list[Floats]) -> Floats:
        rows = [self._components(self.modes.key, mode) for mode in modes]
        if mean is not None:
            shift = self.law.mean * sum(rows[: self.centred])
            rows.insert(0, self._components(self._mean.key, mean) + shift)
        return np.array(rows)

    def _components(self, key: str, field: Floats) -> Floats:
        if field.ndim == 2 and self.order == 1:
            return field[None]
        upper = np.triu_indices(self.order)
        if field.ndim == 2:
            return np.eye(self.order)[upper][:, None, None] * field
        if len(field) != self.order:
            raise InputError(
                f"{key}: a matrix on this mesh is {self.order} by {self.order}, and this is "
                f"{len(field)} by {len(field)}."
            )
        if np.abs(field - field.swapaxes(0, 1)).max() > 1e-12 * np.abs(field).max():
            raise InputError(f"{key}: the matrix is not symmetric.")
        return field[upper]


def _suits_waves(coefficient: Coefficient) -> bool:
    """Tells whether the coefficient is a whole lognormal field, which any expansion gives alike.

    With other factors or an end to the sum, the field depends on its modes.
    """
    covariance = coefficient.covariance
    lognormal = coefficient.factor.normal and coefficient.exponential
    whole = coefficient.terms is None
    return covariance is not None and covariance.variance > 0 and lognormal and whole


def _least(*ends: int | None) -> int | None:
    return min((end for end in ends if end is not None), default=None)
