"""A stationary Gaussian field as a sum of waves, which are known without any large eigenproblem.

Along each axis of a box around the domain, `Frequencies` gives wave numbers with quadrature
weights. A wave vector k, with one of them for each of the d axes, contributes the 2^d products of
cos(kᵢ yᵢ) or sin(kᵢ yᵢ), each with the variance w S(k). The wave vectors are ordered by their
length, so a shorter expansion is a prefix of a longer one.

The longest waves are nearly linearly dependent within the box. They are replaced by the
Karhunen–Loève modes of their own sum, which is an orthogonal change of their factors. That drops
most of them, and puts the variance in the first few coordinates, where Sobol points are best.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csc_array, diags_array

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.inputs.discrete import coefficient_rule
from mifem_dolfinx.inputs.frequencies import Frequencies
from mifem_dolfinx.inputs.karhunen_loeve import canonical_eigenvectors
from mifem_dolfinx.inputs.modes import Effort
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.covariance import KEY, Covariance
from mifem_dolfinx.support.arrays import Floats

# By dimension, so many wave vectors are turned into Karhunen–Loève modes: two or three wavelengths
# across the box. Every sample pays for a dense matrix of this size.
_LEADING = {2: 64, 3: 200}
# If the period is less than this multiple of the box, the waves are nearly those modes already.
_REDUNDANT = 1.6
_FLAT = 1e-9  # An axis is dropped if the domain's width along it is this fraction of the largest.
_TURN = 0.5  # The box is turned to the domain's principal axes if its volume falls by this factor.
# Times the domain. No mesh resolves a shorter length, and its waves could not even be listed. A
# longer one acts as an infinite one, and would underflow.
_SHORTEST, _LONGEST = 1e-7, 1e20
_BEST_ACCURACY = 1e-9  # No better accuracy of the covariance is claimed, relative to the variance.
_MARGIN = 1e-3  # A very smooth spectrum makes the rule miss its target accuracy by this factor.
# A leading mode is dropped if its share of the variance is below this multiple of the accuracy.
_NEGLIGIBLE = 1e-3
# A symmetric box repeats eigenvalues. This relative shift per parity orders their modes.
_TIE_BREAK = 1e-6
# The cost model: the seconds and bytes to list one term, and the seconds of `discrete`, which has a
# fixed part, a part for each term and a part for each point.
_LISTING_SECONDS, _LISTING_BYTES = 1e-7, 100
_FIXED_SECONDS, _TERM_SECONDS, _POINT_SECONDS = 2e-3, 1.5e-7, 5e-8


@dataclass(frozen=True)
class Box:
    """The bounding box of a domain, in coordinates y whose unit is the correlation length."""

    matrix: Floats
    """The map from an offset in the mesh to one in y, as (axis, coordinate)."""
    origin: Floats
    """A point of the domain. Subtracting it first keeps the digits of map coordinates."""
    centre: Floats
    extents: Floats

    @staticmethod
    def around(mesh: Triangulation, covariance: Covariance, further: Floats | None = None) -> "Box":
        """Returns the box along the covariance's axes, unless a turned one is much smaller.

        It holds any `further` points too.
        """
        if np.min(covariance.length) < _SHORTEST * mesh.diameter:
            raise InputError(
                f"{KEY}.length: {np.min(covariance.length):.3g} is too short for any mesh that "
                f"fits, in a domain of size {mesh.diameter:.3g}. Is it in the unit of the mesh?"
            )
        lengths = np.minimum(covariance.length, _LONGEST * mesh.diameter)
        matrix = replace(covariance, length=lengths.tolist()).metric(mesh.points.shape[1])
        points = mesh.points if further is None else np.vstack([mesh.points, further])
        box = Box._along(matrix, points)
        if covariance.correlation.radial:
            scatter = np.cov(matrix @ (mesh.points - box.origin).T)
            axes = np.linalg.eigh(scatter).eigenvectors
            axes *= np.sign(np.sin(np.arange(1, len(axes) + 1)) @ axes)  # LAPACK leaves the signs
            turned = Box._along(axes.T @ matrix, points)
            flatter = len(turned.extents) < len(box.extents)
            if flatter or turned.extents.prod() < _TURN * box.extents.prod():
                return turned
        return box

    @staticmethod
    def _along(matrix: Floats, points: Floats) -> "Box":
        """Returns the bounding box of the points along the rows of `matrix`, less flat axes."""
        y = (points - points[0]) @ matrix.T
        low, high = y.min(axis=0), y.max(axis=0)
        widths = (high - low) / np.linalg.norm(matrix, axis=1)
        kept = widths > _FLAT * widths.max()
        return Box(matrix[kept], points[0], (low + high)[kept] / 2, (high - low)[kept])

    def coordinates(self, points: Floats) -> Floats:
        """Returns y about the centre. Layout: (…, coordinate) → (…, axis)."""
        return (points - self.origin) @ self.matrix.T - self.centre

    def coordinates_of(self, places: Places) -> Floats:
        """Returns y at the places, as (cell and point, axis)."""
        return self.coordinates(places.x.reshape(len(places.x), -1).T)


class Spectrum(NamedTuple):
    """Some terms of the expansion, as linear combinations of products of sines and cosines."""

    wave_numbers: list[Floats]
    """The wave numbers that the terms use, for each axis."""
    matrix: csc_array
    """The coefficients, as (product, term).

    Along an axis, entry 2j of a product is cos(kⱼ y) and entry 2j + 1 is sin(kⱼ y).
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of products. The rows of `matrix` are flat indices into it."""
        return tuple(2 * len(k) for k in self.wave_numbers)


def sines_and_cosines(y: Floats, wave_numbers: Floats) -> Floats:
    """Returns the functions of one axis of a `Spectrum`, as (point, entry)."""
    phases = np.outer(y, wave_numbers)
    return np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(len(y), -1)


class Waves:
    """The `Modes` of a covariance with normal factors. They never end, and are listed on demand.

    The *leading* terms are the Karhunen–Loève modes of the longest waves. Each later term is a
    *plain* wave: one product of sines and cosines.
    """

    key = KEY
    length: int | None = None
    horizon = 0  # their sizes are known from the spectrum, so nothing has to look at them

    def __init__(
        self, covariance: Covariance, mesh: Triangulation, further: Floats | None = None
    ) -> None:
        """The waves have the covariance on the mesh, and at any `further` points."""
        self.covariance, self.box = covariance, Box.around(mesh, covariance, further)
        self.variance: float | None = covariance.variance
        # Smoother fields converge faster, and so are run to tighter tolerances.
        wanted = 10 ** -(4 + 2 * covariance.correlation.smoothness)
        self.accuracy = max(wanted, _BEST_ACCURACY)
        """The error in the covariance of the whole expansion, relative to the variance."""
        self.axes = [
            Frequencies.of(covariance.correlation, extent, max(wanted, _MARGIN * _BEST_ACCURACY))
            for extent in self.box.extents
        ]
        # A parity chooses the cosine (0) or the sine (1) along each axis.
        self._parities = np.array(list(product((0, 1), repeat=len(self.axes))))
        self._list_up_to(min(axis.rule(1)[0][0] for axis in self.axes))
        periods = [2 * np.pi / axis.spacing for axis in self.axes]
        redundant = np.prod(periods / self.box.extents) > _REDUNDANT ** len(self.axes)
        self._leading = _LEADING[len(self.axes)] if redundant else 2 ** len(self.axes)
        self._list_vectors(self._leading)
        self._rotation, eigenvalues = self._leading_modes()
        self._captured = np.append(0, np.cumsum(eigenvalues))
        """Entry n is the variance of the first n leading modes, as a mean over the box."""

    def omitted_variance(self, terms: int) -> float:
        """Returns the variance of all later terms, as a mean over the box."""
        if terms < len(self._captured):
            captured = self._captured[terms]
        else:
            vectors = self._vectors_for(terms)
            captured = self._cumulative[vectors]
        omitted = self.covariance.variance - float(captured)
        return omitted if omitted > self.accuracy * self.covariance.variance else 0

    def cutoff(self, terms: int) -> float:
        """Returns the wave number up to which plain waves would omit as much variance."""
        vectors = self._vectors_for(terms)
        if terms < len(self._captured):
            vectors = int(np.searchsorted(self._cumulative, self._captured[terms]))
        return float(self._norms[max(vectors - 1, 0)])

    def terms_up_to(self, wave_number: float, most: int) -> int:
        """Returns the terms that hold the variance up to a wave number, or about `most` of them."""
        most_vectors = self._vectors_for(most, listed=False)
        while self._listed_up_to < wave_number and len(self._norms) <= most_vectors:
            self._list_up_to(2**0.5 * self._listed_up_to)
        vectors = int(np.searchsorted(self._norms, wave_number, side="right"))
        vectors = min(vectors, most_vectors)
        if vectors < self._leading:
            terms = bisect_left(self._captured, self._cumulative[vectors])
            return min(terms, len(self._captured) - 1)
        return len(self._captured) - 1 + len(self._parities) * (vectors - self._leading)

    def plain_waves(self, terms: int) -> tuple[Floats, Floats]:
        """Returns the lengths and the variances of the wave vectors up to the `cutoff`."""
        vectors = np.searchsorted(self._norms, self.cutoff(terms), side="right") if terms else 0
        return self._norms[:vectors], self._variances[:vectors]

    def spectrum(self, terms: int) -> Spectrum:
        """Returns the first `terms` terms as combinations of products of sines and cosines."""
        vectors, leading = self._vectors_for(terms), self._rotation[:, :terms]
        amplitudes = np.repeat(np.sqrt(self._variances[:vectors]), len(self._parities))
        plain = amplitudes[leading.shape[0] :][: terms - leading.shape[1]]
        listed = block_diag([leading, diags_array(plain)], format="csc") if len(plain) else leading

        nodes = self._nodes[:vectors]
        counts = nodes.max(axis=0) + 1
        entries = (2 * nodes[:, None] + self._parities).reshape(-1, len(counts))
        rows = np.ravel_multi_index(tuple(entries.T), tuple(2 * counts))[listed.indices]
        matrix = csc_array((listed.data, rows, listed.indptr), (np.prod(2 * counts), terms))
        return Spectrum(
            [axis.rule(n)[0] for axis, n in zip(self.axes, counts, strict=True)], matrix
        )

    def values(self, numbers: range, places: Places) -> list[Floats]:
        if not numbers:
            return []
        spectrum = self.spectrum(numbers[-1])
        matrix = spectrum.matrix[:, numbers.start - 1 :].tocsr()
        (used,) = np.nonzero(np.diff(matrix.indptr))
        y = self.box.coordinates_of(places)
        entries = np.unravel_index(used, spectrum.shape)
        factors = (
            sines_and_cosines(y[:, axis], k).T[entries[axis]]
            for axis, k in enumerate(spectrum.wave_numbers)
        )
        return list((matrix[used].T @ reduce(np.multiply, factors)).reshape(-1, *places.shape))

    def discrete(self, numbers: range, cells: Cells, degree: int) -> list[Floats]:
        """Returns the modes at the quadrature points of the coefficient.

        Linear elements take the value at the centroid, since a level resolves its waves.
        """
        return self.values(numbers, cells.at(coefficient_rule(cells.mesh.dim, degree)[0]))

    def may_jump(self, j: int) -> bool:
        return False

    def setup_effort(self, terms: int) -> Effort:
        return Effort(_LISTING_SECONDS * terms, _LISTING_BYTES * terms)

    def cheap_end(self, terms: int) -> int:
        return 0

    def seconds(self, terms: int, cells: float, points: int) -> float:
        return _FIXED_SECONDS + _TERM_SECONDS * terms + _POINT_SECONDS * cells * points

    def _vectors_for(self, terms: int, listed: bool = True) -> int:
        """Returns how many wave vectors the first terms use, and lists them if `listed` is true."""
        plain = max(terms - (len(self._captured) - 1), 0)
        vectors = self._leading - (-plain // len(self._parities))
        if listed:
            self._list_vectors(vectors)
        return vectors

    def _list_vectors(self, count: int) -> None:
        """Extends the list of wave vectors until it has at least `count` of them."""
        while len(self._norms) < count:
            self._list_up_to(2**0.5 * self._listed_up_to)

    def _list_up_to(self, reach: float) -> None:
        """Lists all wave vectors up to the length `reach`, in their final order."""
        rules = [axis.rule(axis.count_up_to(reach)) for axis in self.axes]
        squares = reduce(np.add.outer, [k**2 for k, _ in rules])
        # Single precision makes vectors of equal length tie, and their order is then their place.
        norms = np.sqrt(squares).astype(np.float32).astype(float)
        nodes = np.argwhere(norms <= reach)
        nodes = nodes[np.argsort(norms[*nodes.T], kind="stable")]
        by_axis = [np.array(rule)[:, n] for rule, n in zip(rules, nodes.T, strict=True)]
        k, weights = np.stack(by_axis, axis=-1)
        density = self.covariance.variance * self.covariance.correlation.spectrum(k)
        self._listed_up_to, self._nodes, self._norms = reach, nodes, norms[*nodes.T]
        self._variances = density * weights.prod(axis=1)
        self._cumulative = np.append(0, np.cumsum(self._variances))

    def _leading_modes(self) -> tuple[csc_array, Floats]:
        """Returns the Karhunen–Loève modes of the leading waves on the box, and their eigenvalues.

        The modes have the layout (wave vector and parity, mode). Products of different parity are
        orthogonal on the box, so each parity has a small eigenproblem of its own.
        """
        nodes, amplitudes = self._nodes[: self._leading], np.sqrt(self._variances[: self._leading])
        means = []  # of cos · cos and of sin · sin, over each axis
        for axis, extent, numbers in zip(self.axes, self.box.extents, nodes.T, strict=True):
            k = axis.rule(numbers.max() + 1)[0][numbers] * extent / (2 * np.pi)
            of_difference, of_sum = np.sinc(np.subtract.outer(k, k)), np.sinc(np.add.outer(k, k))
            means.append([(of_difference + of_sum) / 2, (of_difference - of_sum) / 2])

        total, blocks, eigenvalues, keys = self.covariance.variance, [], [], []
        for number, parity in enumerate(self._parities):
            gram = reduce(np.multiply, (pair[odd] for pair, odd in zip(means, parity, strict=True)))
            values, vectors = np.linalg.eigh(amplitudes[:, None] * gram * amplitudes)
            values, vectors = values[::-1], vectors[:, ::-1]
            kept = int(np.sum(values > _NEGLIGIBLE * self.accuracy * total))
            block = np.zeros((self._leading, len(self._parities), kept))
            block[:, number] = amplitudes[:, None] * canonical_eigenvectors(
                values, vectors, kept, total
            )
            blocks.append(block.reshape(self._leading * len(self._parities), kept))
            eigenvalues.append(values[:kept])
            keys.append(-values[:kept] * (1 - _TIE_BREAK * number))
        order = np.argsort(np.concatenate(keys), kind="stable")
        return csc_array(np.hstack(blocks)[:, order]), np.concatenate(eigenvalues)[order]


class WavesAtPoints:
    """The matrix Φ of the first terms at some points, applied exactly and without a table.

    Each product of sines and cosines is split into its factor along the last axis and the rest.
    """

    def __init__(self, waves: Waves, terms: int, places: Places) -> None:
        spectrum, y = waves.spectrum(terms), waves.box.coordinates_of(places)
        *first, self._last = map(sines_and_cosines, y.T, spectrum.wave_numbers)
        self._rest = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(y), -1), first)
        self._matrix = spectrum.matrix

    def sums(self, factors: Floats) -> Floats:
        """Returns Φ ξ. Layout: (sample, term) → (point, sample)."""
        spectra = (self._matrix @ factors.T).T.reshape(len(factors), self._rest.shape[1], -1)
        return np.transpose([np.vecdot(self._rest @ part, self._last) for part in spectra])

    def transposed(self, values: Floats) -> Floats:
        """Returns Φᵀ values. Layout: (point, sample) → (sample, term)."""
        spectra = [self._rest.T @ (self._last * column[:, None]) for column in values.T]
        return np.asarray(np.reshape(spectra, (len(spectra), -1)) @ self._matrix)
