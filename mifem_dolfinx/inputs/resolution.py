"""Chooses the waves that each level resolves, and estimates the remaining error spectrally."""

from bisect import bisect_left
from functools import cached_property
from math import pi

import numpy as np

from mifem_dolfinx.inputs.kriging import Kriging
from mifem_dolfinx.inputs.outlook import ModeOutlook
from mifem_dolfinx.inputs.waves import Waves
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.simplices import edge_lengths

# The shortest wave of a level spans so many spacings of its nodes. Shorter ones are dear, and the
# elements are too stiff for them. With longer ones, a finer level would add less for its cost.
_NODES_PER_WAVELENGTH = 3.5
# The waves of a level cost about as much as its solves. This limit binds where the domain fills
# little of its box, or where the correlation is much longer than the domain.
_TERMS_PER_NODE, _FREE_TERMS = 16, 512
_CELLS_PER_NODE = {2: 2, 3: 6}
# A very smooth field gets no further terms once its omitted variance is below this multiple of the
# error of the elements.
_NEGLIGIBLE = 0.01
# The response to that error which G_N assumes. Flow through a box has 0.07, and a thin strip 0.3.
_ELEMENT_RESPONSE = 0.25
# While more than this share of the variance is omitted, all that is omitted counts as unmeasured.
_UNMEASURED_SHARE = 0.5


