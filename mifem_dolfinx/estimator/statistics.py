"""Standard deviations, quantiles and exceedance probabilities, with errors like those of a mean.

Each is the mean of a function of the recorded values, to first order. So the tallies of such
functions go through the same search as those of the quantities, and get the same rules.

A quantile or a probability has two kinds of function. Its value and its noise come from an
indicator, which is smoothed as far as that lowers the error. Its bias comes from a wide ramp, whose
differences tell how far each step moves the law sideways near that place, and are seldom zero.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from math import inf
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mifem_dolfinx.estimator.allocation import convergence_rate
from mifem_dolfinx.estimator.assessment import Assessment
from mifem_dolfinx.estimator.goal import Outcome
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.derived import Derived
from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.draw import tally_of
from mifem_dolfinx.sampling.law import Law, indicator
from mifem_dolfinx.sampling.noise import Noise
from mifem_dolfinx.sampling.requests import Target
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.tally import Block, Tally
from mifem_dolfinx.support.arrays import Floats, quotient

# The ramp reaches as far as so many standard deviations would for a normal law. An indicator is
# smoothed over one of these shares of that reach.
_REACH, _WIDTHS = 0.75, (1 / 2, 1 / 5, 1 / 15, 0)
_LEAST_HITS = 8  # samples of a difference on the ramp: with fewer, the quantity itself stands in
_MOST_RATIO = 16  # of the place to the mean, by which that stand-in is scaled
# The ramp averages the shift over a wide range, so this share of a correction counts as bias.
_UNSURE_SHARE, _UNSURE_OF_A_STAND_IN = 0.25, 0.5
# A probability that no sample has reached is given up at 1e-3 of this, or after so many seconds.
_PROBABILITY_SCALE, _PATIENCE = 1e-2, 30
_AT_ONCE = 1 << 14  # samples, so that the temporaries stay in cache
_PICTURED = ndtr(np.linspace(-3, 3, 25))  # probabilities at which the distribution is reported

type Judge = Callable[[Sampling], Assessment]
"""Returns the assessment of one index set for the tallies of a sampling."""

type Function = Callable[[Floats, Difference | None], Floats]
"""Takes some values of a difference as (copy, solve, point), or the centre with no difference."""


@dataclass(frozen=True)
class Statistics(Summary):
    """The estimates of all targets: the means, followed by the statistics."""

    values: Floats = field(kw_only=True)
    scales: Floats = field(kw_only=True)
    of_means: Summary = field(kw_only=True)

    @property
    def mean(self) -> Floats:
        return self.values

    @property
    def scale(self) -> Floats:
        return self.scales


class _Estimate(NamedTuple):
    """One statistic, and the columns of the two assessments from which its errors are scaled."""

    value: float
    half_width: float
    bias: float
    smoothing: float
    """The further bias of the smoothing, which more samples lower since they allow less of it."""
    scale: float
    column: int


def with_statistics(sampling: Sampling, judge: Judge) -> Assessment:
    """Returns the assessment of the means and of the statistics. Only the root can call it."""
    means = judge(sampling)
    if not sampling.statistics:
        return means
    laws = laws_of(sampling, means.summary)
    summary, accuracy = means.summary, sampling.model.accuracy * means.summary.scale
    parts = [
        _Deviation(laws[t.quantity], accuracy[t.quantity], summary.noise.half_width[t.quantity])
        if t.kind == "std"
        else _Tail(laws[t.quantity], t, sampling.modelled_seconds())
        for t in sampling.statistics
    ]
    origins = [target.quantity for target in sampling.statistics]
    pairs = zip(origins, parts, strict=True)
    of_noise = _view(sampling, laws, [(n, f) for n, part in pairs for f in part.for_noise()], False)
    of_bias = _view(
        sampling, laws, list(zip(origins, (p.for_bias for p in parts), strict=True)), True
    )
    noisy, biased = judge(of_noise), judge(of_bias)
    widths, first, estimates = noisy.summary.noise.half_width, 0, []
    corrections = np.broadcast_to(biased.summary.extrapolated, len(parts))
    for number, part in enumerate(parts):
        own = widths[first : first + len(part.for_noise())]
        found = part.estimate(own, corrections[number], biased.summary.bias[number])
        estimates.append(found._replace(column=first + found.column))
        first += len(own)
    joined = _joined(means, noisy, biased, _ordered(estimates, sampling.statistics))
    columns, replicates = [estimate.column for estimate in estimates], sampling.sampler.replicates
    rates = {
        d: np.append(
            convergence_rate(sampling.tallies[d], replicates),
            convergence_rate(of_noise.tallies[d], replicates)[columns],
        )
        for d in joined.uncertain_biases
    }
    return joined._replace(rates=rates)


def laws_of(sampling: Sampling, summary: Summary) -> dict[int, Law]:
    """Returns the law of each quantity that has statistics."""
    whole = {
        d: Block(
            np.concatenate([block.values for block in blocks], axis=-1),
            None if blocks[0].weights is None else np.concatenate([b.weights for b in blocks]),
        )
        for d, blocks in sampling.blocks.items()
    }
    stretch, laws = sampling.sampler.stretch, {}
    for n in dict.fromkeys(target.quantity for target in sampling.statistics):
        blocks = {d: Block(values[:, :, n], weights) for d, (values, weights) in whole.items()}
        laws[n] = Law(blocks, summary.tallies, float(stretch.centre[n]) if stretch else None)
    return laws


def with_distributions(sampling: Sampling, outcome: Outcome, judge: Judge) -> Outcome:
    """Adds points of the distribution functions, each as the rows value, probability and error."""
    if not isinstance(outcome.summary, Statistics):
        return outcome
    summary = outcome.summary.of_means
    laws, found = laws_of(sampling, summary), {}
    added = np.broadcast_to(summary.extrapolated, len(summary.bias))
    for n, law in laws.items():
        places = np.array([law.quantile(p) for p in _PICTURED])
        width = 0 if len(law.atoms) else float(np.diff(places).min())
        places = np.unique(places)
        functions = [(n, partial(_indicator, law, x, width)) for x in places]
        # The first samples tell the noise. Later ones lower it at least as independent ones would.
        first = judge(view := _view(sampling, laws, functions, False, _AT_ONCE))
        shares = {d: view.tallies[d].count / own.count for d, own in sampling.tallies.items()}
        variances = [shares[d] * part for d, part in first.variances.items()]
        noise = first.summary.noise._replace(variance=np.sum(variances, axis=0)).half_width
        heights = np.sort([law.probability(x, width) for x in places]).clip(0, 1)
        shifts = [_shifted_by(law, x, np.nan_to_num(summary.bias[n])) for x in places]
        found[n] = np.array([places + added[n], heights, np.nan_to_num(noise) + shifts])
    return outcome._replace(distributions=found)


def _view(
    sampling: Sampling,
    laws: dict[int, Law],
    functions: Sequence[tuple[int, Function]],
    smooth: bool,
    most: float = inf,
) -> Sampling:
    """Returns the sampling with functions of its quantities in their place, up to `most` samples."""
    view, model = copy(sampling), Derived(sampling.model, [number for number, _ in functions])
    view.model, model.continuous = model, model.continuous and smooth
    if not smooth:  # an indicator is flat wherever anything is random
        model.flat[:] = model.length != 0
    if sampling.error_of_level_0:
        view.error_of_level_0 = model.errors(sampling.error_of_level_0)
    centre = None
    if sampling.sampler.stretch:
        stretch = sampling.sampler.stretch
        centre = np.array(
            [f(stretch.centre[n, None, None, None], None).item() for n, f in functions]
        )
        beyond = stretch.beyond_reach[[number for number, _ in functions]]
        view.sampler = replace(sampling.sampler, stretch=stretch._replace(beyond_reach=beyond))

    def tally(difference: Difference, first: int) -> Tally:
        part = np.s_[..., first : first + _AT_ONCE]
        values = [f(laws[n].blocks[difference].values[part], difference) for n, f in functions]
        weights = laws[functions[0][0]].blocks[difference].weights
        block = Block(np.stack(values, axis=2), None if weights is None else weights[part])
        return tally_of(difference, block, centre, first, view.sampler.replicates, model.continuous)

    view.tallies = {
        d: reduce(add, (tally(d, first) for first in range(0, int(min(own.count, most)), _AT_ONCE)))
        for d, own in sampling.tallies.items()
    }
    return view


class _Deviation:
    """The standard deviation σ, as the mean of σ/2 + (G − E[G])² / 2σ."""

    def __init__(self, law: Law, accuracy: float, mean_half_width: float) -> None:
        self._law, self._accuracy, self._mean_half_width = law, accuracy, mean_half_width
        self._variance = law.variance()
        first = law.blocks[min(law.blocks, key=lambda d: (d.terms == 0, d.index))].values
        self._sigma = max(self._variance, float(np.var(first)) / 4) ** 0.5

    def for_noise(self) -> list[Function]:
        return [self.for_bias]

    def for_bias(self, values: Floats, difference: Difference | None) -> Floats:
        if self._sigma <= self._accuracy or (difference and difference.terms == 0):
            return np.full_like(values, self._sigma)
        centred = values - self._law.mean - (self._law.offsets[difference] if difference else 0)
        return (self._sigma + centred**2 / self._sigma) / 2

    def estimate(self, half_widths: Floats, correction: float, bias: float) -> _Estimate:
        sigma, (half_width,) = self._sigma, half_widths
        if sigma <= self._accuracy:  # Values that no sample has had would show in the mean's bar.
            unseen = np.sqrt(self._mean_half_width * (abs(self._law.mean) or 1))
            unseen = unseen if self._mean_half_width > self._accuracy else 0
            return _Estimate(sigma, unseen, self._accuracy, 0, abs(self._law.mean), 0)
        variance = max(self._variance + 2 * sigma * correction, 0)
        change = 2 * sigma * (half_width + np.nan_to_num(bias))
        lower, value, upper = np.sqrt(np.maximum(variance + change * np.array([-1, 0, 1]), 0))
        factor = 2 * sigma * max(value - lower, upper - value) / (change or 1)
        return _Estimate(value, factor * half_width, factor * bias, 0, sigma, 0)


class _Tail:
    """A quantile or an exceedance probability, either of which is about one place in the law."""

    def __init__(self, law: Law, target: Target, work: float) -> None:
        self._law, self._target, self._work = law, target, work
        p = self._place = target.argument
        if target.kind == "quantile":
            self._place = law.quantile(p)
        else:
            p = law.monotone_probability(self._place)
        low, high = (law.quantile(ndtr(ndtri(p) + z)) for z in (-_REACH, _REACH))
        self._reach = reach = (high - low) / 2
        gap = np.abs(law.atoms - self._place).min(initial=np.inf)
        self._widths = [w * reach for w in _WIDTHS if w == 0 or 0 < 4 * w * reach < gap]
        ends = self._place - reach, self._place + reach
        self._density = law.expected(self._slope, *ends) if reach else 0
        self._stand_ins = {
            d
            for d in law.blocks
            if not self._density > 0
            or np.sum(np.abs(law.shifted(d)[0, 0] - self._place) < reach) < _LEAST_HITS
        }

    def for_noise(self) -> list[Function]:
        return [partial(_indicator, self._law, self._place, width) for width in self._widths]

    def for_bias(self, values: Floats, difference: Difference | None) -> Floats:
        """Returns a function whose differences are shifts of the law, and whose mean is the place.

        The first difference is a value and no shift. It keeps the quantity's own spread.
        """
        law, place = self._law, self._place
        if difference is None or difference.terms == 0:
            return values
        if len(difference.solves) == 1 or max(difference.index) <= 0:
            return values + place - law.mean
        if difference in self._stand_ins:
            return values * np.clip(abs(place) / (abs(law.mean) or np.inf), 1, _MOST_RATIO)
        z = ((values - law.shifts(difference) - place) / self._reach).clip(-1, 1)
        return z * (15 - z * z * (10 - 3 * z * z)) / (16 * self._density) + law.shifts(difference)

    def _slope(self, values: Floats) -> Floats:
        """Returns the derivative of the ramp, whose integral is 1."""
        return 15 / 16 * (1 - ((values - self._place) / self._reach) ** 2) ** 2 / self._reach

    def estimate(self, half_widths: Floats, correction: float, bias: float) -> _Estimate:
        """Returns the statistic with the smoothing that leaves the least error."""
        law, place = self._law, self._place
        changes = [
            abs(law.probability(place, w) - law.probability(place, 2 * w)) for w in self._widths
        ]
        best = int(np.nan_to_num(half_widths + changes).argmin())
        width, noise, smoothing = self._widths[best], half_widths[best], changes[best]
        last = max(d.index for d in law.blocks)
        unsure = any(d.index == last for d in self._stand_ins)
        bias += abs(correction) * (_UNSURE_OF_A_STAND_IN if unsure else _UNSURE_SHARE)
        if len(self._widths) < len(_WIDTHS):  # an atom nearby may move unlike the rest of the law
            correction, bias = 0, bias + abs(correction)
        found = self._quantile if self._target.kind == "quantile" else self._exceedance
        value, spread, bias, scale = found(width, noise + smoothing, correction, bias)
        share = smoothing / (noise + smoothing or 1)
        return _Estimate(value, (1 - share) * spread, bias, share * spread, scale, best)

    def _quantile(
        self, width: float, error: float, correction: float, bias: float
    ) -> tuple[float, float, float, float]:
        """Returns the value, the sampling error, the bias and the scale, by inverting the band."""
        law, p = self._law, self._target.argument
        value, scale = law.quantile(p, width), max(abs(self._place), self._reach)
        if np.isnan(error):
            return value, error, bias, scale
        spread = max(value - law.quantile(p - error, width), law.quantile(p + error, width) - value)
        if min(p, 1 - p) <= error and self._reach:  # it may lie beyond all samples
            spread = max(spread, abs(value - law.mean), self._reach) * error / min(p, 1 - p)
        if value in law.fixed_atoms and spread == 0 and len(law.blocks) > 1 and self._reach:
            bias = 0 * bias
        return value + correction, spread, bias, scale

    def _exceedance(
        self, width: float, error: float, correction: float, bias: float
    ) -> tuple[float, float, float, float]:
        """Returns the same for the probability, whose bias is what a shift of the law changes."""
        law, place = self._law, self._place - correction
        value = float(np.clip(1 - law.probability(place, width), 0, 1))
        if not law.reaches(place - width, place + width):  # the rule of three, for weighted samples
            value, error = round(value), error * law.largest_weight
        scale = _PROBABILITY_SCALE if self._work < _PATIENCE else np.inf
        return value, error, _shifted_by(law, place, bias, width), scale


def _indicator(
    law: Law, place: float, width: float, values: Floats, difference: Difference | None
) -> Floats:
    return 1 - indicator(values - (law.shifts(difference) if difference else 0), place, width)


def _shifted_by(law: Law, place: float, shift: float, width: float = 0) -> float:
    """Returns by how much a probability may change if all but the fixed atoms move by `shift`."""
    if np.isnan(shift):
        return shift
    places = place + shift * np.array([-1, 0, 1])
    changes = np.diff([law.monotone_probability(x) for x in places])
    for atom, mass in law.fixed_atoms.items():
        changes -= mass * ((places[:-1] < atom) & (atom <= places[1:]))
    smooth = np.abs(np.diff([law.probability(x, width) for x in places])) if width else 0
    return float(np.max(np.maximum(changes, smooth)))


def _ordered(estimates: list[_Estimate], targets: Sequence[Target]) -> list[_Estimate]:
    """Makes the quantiles of each quantity rise, and its exceedance probabilities fall.

    Sorting cannot take values further from the true ones, which are in order, than the worst was.
    """
    found = list(estimates)
    for key in {target[:2] for target in targets if target.kind != "std"}:
        own = sorted((n for n, t in enumerate(targets) if t[:2] == key), key=lambda n: targets[n])
        values = sorted((estimates[n].value for n in own), reverse=key[1] == "exceedance")
        for number, value in zip(own, values, strict=True):
            moved = abs(value - estimates[number].value)
            found[number] = estimates[number]._replace(
                value=value, smoothing=estimates[number].smoothing + moved
            )
    return found


def _joined(
    means: Assessment, noisy: Assessment, biased: Assessment, estimates: Iterable[_Estimate]
) -> Assessment:
    """Appends the statistics to the means, with the parts of their errors in their own units."""
    values, half_widths, biases, smoothing, scales, columns = map(
        np.array, zip(*estimates, strict=True)
    )
    noise = Noise(*(part[columns] for part in noisy.summary.noise))
    unknown = np.isnan(half_widths)
    squares = quotient(np.nan_to_num(half_widths), noise.half_width, 0) ** 2
    factors = quotient(np.nan_to_num(biases), biased.summary.bias, 0)
    total = sum(variance[columns] for variance in noisy.variances.values()) + 0 * values
    # Where the column has no noise of its own, the first difference stands for all of it.
    unexplained = np.where(noise.half_width > 0, 0, np.nan_to_num(half_widths / 1.96) ** 2)
    first, zero = min(means.summary.tallies, key=lambda d: d.index), np.zeros(len(values))
    variances, uncertain = {}, {}
    for d in {**means.variances, **means.uncertain_biases}:
        own = noisy.variances[d][columns] if d in noisy.variances else zero
        of_means = np.zeros(len(means.rounding))
        variances[d] = np.append(
            means.variances.get(d, of_means), squares * own + (d == first) * unexplained
        )
        reducible = factors * biased.uncertain_biases.get(d, zero) + smoothing * quotient(
            own, total, 0
        )
        uncertain[d] = np.append(means.uncertain_biases.get(d, of_means), reducible)
    noise = Noise(
        np.where(unknown, np.nan, squares * noise.variance + unexplained),
        np.where(unexplained > 0, 1e6, noise.freedom),
        noise.skewness,
    )
    before = means.summary
    summary = Statistics(
        before.tallies,
        Noise(*(np.append(a, b) for a, b in zip(before.noise, noise, strict=True))),
        np.append(before.bias, biases + smoothing),
        np.append(before.truncation_bias, factors * biased.summary.truncation_bias),
        values=np.append(before.mean, values),
        scales=np.append(before.scale, scales),
        of_means=before,
    )
    further = {growth.start: growth.bias for growth in biased.growths}
    growths = [
        g._replace(bias=np.append(g.bias, factors * further[g.start])) for g in means.growths
    ]
    blocked, rounding = (
        np.append(means.blocked, factors * biased.blocked),
        np.append(means.rounding, factors * biased.rounding),
    )
    return Assessment(means.indices, summary, variances, uncertain, growths, blocked, rounding)
