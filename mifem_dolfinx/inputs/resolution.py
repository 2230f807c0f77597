"""Which waves each level resolves, and what the spectrum says about the error that is left.

To second order in the field, each wave changes the mean of a quantity by its variance times a
response. The error of a level is then the response to the waves that it omits, plus the error of
the elements on those that it has, plus their error on the mean coefficient. The spectrum gives the
size of each term up to a factor, which the estimator measures.
"""

from functools import cached_property
from math import pi

import numpy as np

from mifem_dolfinx.arrays import Floats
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
# The factors of the terms as they are expected before any is measured, relative to the quantity.
# Layers have the largest response, 1/2. That of the elements was measured on flow through a box.
_RESPONSE, _STIFFNESS, _MEAN_FIELD = 0.25, 0.1, 0.25


class WaveResolution:
    """The `Diagonal` of a field of waves, and its `Outlook` for index sets that are given."""

    def __init__(
        self, waves: Waves, hierarchy: Hierarchy, degree: int, mean_field: ModeOutlook
    ) -> None:
        """The `mean_field` outlook knows what the cells miss of φ₀, and the largest response."""
        self._waves, self._hierarchy, self._degree = waves, hierarchy, degree
        self._mean_field, self._mesh = mean_field, hierarchy.mesh(0)
        self._terms: list[int] = []

    def terms(self, level: int) -> int:
        dim, per_vector = self._mesh.dim, 2 ** len(self._waves.axes)
        while (next_level := len(self._terms)) <= level:
            cells_per_node = 2 if dim == 2 else 6
            nodes = self._hierarchy.expected_cells(next_level) * self._degree**dim / cells_per_node
            most = int(_FREE_TERMS + _TERMS_PER_NODE * nodes)
            resolved = self._waves.terms_up_to(self.resolved(next_level), most)
            self._terms.append(max(resolved, per_vector + max(self._terms, default=0)))
        return self._terms[level]

    def resolved(self, level: int) -> float:
        """Returns the wave number up to which even the largest cells of a level follow a wave."""
        spacing = self._spacing * self._hierarchy.shrink**level / self._degree
        return 2 * pi / (_NODES_PER_WAVELENGTH * spacing)

    def error_terms(self, level: int) -> Floats:
        terms = self.terms(level)
        mean_field = (self._hierarchy.shrink**level) ** min(2 * self._degree, 4)
        return np.array(
            [
                _RESPONSE * self._waves.omitted_variance(terms),
                _STIFFNESS * self._element_error(level, terms),
                _MEAN_FIELD * mean_field * (self._relative_spacing / self._degree) ** 2,
            ]
        )

    def is_asymptotic(self, level: int) -> bool:
        """The response changes where the waves become shorter than a strip or a gap is wide.

        The shortest edge of level 0 stands for the narrowest of those, and the first wave that
        fits across it has twice its length.
        """
        wave_number = self._waves.cutoff(self.terms(level))
        wavelength = 2 * pi / wave_number * np.min(self._waves.covariance.length)
        return bool(wavelength <= 2 * self._shortest_edge)

    def omitted(self, terms: int) -> float:
        return self._mean_field.response * self._waves.omitted_variance(terms)

    def unresolved(self, level: tuple[int, ...], terms: int) -> float:
        """What already falls like the error of the elements is left to the differences."""
        excess = self._element_error(level[0], terms)
        if level[0] > 0:
            ratio = self._hierarchy.shrink ** (2 * self._degree)
            excess = (excess - ratio * self._element_error(level[0] - 1, terms)) / (1 - ratio)
        return _RESPONSE * max(excess, 0) + self._mean_field.unresolved(level, 0)

    def known_ratio(self, level: tuple[int, ...], terms: int) -> float:
        return self._mean_field.known_ratio(level, 0)

    def cheap_end(self, terms: int) -> int:
        return 0

    def _element_error(self, level: int, terms: int) -> float:
        """Returns Σ variance · (kh)^2p over the waves, where none counts for more than once."""
        lengths, variances = self._waves.plain_waves(terms)
        shares = np.minimum(lengths / self.resolved(level), 1) ** (2 * self._degree)
        return float(variances @ shares)

    @cached_property
    def _spacing(self) -> float:
        """The side of the square or cube whose diagonal is the longest edge, in lengths."""
        vertices = self._waves.box.coordinates(self._mesh.points)[self._mesh.cells]
        return float(edge_lengths(vertices).max()) / self._mesh.dim**0.5

    @cached_property
    def _relative_spacing(self) -> float:
        """The longest edge of level 0, as a share of the domain's diameter."""
        return float(self._mesh.cell_diameters.max()) / self._mesh.diameter

    @cached_property
    def _shortest_edge(self) -> float:
        return float(edge_lengths(self._mesh.points[self._mesh.cells]).min())
