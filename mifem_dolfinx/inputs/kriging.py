"""Conditions a Gaussian field on measurements, by simple kriging.

Let the field be φ₀ + Σⱼ ξⱼ φⱼ with the covariance C, and let Φ hold the modes at the points X of
the measurements d. With their standard deviations on the diagonal of S, and L Lᵀ = C(X, X) + S²,
the conditioned field has

    the mean      φ₀(x) + C(x, X) (L Lᵀ)⁻¹ (d − φ₀(X)),
    the factors   ξ − Φᵀ L⁻ᵀ (L + S)⁻¹ Φ ξ.

These factors have the covariance I − Φᵀ (L Lᵀ)⁻¹ Φ, as in a square-root Kalman filter, so noisy
measurements need no random numbers of their own. The mean is exact for any truncation, and the
correction of the factors is the same on every level.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from mifem_dolfinx.errors import InputError, coordinates
from mifem_dolfinx.inputs.covariance import covariances
from mifem_dolfinx.inputs.discrete import coefficient_rule
from mifem_dolfinx.inputs.modes import Effort, Modes
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.inputs.waves import Box, Waves, WavesAtPoints
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.mesh.locate import locate
from mifem_dolfinx.mesh.quadrature import rules_for
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.measurements import Measurements
from mifem_dolfinx.support.arrays import Floats

KEY = "coefficient.data"
# Every measurement has at least this variance, relative to the field's. Else the matrix of a smooth
# covariance would be singular, and would magnify the error of the waves' own covariance.
_NUGGET = 1e-8
_MOST_MISFIT = 0.01  # standard deviations of the field, by which that may move an exact value
_NO_CORRELATION = 1e-6  # A measurement that is correlated less with the whole domain is left out.
_OUTSIDE = 0.05  # in barycentric coordinates: level 0 follows a curved boundary only so closely
_PLANE = 1e-6  # of the domain: measurements whose z varies less lie in one plane
_TABLE = 1 << 22  # entries of Φ, beyond which waves are summed axis by axis
_GROUP = 8  # Samples are corrected so many at a time, so that none depends on its companions.
_PAIRS = 1 << 20  # of a place and a measurement at once
_SCATTERED = 256  # points for the mean of the variance
_FLOP_SECONDS, _PAIR_SECONDS = 1e-10, 4e-9  # for the work model


def nearby(field: Coefficient, mesh: Triangulation) -> Measurements | None:
    """Returns the measurements in the mesh's coordinates, without those too far away to matter."""
    if (data := field.measurements) is None:
        return None
    space, points = mesh.points.shape[1], data.points
    if points.shape[1] < space:
        raise InputError(f"{KEY}: the mesh has three coordinates, and there is no column z.")
    if np.ptp(points[:, space:], axis=0).sum() > _PLANE * mesh.diameter:
        raise InputError(
            f"{KEY}: the mesh lies in the plane of x and y, and the column z varies. Leave z out "
            "for a plan view. For a section, call the height y."
        )
    points, near = points[:, :space], np.ones(len(points), dtype=bool)
    if covariance := field.covariance:
        box = Box.around(mesh, covariance)
        gaps = (np.abs(box.coordinates(points)) - box.extents / 2).clip(0)
        near = np.linalg.norm(gaps, axis=1) <= covariance.correlation.reach(_NO_CORRELATION)
    if not near.any():
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        raise InputError(
            f"{KEY}: all measurements lie far from the mesh, which spans {coordinates(low)} to "
            f"{coordinates(high)}. Are they in its unit?"
        )
    labels = [label for label, kept in zip(data.labels, near, strict=True) if kept]
    return Measurements(points[near], data.values[near], data.errors[near], labels)


