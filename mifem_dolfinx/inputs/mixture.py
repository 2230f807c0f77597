"""What is known in advance about the bias of all inputs, from what is known of each.

A field that is not A itself counts with its *gain*: about the largest relative change of the
equation's data per unit of its series. The gains only weigh the fields against each other, and set
the floor under the bias. The responses that the samples show come on top, as for a single field.
"""

from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np

from mifem_dolfinx.inputs.extremes import Ranges, gain_in_coefficient, typical_logarithm
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.inputs.order import Growth, Order
from mifem_dolfinx.inputs.outlook import ModeOutlook
from mifem_dolfinx.inputs.resolution import WaveResolution
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.problem.coefficient import OWN
from mifem_dolfinx.support.arrays import quotient

# Round r takes a sum of stated modes to where it omits the effect 1e-3 · 2^(−1.5 r), which falls a
# little faster than the error of linear elements. It has 8 · 2^(r/4) to 32 · 2^(r/2) terms.
_FIRST_EFFECT, _EFFECT_RATE = 1e-3, 1.5
_FEWEST_TERMS, _MOST_TERMS = 8, 32
_LARGEST_RESPONSE = 0.5  # turns an effect into the variance of log A that could cause it

type OutlookOf = Callable[..., ModeOutlook]
"""Builds the outlook of an expansion, and takes the keywords `homogenises` and `gain`."""


