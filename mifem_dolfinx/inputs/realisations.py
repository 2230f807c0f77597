"""A few samples of the coefficient, as functions that can be evaluated anywhere."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.joint import Drawn, Inputs, cells_of
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.inputs.waves import Waves
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.problem.coefficient import OWN
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.support.arrays import Floats

_AT_ONCE = 1 << 15  # points, so that the temporaries stay in cache
_TABLED_WAVES = 16

type WaveSum = Callable[[Waves, Floats, Places], Floats]
"""Sums many waves by a transform. Layout: (sample, term) → (sample, place)."""


@dataclass(frozen=True)
class Realisations:
    """Some samples of the inputs. Their factors have the layout (sample, term)."""

    inputs: Inputs
    drawn: Drawn
    transform: WaveSum | None = None
    """What sums the waves, where they are too many for a table."""

    @staticmethod
    def of(inputs: Inputs, factors: Floats, transform: WaveSum | None = None) -> "Realisations":
        """Returns the samples that have these factors of all inputs."""
        return Realisations(inputs, inputs.split(factors), transform)

    def __len__(self) -> int:
        return len(self.drawn[OWN])

    @property
    def has_many_waves(self) -> bool:
        """Tells whether A has more waves than a table should hold."""
        return any(field.waves and terms > _TABLED_WAVES for field, terms in self._fields)

    def without_waves(self) -> "Realisations":
        """Returns the same samples with each field of waves at its mean."""
        cut = {name: self.drawn[name][:, :0] for name, f in self.inputs.fields.items() if f.waves}
        return replace(self, drawn=self.drawn | cut)

    @property
    def varies(self) -> bool:
        """Tells whether A may vary inside a cell."""
        stated = any(value.varies for value in self._values)
        return stated or any(field.varies(terms) for field, terms in self._fields)

    @property
    def may_jump(self) -> bool:
        """Tells whether A may jump inside a cell."""
        modes = (field.may_jump(j) for field, terms in self._fields for j in range(terms + 1))
        return any(value.may_jump for value in self._values) or any(modes)

    @property
    def may_have_small_features(self) -> bool:
        """Tells whether A may have a feature much smaller than the domain."""
        stated = any(value.varies for value in self._values)
        return stated or any(field.may_have_small_features(terms) for field, terms in self._fields)

    def series(self, places: Places) -> Floats:
        """Returns A before its transform, as (sample, component, cell, point)."""
        sums, own = self._series(OWN, places), self.inputs.own
        for region in self.inputs.regions:
            if len(chosen := cells_of(region, places.cells)):
                part, value = places.part(chosen), region.value
                named = {name: self.named(name, part) for name in value.inputs}
                for sample, out in enumerate(sums):
                    values = value.at_inputs(part, {n: v[sample] for n, v in named.items()})
                    out[:, chosen] += own.components(value.key, values)
        return sums

    def sums(self, cells: Cells, barycentric: Floats) -> Floats:
        """Returns the `series` at the same barycentric points of each cell."""
        if self.transform and self.has_many_waves:
            return self.series(cells.at(barycentric))
        step = max(_AT_ONCE // len(barycentric), 1)
        parts = (cells[first : first + step] for first in range(0, len(cells), step))
        return np.concatenate([self.series(part.at(barycentric)) for part in parts], 2)

    def named(self, name: str, places: Places) -> Floats:
        """Returns the values of a named input, as (sample, cell, point)."""
        if name in self.inputs.numbers:
            return self.drawn[name][..., None]
        sums = self._series(name, places)[:, 0]
        return np.exp(sums) if self.inputs.fields[name].exponential else sums

    def _series(self, name: str, places: Places) -> Floats:
        field, factors = self.inputs.fields[name], self.drawn[name]
        if not (self.transform and field.waves and factors.shape[1] > _TABLED_WAVES):
            return field.series(factors, places)
        sums = field.series(factors[:1, :0], places).repeat(len(factors), axis=0)
        waves = self.transform(field.waves, factors, places).reshape(-1, 1, *places.shape)
        sums[:, tensors.component_numbers(field.order).diagonal()] += waves
        return sums

    @property
    def _fields(self) -> list[tuple[Expansion, int]]:
        """The fields on which A depends, each with its number of terms."""
        fields = self.inputs.fields.items()
        used = self.inputs.in_coefficient
        return [(field, self.drawn[name].shape[1]) for name, field in fields if name in used]

    @property
    def _values(self) -> list[UserField]:
        return [region.value for region in self.inputs.regions]
