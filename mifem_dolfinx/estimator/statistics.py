"""Standard deviations, quantiles and exceedance probabilities, with errors like those of a mean.

Each is the mean of a function of the recorded values, to first order. So the tallies of such
functions go through the same search as those of the quantities, and get the same rules.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from math import inf
from operator import add

import numpy as np
from scipy.special import ndtr

from mifem_dolfinx.estimator.allocation import convergence_rate
from mifem_dolfinx.estimator.assessment import Assessment
from mifem_dolfinx.estimator.functionals import (
    Deviation,
    Estimate,
    Function,
    Threshold,
    exceeds,
    shifted_by,
)
from mifem_dolfinx.estimator.goal import Outcome
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.derived import Derived
from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.draw import tally_of
from mifem_dolfinx.sampling.law import Law
from mifem_dolfinx.sampling.noise import Noise
from mifem_dolfinx.sampling.requests import Target
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.tally import Block, Tally
from mifem_dolfinx.support.arrays import Floats, quotient

_AT_ONCE = 1 << 14  # samples, so that the temporaries stay in cache
_PICTURED = ndtr(np.linspace(-3, 3, 25))  # probabilities at which the distribution is reported

type Judge = Callable[[Sampling], Assessment]
"""Returns the assessment of one index set for the tallies of a sampling."""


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


def with_statistics(sampling: Sampling, judge: Judge) -> Assessment:
    """Returns the assessment of the means and of the statistics. Only the root can call it."""
    means = judge(sampling)
    if not sampling.statistics:
        return means
    laws = laws_of(sampling, means.summary)
    summary, accuracy = means.summary, sampling.model.accuracy * means.summary.scale
    parts = [
        Deviation(laws[t.quantity], accuracy[t.quantity], summary.noise.half_width[t.quantity])
        if t.kind == "std"
        else Threshold(laws[t.quantity], t, sampling.modelled_seconds())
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
        functions = [(n, partial(exceeds, law, x, width)) for x in places]
        # The first samples tell the noise. Later ones lower it at least as independent ones would.
        first = judge(view := _view(sampling, laws, functions, False, _AT_ONCE))
        shares = {d: view.tallies[d].count / own.count for d, own in sampling.tallies.items()}
        variances = [shares[d] * part for d, part in first.variances.items()]
        noise = first.summary.noise._replace(variance=np.sum(variances, axis=0)).half_width
        heights = np.sort([law.probability(x, width) for x in places]).clip(0, 1)
        shifts = [shifted_by(law, x, np.nan_to_num(summary.bias[n])) for x in places]
        found[n] = np.array([places + added[n], heights, np.nan_to_num(noise) + shifts])
    return outcome._replace(distributions=found)


def _view(
    sampling: Sampling,
    laws: dict[int, Law],
    functions: Sequence[tuple[int, Function]],
    smooth: bool,
    most: float = inf,
) -> Sampling:
    """Returns up to `most` samples of each difference, with functions as their quantities."""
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


def _ordered(estimates: list[Estimate], targets: Sequence[Target]) -> list[Estimate]:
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
    means: Assessment, noisy: Assessment, biased: Assessment, estimates: Iterable[Estimate]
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