class Mixture:
    """The `Outlook` of all inputs, and their `Diagonal` if any of them is a field of waves.

    It also sets the order of their terms, with a head that is not yet sorted.
    """

    def __init__(
        self,
        inputs: Inputs,
        in_data: Collection[str],
        hierarchy: Hierarchy,
        degree: int,
        homogenises: bool,
        outlook_of: OutlookOf,
    ) -> None:
        """The inputs `in_data` occur elsewhere than in A. Those that occur nowhere get no terms."""
        self._inputs, used = inputs, inputs.in_coefficient | set(in_data)
        self.modes: dict[str, ModeOutlook] = {}
        """The outlook of each field that is used."""
        self.waves: dict[str, WaveResolution] = {}
        ranges = Ranges(inputs)
        for name, field in ((n, f) for n, f in inputs.fields.items() if n in used):
            gain = _gain(name, inputs, ranges, name in in_data)
            bulk = homogenises and name not in in_data
            self.modes[name] = outlook = outlook_of(field, homogenises=bulk, gain=gain)
            if field.waves:
                resolution = WaveResolution(field.waves, hierarchy, degree, outlook, field.kriging)
                self.waves[name] = resolution
        self._outlooks: dict[str, ModeOutlook | WaveResolution] = {**self.modes, **self.waves}
        # The parts of A's expressions that depend on the position alone may jump or vary too.
        self._fixed = [outlook_of(typical_logarithm(inputs, ranges))] if inputs.regions else []
        responses = {waves.bulk_response for waves in self.waves.values()}
        self.bulk_response = responses.pop() if len(responses) == 1 else None

        fields = (inputs.fields[name].waves for name in self.waves)
        errors = (field.accuracy * field.covariance.variance for field in fields if field)
        self.accuracy = sum(w.weight * e for w, e in zip(self.waves.values(), errors, strict=True))
        """The relative error of a quantity that comes from the error of the waves' covariances."""

        self._numbers = [name for name in inputs.numbers if name in used]
        lengths = [inputs.fields[name].length for name in self.modes]
        self._length = None if None in lengths else len(self._numbers) + sum(filter(None, lengths))
        self._growths: dict[str, Growth] = {name: self._growth(name) for name in self.modes}
        self.arrange(inputs.leading(used))

    def arrange(self, head: Sequence[str]) -> None:
        """Makes this the head of the order of the terms."""
        self._inputs.order = Order(head, self._growths, self._length)

    # The outlook

    def omitted(self, terms: int) -> float:
        """Returns the effect of all later terms. That of a number is not known, and counts as 1."""
        numbers = sum(self._inputs.count(name, terms) == 0 for name in self._numbers)
        return numbers + sum(part.omitted(count) for part, count in self._parts(terms))

    def unresolved(self, level: tuple[int, ...], terms: int) -> float:
        """Returns the sum over the fields, in which the effect of switches counts once."""
        parts, switches = self._parts(terms), self.switch_effect(level[0])
        return sum(part.unresolved(level, n) for part, n in parts) - (len(parts) - 1) * switches

    def known_ratio(self, level: tuple[int, ...], terms: int) -> float:
        return max(part.known_ratio(level, count) for part, count in self._parts(terms))

    def cheap_end(self, terms: int) -> int:
        """Returns the most terms, up to `terms`, after which the next is much dearer, or 0."""
        if self._inputs.is_plain:
            return self._outlooks[OWN].cheap_end(terms)
        counts = {name: self._inputs.count(name, terms) for name in self.modes}
        ends = {name: self.modes[name].cheap_end(count) for name, count in counts.items()}
        return min((self._inputs.order.covering({n: e}) for n, e in ends.items() if e), default=0)

    def switch_effect(self, level: int) -> float:
        """Returns the effect of a misplaced switch."""
        return self.modes[OWN].switch_effect(level)

    def cut_effect(self, level: int, terms: int) -> float:
        """Returns the effect of the jumps inside cells. The modes of a covariance have none."""
        fields = self._inputs.fields
        counts = {
            n: 0 if fields[n].covariance else self._inputs.count(n, terms) for n in self.modes
        }
        fixed = sum(part.cut_effect(level, 0) for part in self._fixed)
        return fixed + sum(self.modes[name].cut_effect(level, n) for name, n in counts.items())

    def _parts(self, terms: int) -> list[tuple[ModeOutlook | WaveResolution, int]]:
        """Returns each outlook with its share of so many terms."""
        shares = [(part, self._inputs.count(name, terms)) for name, part in self._outlooks.items()]
        return [*shares, *((part, 0) for part in self._fixed)]

    # The diagonal

    def terms(self, level: int) -> int:
        """Returns the first truncation in which every field has what a level resolves of it."""
        if self._inputs.is_plain:
            return self.waves[OWN].terms(level)
        counts = {name: growth(2 * level) for name, growth in self._stated_growths.items()}
        counts |= {name: waves.terms(level) for name, waves in self.waves.items()}
        return max(self._inputs.order.covering(counts), self.terms(level - 1) + 1 if level else 0)

    def terms_below(self, share: float) -> int:
        """Returns the terms for a coarse space that has this share of the unknowns of level 0."""
        counts = {name: waves.terms_below(share) for name, waves in self.waves.items()}
        return counts[OWN] if self._inputs.is_plain else self._inputs.order.covering(counts)

    def omitted_variance(self, terms: int) -> float:
        return sum(self._omitted_variances(terms).values())

    def element_error(self, level: int, terms: int) -> float:
        return sum(
            waves.weight * waves.element_error(level, self._inputs.count(name, terms))
            for name, waves in self.waves.items()
        )

    def unmeasured_variance(self, level: int) -> float:
        """Returns the part of a level's omitted variance that may act unlike the terms it has.

        Beside that of each field of waves, it is all that is omitted of stated modes, and whatever
        makes the omitted waves another mixture of the fields than the last ones were.
        """
        if self._inputs.is_plain:
            return self.waves[OWN].unmeasured_variance(level)
        terms = self.terms(level)
        now = self._omitted_variances(terms)
        before = self._omitted_variances(self.terms(level - 1) if level else 0)
        omitted = np.array(list(now.values()))
        added = np.array(list(before.values())) - omitted
        unlike = (omitted - omitted.sum() * quotient(added, added.sum(), 0)).clip(0)
        own = [waves.weight * waves.unmeasured_variance(level) for waves in self.waves.values()]
        stated = sum(
            self.modes[name].omitted(self._inputs.count(name, terms)) / _LARGEST_RESPONSE
            for name in self._stated_growths
        )
        return stated + float(np.minimum(np.maximum(own, unlike), omitted).sum())

    def _omitted_variances(self, terms: int) -> dict[str, float]:
        return {
            name: waves.weight * waves.omitted_variance(self._inputs.count(name, terms))
            for name, waves in self.waves.items()
        }

    # The rounds of the order

    @property
    def _stated_growths(self) -> Mapping[str, Growth]:
        return {name: growth for name, growth in self._growths.items() if name not in self.waves}

    def _growth(self, name: str) -> Growth:
        if waves := self.waves.get(name):
            return lambda number: waves.terms_at(number / 2)
        return partial(_stated_terms, self._inputs.fields[name], self.modes[name])


def _stated_terms(field: Expansion, outlook: ModeOutlook, number: int) -> int:
    """Returns the terms that a field other than waves has after the round with this number."""
    goal = _FIRST_EFFECT * 2 ** (-_EFFECT_RATE * number)
    fewest = int(_FEWEST_TERMS * 2 ** (number / 4))
    choices = range(fewest, int(_MOST_TERMS * 2 ** (number / 2)))
    if field.length is not None and field.length <= fewest:
        return field.length
    terms = fewest + bisect_left(choices, True, key=lambda s: outlook.omitted(s) <= goal)
    return terms if field.length is None else min(terms, field.length)


def _gain(name: str, inputs: Inputs, ranges: Ranges, in_data: bool) -> float | None:
    """Returns the gain of a field, or None if it is A itself.

    Nothing tells the scale of a load or of a threshold, so there one standard deviation of the
    field counts as a relative change of 1.
    """
    if name == OWN and not inputs.regions:
        return None
    natural = 1.0 if inputs.fields[name].exponential else 1 / (ranges.deviation(name) or 1)
    gain = gain_in_coefficient(name, inputs, ranges) if name in inputs.in_coefficient else 0
    return max(gain, natural) if in_data or gain == 0 else gain
