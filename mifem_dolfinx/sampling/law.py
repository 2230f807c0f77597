"""The law of one quantity, as the recorded samples of a telescoping sum give it.

Each solve of a difference adds its values with its sign, so the law is a signed measure. Its
distribution function has the right expectation, and need not be monotone.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np

from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.model import Level
from mifem_dolfinx.sampling.tally import Block
from mifem_dolfinx.support.arrays import Floats

# So many samples of a solve, and this share of them, make an atom if they agree to this share of
# their size. A continuous law has no such run of values.
_LEAST_TIES, _LEAST_TIED_SHARE, _TIED = 3, 1e-3, 1e-11
_GRID = np.linspace(-2, 2, 41)  # in widths: where a smoothed distribution function is inverted


def below(z: Floats) -> Floats:
    """Returns a step from 1 at z = −1 to 0 at z = 1, which smooths to fourth order."""
    values, inside = (z < 0).astype(float), np.abs(z) < 1
    z = z[inside]
    values[inside] = 0.5 - z * (45 - z * z * (50 - 21 * z * z)) / 32
    return values


def indicator(values: Floats, threshold: float, width: float) -> Floats:
    """Returns 1 where the values are at most a threshold, smoothed over `width` on either side."""
    return below((values - threshold) / width) if width else (values <= threshold).astype(float)


class Law:
    """The samples of one quantity on all differences of a run.

    Unless there are atoms, each solve is shifted so that all have about the same mean. The shifts
    cancel in the sum, and the differences are left with the change in the shape of the law.
    """

    def __init__(
        self,
        blocks: Mapping[Difference, Block],
        summed: Iterable[Difference],
        centre: float | None,
    ) -> None:
        """Layout: values (sample or its partner, solve, point). Weights count from the `centre`."""
        self.blocks, self._summed, self.centre = blocks, list(summed), centre
        offsets = self._offsets()
        self.mean = sum(s.sign * offsets[s[1:]] for d in self._summed for s in d.solves)
        self.offsets = {
            d: np.array([offsets[solve[1:]] - self.mean for solve in d.solves])[:, None]
            for d in blocks
        }
        """By how much the mean of each solve of a difference exceeds that of the sum."""
        self.atoms = np.unique(np.concatenate([self._atoms(d, 0) for d in self._summed]))

    def shifts(self, difference: Difference) -> Floats:
        """Returns what is subtracted from the values of each solve, as (solve, 1)."""
        return 0 * self.offsets[difference] if len(self.atoms) else self.offsets[difference]

    def shifted(self, difference: Difference) -> Floats:
        """Returns the values of a difference, less their `shifts`."""
        return self.blocks[difference].values - self.shifts(difference)

    def variance(self) -> float:
        """Returns the same sum of differences of the variances of the solves."""
        total, at_the_centre = 0.0, 0 if self.centre is None else (self.centre - self.mean) ** 2
        for difference in self._summed:
            values, weights = self.blocks[difference]
            squares = (values - self.mean - self.offsets[difference]) ** 2 - at_the_centre
            means = np.mean(squares * (1 if weights is None else weights), axis=(0, 2))
            total += float(np.dot([solve.sign for solve in difference.solves], means))
        return total + at_the_centre

    def reaches(self, low: float, high: float) -> bool:
        """Tells whether there are samples both above `low` and at most at `high`."""
        values = self._measure[0]
        return bool(values[-1] > low and values[0] <= high)

    @property
    def largest_weight(self) -> float:
        """The largest weight of a sample, and at least 1."""
        weights = (block.weights for block in self.blocks.values())
        return max([1.0, *(float(own.max()) for own in weights if own is not None)])

    def expected(self, function: Callable[[Floats], Floats], low: float, high: float) -> float:
        """Returns the mean of a function that vanishes outside an interval."""
        values, masses, _ = self._measure
        part = slice(*np.searchsorted(values, [low, high]))
        return float(function(values[part]) @ masses[part])

    def probability(self, threshold: float, width: float) -> float:
        """Returns the mean of the `indicator`."""
        values, _, cumulative = self._measure
        low, high = threshold - width, threshold + width
        if width == 0:
            return float(cumulative[np.searchsorted(values, threshold, side="right")])
        inside = self.expected(lambda x: indicator(x, threshold, width), low, high)
        return float(cumulative[np.searchsorted(values, low)]) + inside

    def monotone_probability(self, threshold: float) -> float:
        """Returns the increasing rearrangement of the distribution function at a threshold."""
        places, levels = self._rearranged
        return float(np.r_[0, levels, 1][np.searchsorted(places, threshold, side="right")])

    def quantile(self, probability: float, width: float = 0.0) -> float:
        """Returns the inverse of the rearranged distribution function, smoothed over a width."""
        places, levels = self._rearranged
        rough = float(places[np.searchsorted(levels, probability)])
        if width == 0:  # the sums of the rearrangement must not move it off an atom
            near = np.abs(self.atoms - rough) <= _TIED * np.abs(places[[0, -1]]).max()
            return float(self.atoms[near][0]) if near.any() else rough
        grid = rough + width * _GRID
        smooth = np.sort([self.probability(x, width) for x in grid])
        return float(np.interp(probability, smooth, grid))

    @cached_property
    def fixed_atoms(self) -> dict[float, float]:
        """The mass of each atom that the last step of the sum has left in its place."""
        last = max(self._summed, key=lambda difference: difference.index)
        solves = [self._atoms(last, number) for number in range(len(last.solves))]
        fixed = [
            x for x in solves[0] if all(np.isclose(x, other, _TIED, 0).any() for other in solves)
        ]
        reach = {x: _TIED * abs(x) + np.finfo(float).tiny for x in fixed}
        return {x: self.expected(np.ones_like, x - r, x + r) for x, r in reach.items()}

    def _atoms(self, difference: Difference, solve: int) -> Floats:
        """Returns the values that many samples of one solve have."""
        values = np.sort(self.blocks[difference].values[0, solve])
        gap = min(max(_LEAST_TIES, int(_LEAST_TIED_SHARE * len(values))), len(values)) - 1
        if gap == 0 and difference.terms:
            return np.empty(0)
        first, last = values[: len(values) - gap], values[gap:]
        return np.unique(first[last - first <= _TIED * np.abs(first)].astype(float))

    def _offsets(self) -> dict[tuple[Level, int], float]:
        """Returns about the mean of each solve, from its samples' distance to a solve before it."""
        known: dict[tuple[Level, int], float] = {}
        others = (d for d in self.blocks if d not in self._summed)
        for difference in [
            *sorted(self._summed, key=lambda d: d.index),
            *sorted(others, key=lambda d: d.index),
        ]:
            values, weights = self.blocks[difference]
            centre = self.centre or 0
            means = centre + np.mean(
                (values - centre) * (1 if weights is None else weights), (0, 2)
            )
            keys = [solve[1:] for solve in difference.solves]
            error = next(
                (m - known[key] for key, m in zip(keys, means, strict=True) if key in known), 0
            )
            known = dict(zip(keys, (means - error).tolist(), strict=True)) | known
        return known

    @cached_property
    def _measure(self) -> tuple[Floats, Floats, Floats]:
        """The sorted values, their signed masses, and the sums of the masses before each."""
        values, masses = [], []
        for difference in self._summed:
            shifted, weights = self.shifted(difference), self.blocks[difference].weights
            signs = np.array([solve.sign for solve in difference.solves])[:, None]
            each = signs * (1 if weights is None else weights) / shifted[:, 0].size
            values.append(shifted.ravel())
            masses.append(np.broadcast_to(each, shifted.shape).ravel())
        if self.centre is not None:  # the weights add up to 1 only in the mean
            values.append(np.array([self.centre]))
            masses.append(np.array([1 - sum(part.sum() for part in masses)]))
        joined = np.concatenate(values)
        order = np.argsort(joined)
        mass = np.concatenate(masses)[order]
        return joined[order], mass, np.append(0, np.cumsum(mass))

    @cached_property
    def _rearranged(self) -> tuple[Floats, Floats]:
        """The ends and the heights of the distribution function's steps, once they are sorted.

        A few samples of a fine difference make tall and narrow spikes, which then move little.
        """
        values, _, cumulative = self._measure
        (steps,) = np.nonzero(np.diff(values) > 0)
        heights = cumulative[steps + 1]
        order = np.argsort(heights)
        places = values[0] + np.append(0, np.cumsum(np.diff(values)[steps][order]))
        return places, heights[order].clip(0, 1)
