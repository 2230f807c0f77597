"""Plans one round: more samples here or a larger index set there, by error removed per work."""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.differences import Difference, Index
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.sobol import MOST_SAMPLES
from mifem_dolfinx.support.arrays import Floats, quotient

_REMAINDER = 0.35  # of an arm's bias, once its first index has joined the set
_NEXT_LAYER = 10  # the index behind a new one is so many times less profitable


class Refinement(NamedTuple):
    """A difference that may get more samples, and its parts of the error that they would lower."""

    difference: Difference
    variance: Floats
    doubt: Floats
    """Bias that rests on its mean, where that may be noise."""


class Growth(NamedTuple):
    """An index that may join the set, the firm bias of the arms that it starts, and its work."""

    start: Index
    bias: Floats
    cost: float


class Allowance(NamedTuple):
    """Modelled seconds for a round. Its first step may take `most`, and all together `usual`."""

    usual: float = inf
    most: float = inf
    ranks: int = 1
    growth_factor: float = 1
    """By so much the work model underrates a new level, beside a sample."""


class Round(NamedTuple):
    counts: dict[Difference, int]
    indices: list[Index]
    cost: float


def plan_round(
    sampling: Sampling,
    summary: Summary,
    refinements: Sequence[Refinement],
    growths: Sequence[Growth],
    target: Floats,
    allowance: Allowance,
    fits: Callable[[list[Index]], bool],
) -> Round:
    """Takes the most profitable step until the predicted error meets `target`.

    In the limit of small steps this is the optimal allocation, M ∝ √(V / cost) for random points.
    It also balances bias against sampling error, with no fixed split between them.
    """
    samples = _Samples(sampling, summary, refinements)
    firm_bias = summary.bias - samples.doubts.sum(axis=0)
    growth_gains = (1 - _REMAINDER) * np.reshape([g.bias for g in growths], (-1, len(target)))
    growth_costs = allowance.growth_factor * np.array([growth.cost for growth in growths])
    added: list[Index] = []
    spent = least_profit = 0.0

    while (excess := np.maximum(firm_bias + samples.error() - target, 0)).any():
        weights = quotient(np.sign(excess), np.maximum(target, excess / 8), 0)
        # What overshoots the target is no gain, but a bias above it has to go in any case.
        useful = np.where(firm_bias > target, inf, excess)
        gains = np.vstack([np.minimum(samples.gains(), excess), np.minimum(growth_gains, useful)])
        costs = np.concatenate([samples.costs() / allowance.ranks, growth_costs])
        profits = np.where(spent + costs <= allowance.most, gains @ weights / costs, 0)
        best = int(profits.argmax())
        if profits[best] <= least_profit or (spent and spent + costs[best] > allowance.usual):
            break
        if (number := best - len(refinements)) < 0:
            samples.step(best)
        elif fits([*added, growths[number].start]):
            added.append(growths[number].start)
            firm_bias -= growth_gains[number]
            growth_gains[number] = 0
            # Beyond this point the layer behind it, which is not measured yet, may be better.
            least_profit = max(least_profit, profits[best] / _NEXT_LAYER)
        else:
            break
        spent += costs[best]
    counts = {r.difference: int(n) for r, n in zip(refinements, samples.counts, strict=True)}
    return Round(counts, added, spent)


class _Samples:
    """Planned sample counts, with the variances and doubts that they are predicted to leave."""

    def __init__(
        self, sampling: Sampling, summary: Summary, refinements: Sequence[Refinement]
    ) -> None:
        differences, variances, doubts = zip(*refinements, strict=True)
        self.counts = np.array([sampling.count(difference) for difference in differences], float)
        self.doubts, self._variances = np.array(doubts), np.array(variances)
        self._replicates = sampling.sampler.replicates
        self._costs = np.array([sampling.cost(difference) for difference in differences])
        self._rates = np.array([self._rate(sampling, difference) for difference in differences])
        self._quantile = quotient(summary.noise.half_width, np.sqrt(summary.noise.variance), 0)

    def error(self) -> Floats:
        return self._quantile * np.sqrt(self._variances.sum(axis=0)) + self.doubts.sum(axis=0)

    def gains(self) -> Floats:
        """By how much the next step of each difference alone would lower the error."""
        total, factors = self._variances.sum(axis=0), self._factors()
        spreads = np.sqrt(np.maximum(total - self._variances * (1 - factors), 0))
        return self._quantile * (np.sqrt(total) - spreads) + self.doubts * (1 - np.sqrt(factors))

    def costs(self) -> Floats:
        steps = self._next() - self.counts
        return np.where(steps > 0, steps * self._costs, inf)

    def step(self, number: int) -> None:
        factor = self._factors()[number]
        self._variances[number] *= factor
        self.doubts[number] *= np.sqrt(factor)
        self.counts[number] = self._next()[number]

    def _next(self) -> Floats:
        """Nets are balanced at powers of two. Random points can go in smaller steps."""
        if self._replicates > 1:
            return np.minimum(2 * self.counts, MOST_SAMPLES)
        return 4 * np.ceil(self.counts * 1.2 / 4)

    def _factors(self) -> Floats:
        rates = np.where(self.counts[:, None] >= self._replicates, self._rates, 1)
        return (self.counts / self._next())[:, None] ** rates

    def _rate(self, sampling: Sampling, difference: Difference) -> Floats:
        """p in variance ∝ count^(−p), from how far the replicates have beaten random points."""
        tally = sampling.tallies[difference]
        points = tally.count / self._replicates
        if self._replicates == 1 or points < 4:
            return np.full_like(tally.mean, 1 if self._replicates == 1 else 1.5)
        random, found = tally.samples.variance / tally.count, tally.noise.variance
        return 1 + np.log(np.maximum(quotient(random, found, 1), 1)) / np.log(points)
