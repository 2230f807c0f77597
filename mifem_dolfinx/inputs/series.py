"""The expansion φ₀(x) + Σⱼ ψ(ωⱼ) φⱼ(x) of a random field, or of its logarithm, on a domain."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mifem_dolfinx.errors import InputError, renamed
from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.discrete import discrete_values
from mifem_dolfinx.inputs.karhunen_loeve import KarhunenLoeve
from mifem_dolfinx.inputs.kriging import Kriging, nearby
from mifem_dolfinx.inputs.modes import Effort, Modes, StatedModes
from mifem_dolfinx.inputs.normal import normal_quantiles
from mifem_dolfinx.inputs.waves import Waves
from mifem_dolfinx.mesh.cells import Cells, Field, Places
from mifem_dolfinx.mesh.quadrature import rule
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.coefficient import OWN, Coefficient
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.support.arrays import Floats

# A sum of up to `_SHORT_SUM` terms has all its factors centred, and a longer one the first few.
_SHORT_SUM = 256
_CENTRED_OF_A_LONG_SUM = 16
_ASYMMETRY = 1e-12  # Rounding explains an asymmetry up to this fraction of the largest entry.


class Expansion:
    """The fields and the random factors of the coefficient, or of a named field, on a mesh.

    Field 0 is φ₀, and field j is the mode φⱼ. All have the same components: see `tensors`.

    The first factors are centred, with their means moved into φ₀. A truncation then leaves the
    later modes at their mean instead of at zero, where A need not be positive.
    """

    def __init__(
        self,
        coefficient: Coefficient,
        mesh: Triangulation,
        terms: int | None = None,
        waves: bool | None = None,
        key: str = OWN,
        order: int = 1,
        mean: UserField | None = None,
    ) -> None:
        """Chooses the modes of the coefficient. If `terms` is given, the sum ends there.

        Where waves and Karhunen–Loève modes give the same field, `waves` chooses between them. By
        default the Karhunen–Loève modes serve only for a short sum, for which they are the best.
        Messages name the field by its `key`. It has at least the given `order`, and any given
        `mean` in place of its own.
        """
        self.key, self._least_order = key, order
        if waves is None:
            waves = terms is None or terms > KarhunenLoeve.horizon
        self.mesh, self.law, self.exponential = mesh, coefficient.factor, coefficient.exponential
        self._mean, self.covariance = mean or coefficient.mean_field, coefficient.covariance
        self._coefficient = coefficient
        self._last_factors: tuple[Floats, Floats] = np.empty((0, 0)), np.empty((0, 0))
        self.waves = None
        """The modes if they are waves, and otherwise None."""
        self.modes: Modes
        data = nearby(coefficient, mesh)
        if coefficient.covariance is None:
            self.modes = StatedModes(coefficient)
        elif waves and _suits_waves(coefficient, named=key != OWN):
            measured = None if data is None else data.points
            self.modes = self.waves = Waves(coefficient.covariance, mesh, measured)
        else:
            self.modes = KarhunenLoeve(coefficient.covariance, mesh)
        self.kriging = None if data is None else Kriging(coefficient, data, self.modes, mesh)
        # A smooth covariance runs out of modes, and further terms are then zero.
        stated = _earliest_end(
            coefficient.terms, None if coefficient.covariance else self.modes.length
        )
        if terms != _earliest_end(terms, stated) and terms is not None:
            raise InputError(f"--terms {terms}: the expansion has only {stated}.")
        self.length = _earliest_end(terms, stated, self.modes.length)
        """The number of terms of the sum, or None if it never ends."""
        known = self.modes.length or self.modes.horizon
        self.horizon = known if self.length is None else min(known, self.length)
        """The number of modes that are examined in advance."""
        self.centred = _CENTRED_OF_A_LONG_SUM if self.law.mean else 0
        """The number of leading factors whose mean is moved into φ₀."""
        if self.law.mean and self.length is not None and self.length <= _SHORT_SUM:
            self.centred = self.length

    @cached_property
    def order(self) -> int:
        """The number of rows of the matrix A, or 1 if A is a scalar."""
        place = Cells.of(self.mesh)[:1].at(rule(self.mesh.dim, 2)[0])
        distinct = min(self.horizon, self.modes.length or 1)  # the members of a family are alike
        fields = [self._mean(place), *self.modes.values(range(1, distinct + 1), place)]
        return len(place.x) if any(field.ndim > 2 for field in fields) else self._least_order

    def factors(self, points: Floats) -> Floats:
        """Maps points of the unit cube to the factors ψ(ωⱼ), less the mean of the centred ones.

        The factors are conditioned on any measurements. Layout: (sample, term).
        """
        factors = self._independent_factors(points)
        return self.kriging.corrected(factors) if self.kriging else factors

    def _independent_factors(self, points: Floats) -> Floats:
        if self.waves:
            return normal_quantiles(points)
        # The solves of a difference come in a row, with the same points or a corner of them.
        last, known = self._last_factors
        corner = np.s_[: len(points), : points.shape[1]]
        if np.array_equal(last[corner], points):
            return known[corner]
        factors = self.law.psi(points)
        if self.centred:
            factors = factors - self.law.mean * (np.arange(points.shape[1]) < self.centred)
        if self.law.slow:
            self._last_factors = points.copy(), factors
        return factors

    def values(self, fields: range, places: Places) -> Floats:
        """Returns the fields at the places, as (field, component, cell, point)."""
        modes = range(1, max(fields.stop, self.centred + 1)) if 0 in fields else fields
        with renamed(OWN, self.key):
            mean = self._mean(places) if 0 in fields else None
            if mean is not None and self.kriging:
                mean = mean + self.kriging.mean(places)
            return self._stack(mean, self.modes.values(modes, places))[: len(fields)]

    def series(self, factors: Floats, places: Places) -> Floats:
        """Returns the sums of a few samples at the places, before any transform.

        Layout: factors (sample, term) → (sample, component, cell, point).
        """
        fields = self.values(range(factors.shape[1] + 1), places)
        return np.tensordot(np.insert(factors, 0, 1, axis=1), fields, 1)

    def field(self, j: int) -> Field:
        """Returns field j as a function of places, whose values are (component, cell, point)."""
        return lambda places: self.values(range(j, j + 1), places)[0]

    def may_jump(self, j: int) -> bool:
        """Tells whether field j may jump inside a cell. Field 0 includes the centred modes."""
        if j:
            return self.modes.may_jump(j)
        return self._mean.may_jump or any(map(self.modes.may_jump, range(1, self.centred + 1)))

    def varies(self, terms: int) -> bool:
        """Tells whether φ₀ or one of the first `terms` modes may vary inside a cell."""
        stated = any(field.varies for field in self._stated(terms))
        return stated or bool(self.covariance and terms) or self.kriging is not None

    @property
    def is_smooth_family(self) -> bool:
        """Whether the modes are one formula or function of the position that has no jumps."""
        family = self._coefficient.family_field
        return family is not None and family.varies and not family.may_jump

    def may_have_small_features(self, terms: int) -> bool:
        """Tells whether one of those fields may have a feature much smaller than the domain."""
        return any(f.may_jump if f.family else f.varies for f in self._stated(terms))

    def discrete(self, fields: range, cells: Cells, degree: int) -> Iterator[Floats]:
        """Yields the values by which each field enters elements of this degree.

        The layout of each is (component, cell, point).
        """
        with renamed(OWN, self.key):
            if 0 in fields:
                (mean,) = discrete_values([self._mean], cells, degree, self._mean)
                if self.kriging:
                    mean = mean + self.kriging.discrete_mean(cells, degree)
                centred = self.modes.discrete(range(1, self.centred + 1), cells, degree)
                known = self._stack(mean, list(centred))[: len(fields)]
                yield from known
                fields = fields[len(known) :]
            for mode in self.modes.discrete(fields, cells, degree) if fields else ():
                yield self.components(self.modes.key, mode)

    def seconds(self, terms: int, cells: float, points: int) -> float:
        """Returns the modelled time of `discrete` for `terms` modes and `points` values a cell."""
        kriging = self.kriging.mean_seconds(max(points, 3) * cells) if self.kriging else 0
        return self.modes.seconds(terms, cells, points) + kriging

    def setup_effort(self, terms: int) -> Effort:
        """Returns the one-off time and memory of the first `terms` modes."""
        parts = [part.setup_effort(terms) for part in (self.modes, self.kriging) if part]
        return Effort(*map(sum, zip(*parts, strict=True)))

    def transform(self, sums: Floats) -> np.ndarray | None:
        """Turns the sums of the series into A in place, and checks that A is positive definite.

        Returns None if it is for all samples, and otherwise a mask of the samples for which it is.
        Layout: sums (group, component, place, sample); mask (group, sample).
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

    def _stated(self, terms: int) -> list[UserField]:
        """Returns what the user gave for φ₀ and the first `terms` modes."""
        terms, family = max(terms, self.centred), self._coefficient.family_field
        if self.kriging:  # its mean is a sum of all modes
            terms = self.length or terms
        modes = [family] if family else self._coefficient.listed
        return [self._mean, *modes[:terms]]

    def _stack(self, mean: Floats | None, modes: list[Floats]) -> Floats:
        """Stacks the components of φ₀, if given, and of the modes.

        The means of the centred factors, times their modes, are added to φ₀.
        """
        rows = [self.components(self.modes.key, mode) for mode in modes]
        if mean is not None:
            shift = self.law.mean * sum(rows[: self.centred])
            rows.insert(0, self.components(self._mean.key, mean) + shift)
        return np.array(rows)

    def components(self, key: str, field: Floats) -> Floats:
        """Returns a field as (component, cell, point), and checks a matrix's size and symmetry.

        If A is a matrix, a scalar field stands for that multiple of the identity.
        """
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
        if np.abs(field - field.swapaxes(0, 1)).max() > _ASYMMETRY * np.abs(field).max():
            raise InputError(f"{key}: the matrix is not symmetric.")
        return field[upper]


def _suits_waves(coefficient: Coefficient, named: bool) -> bool:
    """Tells whether a field is a whole Gaussian or lognormal one, which any expansion gives alike.

    With other factors or an end to the sum, the field depends on its modes. A itself cannot be
    Gaussian, which its modes will show.
    """
    covariance = coefficient.covariance
    gaussian = coefficient.factor.normal and (coefficient.exponential or named)
    whole = coefficient.terms is None
    return covariance is not None and covariance.variance > 0 and gaussian and whole


def _earliest_end(*ends: int | None) -> int | None:
    """Returns the least of the ends that are not None, or None if there is none."""
    return min((end for end in ends if end is not None), default=None)
