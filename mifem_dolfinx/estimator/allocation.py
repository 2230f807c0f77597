"""Plans one round: more samples here or a larger index set there, by error removed per work."""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.differences import Difference, Index
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.support.arrays import Floats, quotient

_REMAINDER = 0.35  # of a tail's bias, once its first index has joined the set
_NEXT_LAYER = 10  # the index behind a new one is so many times less profitable
# A quantity counts with the inverse of its target, so that all approach theirs together. But a
# target of zero, as under a budget, must not take all the work: it counts as its excess over this.
_LARGEST_EXCESS = 8
_ROOM = 0.2  # of the target: no round lowers the sampling error further to make up for the bias
_RANDOM_STEP, _RANDOM_MULTIPLE = 1.2, 4  # random points grow by this factor, to a multiple of this
_FITTED_FROM, _USUAL_RATE = 4, 1.5  # with fewer points in a replicate, a net is given this rate


class Refinement(NamedTuple):
    """A difference that may get more samples, and its parts of the error that they would lower."""

    difference: Difference
    variance: Floats
    """Its part in the variance of the estimate."""
    uncertain_bias: Floats
    """The bias that rests on its mean, and may be noise."""
    rate: Floats | None = None
    """Its `convergence_rate`, if its tally does not tell."""


class Growth(NamedTuple):
    """An index that may join the set, the significant bias of its tails, and its work."""

    start: Index
    bias: Floats
    cost: float


class Allowance(NamedTuple):
    """The modelled seconds that a round may take."""

    usual: float = inf
    """The limit for all its steps together."""
    most: float = inf
    """The limit for a single step, which may exceed the other."""
    ranks: int = 1
    """The number of ranks that share its samples."""
    growth_factor: float = 1
    """The factor by which the work model underrates a new level, beside a sample."""
    afterwards: Callable[[Index], float] = lambda index: 0.0
    """Returns the work that a new index adds to the end of the run, as for finer fields."""


class Round(NamedTuple):
    """The sample counts to reach, the indices to add, and the modelled seconds of both."""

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
    samples = _PlannedSamples(sampling, summary, refinements)
    significant_bias = summary.bias - samples.uncertain_biases.sum(axis=0)
    growth_gains = (1 - _REMAINDER) * np.reshape([g.bias for g in growths], (-1, len(target)))
    growth_costs = [
        allowance.growth_factor * g.cost + allowance.afterwards(g.start) for g in growths
    ]
    added: list[Index] = []
    spent = least_profit = 0.0

    while (excess := np.maximum(significant_bias + samples.error() - target, 0)).any():
        weights = quotient(np.sign(excess), np.maximum(target, excess / _LARGEST_EXCESS), 0)
        # What overshoots the target is no gain, but a bias above it has to go in any case.
        useful = np.where(significant_bias > target, inf, excess)
        wanted = excess
        if allowance.most == inf:  # the bias will go, and samples need only leave room for its rest
            wanted = np.minimum(excess, np.maximum(samples.error() - _ROOM * target, 0))
        gains = np.vstack([np.minimum(samples.gains(), wanted), np.minimum(growth_gains, useful)])
        costs = np.concatenate([samples.costs() / allowance.ranks, growth_costs])
        profits = np.where(spent + costs <= allowance.most, gains @ weights / costs, 0)
        best = int(profits.argmax())
        if profits[best] <= least_profit or (spent and spent + costs[best] > allowance.usual):
            break
        number = best - len(refinements)
        if number < 0:
            samples.step(best)
        elif fits([*added, growths[number].start]):
            added.append(growths[number].start)
            significant_bias -= growth_gains[number]
            growth_gains[number] = 0
            # Beyond this point the layer behind it, which is not measured yet, may be better.
            least_profit = max(least_profit, profits[best] / _NEXT_LAYER)
        else:
            break
        spent += costs[best]
    counts = {r.difference: int(n) for r, n in zip(refinements, samples.counts, strict=True)}
    return Round(counts, added, spent)


class _PlannedSamples:
    """Sample counts, with the variances and biases that they are predicted to leave."""

    def __init__(
        self, sampling: Sampling, summary: Summary, refinements: Sequence[Refinement]
    ) -> None:
        differences, variances, uncertain_biases, _ = zip(*refinements, strict=True)
        self.counts = np.array([sampling.count(difference) for difference in differences], float)
        self.uncertain_biases, self._variances = np.array(uncertain_biases), np.array(variances)
        self._replicates = sampling.sampler.replicates
        self._most_samples = sampling.sampler.most_samples
        self._costs = np.array([sampling.work.cost(difference) for difference in differences])
        own = (convergence_rate(sampling.tallies[d], self._replicates) for d in differences)
        pairs = zip(refinements, own, strict=True)
        self._rates = np.array([rate if r.rate is None else r.rate for r, rate in pairs])
        self._quantile = quotient(summary.noise.half_width, np.sqrt(summary.noise.variance), 0)

    def error(self) -> Floats:
        """Returns the part of the error that more samples could remove."""
        return self._quantile * np.sqrt(self._variances.sum(axis=0)) + self.uncertain_biases.sum(
            axis=0
        )

    def gains(self) -> Floats:
        """Returns by how much the next step of each difference alone would lower the error."""
        total, factors = self._variances.sum(axis=0), self._factors()
        spreads = np.sqrt(np.maximum(total - self._variances * (1 - factors), 0))
        return self._quantile * (np.sqrt(total) - spreads) + self.uncertain_biases * (
            1 - np.sqrt(factors)
        )

    def costs(self) -> Floats:
        """Returns the seconds of each difference's next step, or infinity if it has none."""
        steps = self._next() - self.counts
        return np.where(steps > 0, steps * self._costs, inf)

    def step(self, number: int) -> None:
        """Takes the next step of one difference."""
        factor = self._factors()[number]
        self._variances[number] *= factor
        self.uncertain_biases[number] *= np.sqrt(factor)
        self.counts[number] = self._next()[number]

    def _next(self) -> Floats:
        """Returns the counts after the next step. Nets are balanced only at powers of two."""
        if self._replicates > 1:
            return np.minimum(2 * self.counts, self._most_samples)
        grown = _RANDOM_MULTIPLE * np.ceil(self.counts * _RANDOM_STEP / _RANDOM_MULTIPLE)
        return np.minimum(grown, self._most_samples)

    def _factors(self) -> Floats:
        """Returns the factor by which the next step shrinks each variance."""
        rates = np.where(self.counts[:, None] >= self._replicates, self._rates, 1)
        return (self.counts / self._next())[:, None] ** rates


def convergence_rate(tally: Tally, replicates: int) -> Floats:
    """Returns p in variance ∝ count^(−p), from how far the replicates beat random points."""
    points = tally.count / replicates
    if replicates == 1 or points < _FITTED_FROM:
        return np.full_like(tally.mean, 1 if replicates == 1 else _USUAL_RATE)
    random, found = tally.samples.variance / tally.count, tally.noise.variance
    return 1 + np.log(np.maximum(quotient(random, found, 1), 1)) / np.log(points)