class Kriging:
    """The change of the mean and of the factors that some measurements make."""

    def __init__(
        self, field: Coefficient, data: Measurements, modes: Modes, mesh: Triangulation
    ) -> None:
        """Raises `InputError` if the field cannot take the measured values."""
        self.data, self._modes, self._mesh = data, modes, mesh
        cells = Cells.of(mesh)
        holders, barycentric = locate(cells, data.points, near_enough=np.inf)
        self._places = Places(data.points.T[..., None].copy(), cells[holders])
        inside = int(np.sum(barycentric.min(axis=1) >= -_OUTSIDE))
        self.outside = len(field.measurements.labels) - inside if field.measurements else 0
        """The number of measurements that lie outside the mesh."""
        # A field that ends has the covariance of its own modes.
        self._covariance = field.covariance if field.terms is None else None
        self._length = min(n for n in (field.terms, modes.length, 1 << 30) if n is not None)
        self._corrections = lru_cache(maxsize=16)(self._correction)

        prior = field.mean_field(self._places)
        if prior.ndim > 2:
            raise InputError(f"{KEY}: only a scalar field can be conditioned, and not a matrix.")
        matrix = self._covariances(self._places)
        variance = float(matrix.diagonal().max()) or 1.0
        self._deviations = np.sqrt(data.errors**2 + _NUGGET * variance)
        matrix[np.diag_indices(len(matrix))] += self._deviations**2
        self._L = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self._weights = cho_solve((self._L, True), data.values - prior[:, 0], check_finite=False)
        self._check_fit(_NUGGET * variance**0.5 * np.abs(self._weights))

    def mean(self, places: Places) -> Floats:
        """Returns what the measurements add to φ₀, as (cell, point)."""
        if self._covariance is None:
            return np.tensordot(self._shifts, self._modes.values(self._all_modes, places), 1)
        step = max(_PAIRS // len(self._weights) // places.shape[1], 1)
        parts = (places.part(slice(n, n + step)) for n in range(0, places.shape[0], step))
        values = [self._covariances(part) @ self._weights for part in parts]
        return np.concatenate([np.empty(0), *values]).reshape(places.shape)

    def discrete_mean(self, cells: Cells, degree: int) -> Floats:
        """Returns the values by which `mean` enters elements of this degree."""
        if self._covariance is None:
            modes = list(self._modes.discrete(self._all_modes, cells, degree))
            return np.tensordot(self._shifts, modes, 1)
        if degree > 1:
            return self.mean(cells.at(coefficient_rule(cells.mesh.dim, degree)[0]))
        means = np.empty((len(cells), 1))
        for chosen, barycentric, weights in rules_for(cells, self._spacing):
            means[chosen, 0] = self.mean(cells[chosen].at(barycentric)) @ weights
        return means

    def corrected(self, factors: Floats) -> Floats:
        """Returns the factors of the conditioned field. Layout: (sample, term)."""
        samples, terms = factors.shape
        if terms == 0:
            return factors
        padded = np.concatenate([factors, np.zeros((-samples % _GROUP, terms))])
        change = self._corrections(terms)(padded.reshape(-1, _GROUP, terms))
        return factors - change.reshape(-1, terms)[:samples]

    @cached_property
    def variance_left(self) -> float:
        """The variance of a conditioned field that has a covariance, as a mean over the domain."""
        assert self._covariance
        cells, barycentric, weights = scatter(self._mesh, _SCATTERED)
        cross = self._covariances(cells.at(barycentric)).T
        explained = np.sum(solve_triangular(self._L, cross, lower=True, check_finite=False) ** 2, 0)
        return max(self._covariance.variance - float(explained @ weights), 0)

    def seconds(self, terms: int) -> float:
        """Returns the modelled time of `corrected` for one sample."""
        count = len(self._weights)
        return _FLOP_SECONDS * 4 * (terms**2 if 4 * terms <= count else count * (terms + count))

    def mean_seconds(self, points: float) -> float:
        """Returns the modelled time of the mean at so many points."""
        return _PAIR_SECONDS * len(self._weights) * points

    def setup_effort(self, terms: int) -> Effort:
        """Returns the modelled effort of the correction for so many terms."""
        count = len(self._weights)
        tabled = terms if 4 * terms <= count else min(terms, _TABLE // count)
        return Effort(_FLOP_SECONDS * count**2 * tabled, 8 * count * (count + 4 * tabled))

    def _correction(self, terms: int) -> Callable[[Floats], Floats]:
        """Returns the map ξ ↦ Φᵀ L⁻ᵀ (L + S)⁻¹ Φ ξ for factors (group, sample, term)."""
        count = len(self._weights)
        if isinstance(self._modes, Waves) and count * terms > _TABLE and 4 * terms > count:
            waves = WavesAtPoints(self._modes, terms, self._places)
            return partial(self._by_transforms, waves)
        table = self._table(terms)
        gains = self._gain(table).T.copy()
        if terms <= count:
            whole = gains @ table
            return lambda factors: factors @ whole
        return lambda factors: (factors @ gains) @ table

    def _by_transforms(self, waves: WavesAtPoints, groups: Floats) -> Floats:
        return np.array([waves.transposed(self._gain(waves.sums(group))) for group in groups])

    def _gain(self, values: Floats) -> Floats:
        """Returns L⁻ᵀ (L + S)⁻¹ values. The two triangles differ only on the diagonal."""
        L, diagonal = self._L, self._L.diagonal().copy()
        np.fill_diagonal(L, diagonal + self._deviations)
        try:
            values = solve_triangular(L, values, lower=True, check_finite=False)
        finally:
            np.fill_diagonal(L, diagonal)
        return solve_triangular(L, values, trans="T", lower=True, check_finite=False)

    def _table(self, terms: int, places: Places | None = None) -> Floats:
        """Returns the first modes at the measurements or at other places, as (point, mode)."""
        modes = np.array(self._modes.values(range(1, terms + 1), places or self._places))
        if modes.ndim > 3:
            raise InputError(f"{KEY}: only a scalar field can be conditioned, and not a matrix.")
        return modes.reshape(terms, -1).T

    def _covariances(self, places: Places) -> Floats:
        """Returns the covariances with the measured points, as (place, measurement)."""
        if self._covariance is None:
            return self._table(self._length, places) @ self._table(self._length).T
        points = places.x.reshape(len(places.x), -1).T
        return covariances(self._covariance, points, self.data.points)

    @property
    def _all_modes(self) -> range:
        return range(1, self._length + 1)

    @cached_property
    def _shifts(self) -> Floats:
        """The means of the conditioned factors of a field that ends."""
        return self._weights @ self._table(self._length)

    @cached_property
    def _spacing(self) -> float:
        """The distance of the points for a cell mean, which is half that of even measurements."""
        volume = volumes(self._mesh.points[self._mesh.cells]).sum()
        return float((volume / len(self._weights)) ** (1 / self._mesh.dim) / 2)

    def _check_fit(self, misfits: Floats) -> None:
        """Refuses exact values that the mean misses by so many standard deviations."""
        if misfits.max() > _MOST_MISFIT:
            worst = int(misfits.argmax())
            cause = "so smooth" if self._covariance else "with so few modes"
            raise InputError(
                f"{KEY}: {self.data.labels[worst]}: no field {cause} takes both this value at "
                f"{coordinates(self.data.points[worst])} and the others. Give the measurements "
                "an error, or the field a rougher covariance."
            )