class WaveResolution:
    """The `Diagonal` of a field of waves, and its `Outlook` for a prescribed index set."""

    def __init__(
        self,
        waves: Waves,
        hierarchy: Hierarchy,
        degree: int,
        mean_field: ModeOutlook,
        kriging: Kriging | None = None,
    ) -> None:
        """Takes the largest response, and what the cells miss of φ₀, from `mean_field`."""
        self._kriging = kriging
        self._waves, self._hierarchy, self._degree = waves, hierarchy, degree
        self._mean_field, self._mesh = mean_field, hierarchy.mesh(0)
        self.bulk_response = mean_field.bulk_response
        self.weight = (mean_field.gain or 1) ** 2
        """The variance of log A per unit of the field's variance."""
        self._terms: list[int] = []
        self._element_errors: dict[tuple[int, int], float] = {}

    def terms(self, level: int) -> int:
        """Returns the terms that a level resolves. Each level adds at least one wave vector."""
        while len(self._terms) <= level:
            least = max(self._terms, default=0) + 2 ** len(self._waves.axes)
            self._terms.append(self._useful_terms(len(self._terms), least))
        return self._terms[level]

    def terms_below(self, share: float) -> int:
        """Returns the terms for a coarse space that has this share of the unknowns of level 0."""
        coarsening = share ** (1 / self._mesh.dim)
        resolved = self._waves.terms_up_to(
            coarsening * self._resolved_wave_number(0), self.terms(0)
        )
        return max(min(resolved, self.terms(0)), 2 ** len(self._waves.axes))

    def terms_at(self, halvings: float) -> int:
        """Returns the terms that linear elements resolve if level 0 is halved so often.

        Unlike `terms`, it does not depend on how the levels are adapted.
        """
        dim = self._mesh.dim
        nodes = len(self._mesh.cells) * 2 ** (dim * halvings) / _CELLS_PER_NODE[dim]
        wave_number = self._resolved_wave_number(0) / self._degree * 2**halvings
        return self._waves.terms_up_to(wave_number, int(_FREE_TERMS + _TERMS_PER_NODE * nodes))

    def omitted_variance(self, terms: int) -> float:
        return self._waves.omitted_variance(terms)

    def element_error(self, level: int, terms: int) -> float:
        """Returns Σ variance · min(k / k_ℓ, 1)^(2p) over the waves of the first `terms` terms.

        Here k is the wave number, k_ℓ the largest that the level resolves, and p the degree.
        """
        if (level, terms) not in self._element_errors:
            lengths, variances = self._waves.plain_waves(terms)
            shares = np.minimum(lengths / self._resolved_wave_number(level), 1) ** (
                2 * self._degree
            )
            self._element_errors[level, terms] = float(variances @ shares)
        return self._element_errors[level, terms]

    def unmeasured_variance(self, level: int) -> float:
        """Returns the part of a level's omitted variance that may act unlike its own waves.

        The response of a quantity to a wave changes at the correlation length, and at the width of
        a strip or a gap. The shortest edge of level 0 stands for the narrowest of those. A wave
        fits across it if the wavelength is twice that edge. Until the level has such waves, the
        variogram gives the variance of those that are shorter. Measurements take away the variance
        of the waves that are longer than their spacing, so those tell nothing of the response.
        """
        covariance, terms = self._waves.covariance, self.terms(level)
        omitted = self.omitted_variance(terms)
        variance = self._kriging.variance_left if self._kriging else covariance.variance
        if omitted > _UNMEASURED_SHARE * variance:
            return min(omitted, variance)
        wave_number = pi * np.min(covariance.length) / self._shortest_edge
        if self._waves.cutoff(terms) >= wave_number:
            return 0
        (correlation,) = covariance.correlation.at(np.array([[1 / wave_number]]))
        return min(omitted, covariance.variance * (1 - float(correlation)))

    def first_resolving_level(self, last: int) -> int:
        """Returns the first level whose nodes are at most a correlation length apart, or `last`."""
        return next((level for level in range(last) if self._node_spacing(level) <= 1), last)

    def omitted(self, terms: int) -> float:
        return self._mean_field.response * self.weight * self.omitted_variance(terms)

    def unresolved(self, level: tuple[int, ...], terms: int) -> float:
        """Returns the effect of what the cells of `level` miss of φ₀ and the first `terms` terms.

        As in `ModeOutlook.unresolved`, the part that already falls like the error of the elements
        is left out, because the differences measure it.
        """
        excess = self.element_error(level[0], terms)
        if level[0] > 0:
            ratio = self._hierarchy.shrink ** (2 * self._degree)
            excess = (excess - ratio * self.element_error(level[0] - 1, terms)) / (1 - ratio)
        waves = _ELEMENT_RESPONSE * self.weight * max(excess, 0)
        return waves + self._mean_field.unresolved(level, 0)

    def known_ratio(self, level: tuple[int, ...], terms: int) -> float:
        return self._mean_field.known_ratio(level, 0)

    def cheap_end(self, terms: int) -> int:
        return 0

    def _useful_terms(self, level: int, least: int) -> int:
        """Returns the number of terms for a level, which is at least `least`.

        The terms end where the level stops resolving them, where they become too dear, or where the
        omitted variance is negligible, whichever comes first.
        """
        dim = self._mesh.dim
        nodes = self._hierarchy.expected_cells(level) * self._degree**dim / _CELLS_PER_NODE[dim]
        affordable = int(_FREE_TERMS + _TERMS_PER_NODE * nodes)
        resolved = self._waves.terms_up_to(self._resolved_wave_number(level), affordable)
        enough = _NEGLIGIBLE * self.element_error(level, resolved)
        choices = range(least, resolved)
        return least + bisect_left(choices, True, key=lambda s: self.omitted_variance(s) <= enough)

    def _resolved_wave_number(self, level: int) -> float:
        """Returns the wave number up to which even the largest cells of a level follow a wave."""
        return 2 * pi / (_NODES_PER_WAVELENGTH * self._node_spacing(level))

    def _node_spacing(self, level: int) -> float:
        """Returns the spacing of the nodes in a level's largest cells, in correlation lengths.

        Such a cell is taken as part of a square or cube that has the longest edge as its diagonal.
        """
        side = self._longest_edge / self._mesh.dim**0.5
        return float(side * self._hierarchy.shrink**level / self._degree)

    @cached_property
    def _longest_edge(self) -> float:
        """The length of the longest edge of level 0, in correlation lengths."""
        vertices = self._waves.box.coordinates(self._mesh.points)[self._mesh.cells]
        return float(edge_lengths(vertices).max())

    @cached_property
    def _shortest_edge(self) -> float:
        """The length of the shortest edge of level 0, in the unit of the mesh."""
        return float(edge_lengths(self._mesh.points[self._mesh.cells]).min())
