"""The bias half of the error bar: what the differences outside an index set add up to.

From each index on the edge of the set, a line of omitted differences runs outwards in each
direction. That line is a *tail*. The bias is the sum over all tails, and a tail's sum is the
largest of several *forecasts*:

- geometric series from the last few differences, with a fitted ratio;
- what the model's outlook knows and no difference can show;
- what its error indicator measures, which also replaces the series on adapted levels;
- for a tail of levels that follows the elements' rate, the error left by Richardson extrapolation.

docs/method.md has the formulas. Each rule is a constant or a function here, and
`tests/estimator/test_bias_rules.py` has for each the case that fails without it.
"""

from collections.abc import Iterator, Mapping
from math import inf
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.sampling.differences import Index, Terms, shifted
from mifem_dolfinx.sampling.model import ExtendedModel, LevelStep, MeshError, Model, Outlook
from mifem_dolfinx.sampling.tally import Measured
from mifem_dolfinx.support.arrays import Floats, quotient

SAFETY = 1.5
"""The factor on every forecast, since the ratios of real differences drift as the mesh shrinks."""

# A ratio is fitted to so many of the last steps, and a series starts from so many of the last
# differences. One difference can vanish by chance, and two levels in a row can be the same mesh.
_STEPS = 3
# One step can be a coincidence. Until there are two, the error is taken to fall like h at best.
_UNCONFIRMED_RATIO = 0.5
_SLOWEST_RATIO = 0.95  # differences that do not fall yet give a large bias, and not a negative one
# No step counts as more than this factor up, or this factor below the best ratio. Else the steps
# to and from a difference that vanishes by chance would decide the fit.
_LARGEST_LEAP = 8
_BEST_TRUNCATION_RATIO = 0.25  # without an outlook: four times the terms gain no more than this
# The last truncations measure the response to the omitted terms only if they add this share of
# their effect. Else the factor on the measurement is so large that it magnifies noise alone.
_LEAST_ADDED_SHARE = 100
_DEFECTS = 2  # a series starts from each of them, since one may vanish by chance
_EXTRAPOLATED_FROM = 3  # the first level with so many defects: level 0 is a value, not a difference
_SLOW_ORDER = 1 / 3  # of the elements' order: a singularity this slow can hide behind a clean rate
_LEAST_BIAS = 0.01  # of what extrapolation adds, since even two defects can both be small by chance

# The error of the pilot samples is scaled to the size of the mean, but by no more than these
# factors: the quantity may vanish in the pilots or in the mean, while its error does not.
_PILOT_FACTORS = (1 / 4, 16)
# The indicator contradicts an extrapolation if it is larger by this factor, and by more than its
# own error, which is this share of the bound.
_DISAGREEMENT, _INDICATOR_ERROR = 2, 0.2
_CALIBRATING_STEPS = 2  # One difference may vanish by chance, and an older one is out of date.
_LEAST_FALL = (
    0.1  # of the bound: a step that does not lower it gives a large bias, and no negative one
)
_LEAST_UNCANCELLED = 0.2  # of the bound: cancellation on one adapted level says little of the next
_LEAST_REMAINDER = 0.1  # of what is added on adapted levels, since both estimates may err alike
# One degree more removes only a part of the error at a singularity: half at a re-entrant corner,
# and a tenth at that of a checkerboard. With no finer level to tell which, it counts so many times.
_SINGULAR_FACTOR = 6
# At the strongest singularities, a unit of the bound stands for more error as the cells shrink.
_STUCK_FACTOR = 2

type Grid = Mapping[Index, Measured]
"""The tallies on a downward-closed set of indices."""


class Forecast(NamedTuple):
    """One estimate of the absolute sum over a tail, for each quantity."""

    source: Index
    """The index at which more samples would make it surer."""
    bias: Floats
    significant: Floats
    """The part of `bias` that exceeds the sampling noise, and that only a larger set can remove."""


class Tail(NamedTuple):
    """The omitted differences beyond the index `last` of the set, in one direction."""

    last: Index
    direction: int
    forecasts: list[Forecast]
    weight: Floats | float = 0.0
    """So many times the last difference is added to the estimate. The forecasts are of the rest."""

    @property
    def bias(self) -> Floats:
        """The largest forecast."""
        return np.array([forecast.bias for forecast in self.forecasts]).max(axis=0)

    @property
    def significant(self) -> Floats:
        """The part of `bias` that exceeds the sampling noise."""
        return np.array([forecast.significant for forecast in self.forecasts]).max(axis=0)

    def uncertain_parts(self) -> Iterator[tuple[Index, Floats]]:
        """Yields the part of `bias` that more samples at each index may show to be noise."""
        uncertain = self.bias - self.significant
        largest = np.argmax([forecast.bias for forecast in self.forecasts], axis=0)
        for number, forecast in enumerate(self.forecasts):
            yield forecast.source, np.where(largest == number, uncertain, 0)

    def with_forecast(self, bias: Floats) -> "Tail":
        """Returns the tail with a further forecast, which owes nothing to noise."""
        return self._replace(forecasts=[*self.forecasts, Forecast(self.last, bias, bias)])


def tails(
    grid: Grid, model: ExtendedModel, terms: Terms, extrapolate_from: float = inf
) -> list[Tail]:
    """Returns all tails of a grid, first those of the levels and then those of the truncations.

    Tails that start after the level `extrapolate_from`, or a later one, may be extrapolated.
    """
    *finest, last = max(grid)
    outlook = model.outlook
    known_ratio = outlook.known_ratio(tuple(finest), terms(last)) if outlook else 0
    levels: list[Tail] = []
    alone = model.step_to(0) if finest == [0] and model.judges_level_0 else None
    if alone:
        levels = list(_tails_of_level_0(grid, alone.after, outlook, terms))
    for direction in range(model.directions if model.refinable and not alone else 0):
        for tail in _geometric_tails(grid, direction, model.best_ratio, known_ratio):
            extrapolate = tail.last[0] >= extrapolate_from
            levels.append(_tail_of_levels(tail, grid, model, terms, extrapolate, known_ratio))
    if outlook is None:
        truncations = list(_geometric_tails(grid, model.directions, _BEST_TRUNCATION_RATIO))
    else:
        truncations = list(_tails_of_omitted_modes(grid, model.directions, outlook, terms))
    return levels + [tail for tail in truncations if terms(tail.last[-1]) != model.length]


def _tail_of_levels(
    tail: Tail,
    grid: Grid,
    model: ExtendedModel,
    terms: Terms,
    extrapolate: bool,
    known_ratio: float,
) -> Tail:
    """Joins a tail's geometric series with all else that is known of the mesh error."""
    level, q = tail.last[0], model.best_ratio
    step = model.step_to(level) if tail.last[-1] == 0 else None
    if not model.is_adapted(level):
        tail = _with_hidden_slow_term(tail, grid, q)
        if extrapolate and _has_an_error_expansion(model, known_ratio):
            tail = _extrapolated(tail, grid, q, model.is_erratic())
    elif step:
        tail = _calibrated(tail, grid, model, extrapolate and model.continuous)
    if step:
        switches = _scale(grid) * model.switch_effect(level)
        return _checked(tail, grid, step.after).with_forecast(switches)
    if model.outlook:
        return tail.with_forecast(_scale(grid) * _unresolved_modes(tail.last, model.outlook, terms))
    return tail


def total_bias(missing: list[Tail], model: Model) -> tuple[Floats, Floats]:
    """Returns the sum over all tails, and the part of it that belongs to the truncation.

    Tails cross outside the set, so the sum counts most of what is missing more than once.
    """
    zero: Floats = np.zeros(len(model.quantities))
    truncations = [tail for tail in missing if tail.direction == model.directions]
    return sum((t.bias for t in missing), zero), sum((t.bias for t in truncations), zero)


def _last_indices(grid: Grid, direction: int) -> list[Index]:
    return [index for index in grid if shifted(index, direction, 1) not in grid]


# Geometric series


class Decay(NamedTuple):
    """The ratios of a difference to the one before it."""

    past: Floats
    """The ratio that was fitted inside the set."""
    onward: Floats
    """The ratio that is expected beyond it."""


def _geometric_tails(
    grid: Grid, direction: int, best: float, known_ratio: float = 0
) -> Iterator[Tail]:
    """Yields the tails in one direction, with a series from each of their last few differences.

    A `known_ratio` replaces the fit, for differences that are too erratic to be fitted.
    """
    decays = [_fitted_decay(grid, direction, best, cautious) for cautious in (True, False)]
    if known_ratio:
        decays = [Decay(*np.full((2, 1), known_ratio))] * 2
    first_ratio = _first_ratio(grid, direction)
    for index in _last_indices(grid, direction):
        forecasts = []
        for back in range(min(_STEPS, index[direction])):
            cautious, likely = (past**back * onward / (1 - onward) for past, onward in decays)
            forecast = _forecast(grid, shifted(index, direction, -back), cautious, likely)
            if forecast.significant.all():  # then only the ratio is unsure, and its last step most
                forecast = forecast._replace(source=index)
            forecasts.append(forecast)
        if not forecasts:  # the line has no difference in this direction yet
            factor = first_ratio / (1 - decays[1].onward)
            forecasts.append(_forecast(grid, index, factor, factor))
        yield Tail(index, direction, forecasts)


def _forecast(
    grid: Grid, source: Index, cautious: Floats | float, likely: Floats | float
) -> Forecast:
    """Returns a multiple of the mean at `source`. The `likely` one is the significant part."""
    tally = grid[source]
    size = SAFETY * np.abs(tally.mean)
    if _is_mere_noise(tally, source):
        size = np.zeros_like(size)
    significant = np.where(np.abs(tally.mean) > tally.half_width, size, 0)
    return Forecast(source, size * np.maximum(cautious, likely), significant * likely)


def _is_mere_noise(tally: Measured, index: Index) -> bool:
    """Tells whether a mean is a lone sample of new terms, which the sampling error covers."""
    return tally.count == 1 and index[-1] > 0


def _fitted_decay(grid: Grid, direction: int, best: float, cautious: bool) -> Decay:
    """Returns the geometric mean of the last ratios, but never a faster decay than `best`."""
    top = max(index[direction] for index in grid)
    steps = range(max(2, top - _STEPS + 1), top + 1)  # entry 0 is a value, not a difference
    past = np.full_like(next(iter(grid.values())).mean, best)
    measured = [_step_ratio(_pairs(grid, direction, step), best) for step in steps]
    ratios = np.array([likely for likely, _ in measured])
    if len(steps) > 1 and cautious:
        ratios[-1] = _no_faster_than_the_trend(ratios, largest=measured[-1][1])
    if steps:
        past = np.maximum(past, ratios.prod(axis=0) ** (1 / len(steps)))
    onward = past if len(steps) > 1 else np.maximum(past, _UNCONFIRMED_RATIO)
    if len(steps) == _STEPS:
        onward = np.maximum(onward, _continued_rise(ratios))
    return Decay(np.minimum(past, _SLOWEST_RATIO), np.minimum(onward, _SLOWEST_RATIO))


def _step_ratio(pairs: list[tuple[Measured, Measured]], best: float) -> tuple[Floats, Floats]:
    """Returns the likely ratio of the means in one step, and the largest that their noise allows.

    Where the noise leaves it open, the means are taken to decay like the samples, whose size is
    known much better.
    """
    before, after = np.sum([[_range_of_mean(tally) for tally in pair] for pair in pairs], axis=0)
    least, largest = _capped_ratio(after[0], before[2], 0), _capped_ratio(after[2], before[0], best)
    likely = np.clip(_capped_ratio(after[1], before[1], best), least, largest)
    return np.maximum(likely, best / _LARGEST_LEAP), largest


def _no_faster_than_the_trend(ratios: Floats, largest: Floats) -> Floats:
    """Returns the last ratio, raised to the trend of the earlier ones as far as its noise allows.

    The last step has the fewest samples, so a sudden speed-up there is likely to be chance.
    """
    trend = 2 * ratios[-2] - ratios[0]
    return np.maximum(ratios[-1], np.minimum(trend, largest))


def _continued_rise(ratios: Floats) -> Floats:
    """Returns the ratio two steps on where the ratios keep rising, and 0 elsewhere.

    Such a rise is a slower term coming through, as from a singularity.
    """
    rises = np.diff(ratios, axis=0)
    return np.where((rises > 0).all(axis=0), ratios[-1] + 2 * rises[-1], 0)


def _first_ratio(grid: Grid, direction: int) -> Floats:
    """Returns the size of a first difference relative to what it corrects, at its largest."""
    pairs = _pairs(grid, direction, 1)
    ratios = [_capped_ratio(after.size, before.size, 0) for before, after in pairs]
    return np.array(ratios).max(axis=0) if ratios else np.ones(1)


def _pairs(grid: Grid, direction: int, step: int) -> list[tuple[Measured, Measured]]:
    """Returns the tallies before and after one step, on each line in this direction."""
    return [(grid[shifted(i, direction, -1)], grid[i]) for i in grid if i[direction] == step]


def _range_of_mean(tally: Measured) -> Floats:
    """Returns the least that |mean| may be, the size of a sample, and the most that it may be."""
    mean = np.abs(tally.mean)
    width = tally.half_width if tally.count > 1 else mean
    return np.array([np.maximum(mean - width, 0), tally.size, mean + width])


def _capped_ratio(a: Floats, b: Floats, if_both_vanish: float) -> Floats:
    ratio = quotient(a, b, np.where(a > 0, _LARGEST_LEAP, if_both_vanish))
    return np.minimum(ratio, _LARGEST_LEAP)


# What the outlook knows


def _tails_of_omitted_modes(
    grid: Grid, direction: int, outlook: Outlook, terms: Terms
) -> Iterator[Tail]:
    """Yields the tails of the truncations, whose decay the outlook knows and a fit need not."""
    for index in _last_indices(grid, direction):
        expected = _expected_response(grid, index, outlook.omitted(terms(index[-1])))
        forecasts = [Forecast(index, expected, expected)]
        yield Tail(index, direction, forecasts + _measured_response(grid, index, outlook, terms))


def _expected_response(grid: Grid, last: Index, omitted: float) -> Floats:
    """Returns the omitted effect by the outlook alone, which covers modes that come late."""
    return SAFETY * omitted * grid[*last[:-1], 0].size


def _measured_response(grid: Grid, last: Index, outlook: Outlook, terms: Terms) -> list[Forecast]:
    """Returns the omitted effect, scaled by how the level responded to the last truncations.

    That covers a quantity that is more sensitive than the outlook assumes.
    """
    level, first = last[:-1], max(last[-1] - _STEPS, 0)
    omitted = outlook.omitted(terms(last[-1]))
    added = outlook.omitted(terms(first)) - omitted
    if not added > omitted / _LEAST_ADDED_SHARE:
        return []
    factor = omitted / added
    parts = [_forecast(grid, (*level, nu + 1), factor, factor) for nu in range(first, last[-1])]
    bias, significant = np.sum([(part.bias, part.significant) for part in parts], axis=0)
    noisiest = max(parts, key=lambda part: np.max(part.bias - part.significant))
    return [Forecast(noisiest.source, bias, significant)]


def _unresolved_modes(last: Index, outlook: Outlook, terms: Terms) -> float:
    """Returns the effect of modes that average out in the cells, and so leave no difference yet."""
    level, nu = last[:-1], last[-1]
    earlier = outlook.unresolved(level, terms(nu - 1)) if nu else 0
    return outlook.unresolved(level, terms(nu)) - earlier


def _scale(grid: Grid) -> Floats:
    """Returns the size of the quantities, to which relative effects refer."""
    return np.maximum(np.abs(_total(grid)), grid[min(grid)].size)


def _total(grid: Grid) -> Floats:
    return np.asarray(sum(tally.mean for tally in grid.values()))


# What the error indicator measures
#
# It is known for the first truncation, from a few pilot samples. Its *bound* adds up the absolute
# errors of the cells. On adapted levels the differences fall in step with it, and not with one h.


def _pilot_factor(grid: Grid, error: MeshError) -> Floats:
    """Returns the factor that takes an error of the pilot samples to one of the mean."""
    factor = quotient(np.abs(_total(grid)), error.size, 1).clip(*_PILOT_FACTORS)
    return np.where(error.size > 0, factor, _scale(grid))


def _checked(tail: Tail, grid: Grid, error: MeshError) -> Tail:
    """Follows the indicator where it finds a larger error than the differences suggest.

    An extrapolated tail claims a far smaller bias than the error, so there the indicator counts
    only if it contradicts the extrapolation. What no element resolves comes on top in any case.
    """
    factor = _pilot_factor(grid, error)
    measured = factor * np.abs(error.signed)
    expected = tail.weight * grid[tail.last].size + tail.bias
    agree = measured <= _DISAGREEMENT * expected + _INDICATOR_ERROR * factor * error.resolved
    larger = np.where((tail.weight != 0) & agree, 0, SAFETY * measured)
    # Where the two are alike, more samples may still allow an extrapolation.
    alike = SAFETY * measured <= _DISAGREEMENT * tail.bias
    share = np.where(alike, quotient(tail.significant, tail.bias, 1), 1)
    forecasts = [*tail.forecasts, Forecast(tail.last, larger, share * larger)]
    hidden = _unresolved_features(factor, error)
    forecasts = [Forecast(at, bias + hidden, sure + hidden) for at, bias, sure in forecasts]
    return tail._replace(forecasts=forecasts)


def _unresolved_features(factor: Floats, error: MeshError) -> Floats:
    """Returns the effect of what leaves no trace in any difference, such as a thin barrier."""
    return SAFETY * factor * error.unresolved


def bias_of_level_0(grid: Grid, error: MeshError) -> Floats:
    """Returns the bias of a level that has no finer one beside it, from the indicator alone.

    Nothing is taken to cancel. Where the pilot samples say nothing of the mean, all of it is open.
    """
    mean, most = np.abs(_total(grid)), _PILOT_FACTORS[1]
    resolved = np.maximum(error.resolved, np.abs(error.signed)) + _SINGULAR_FACTOR * error.singular
    bias = SAFETY * _pilot_factor(grid, error) * (resolved + error.unresolved)
    return np.where(mean > most * (error.size + error.bound), np.maximum(mean, bias), bias)


def _tails_of_level_0(
    grid: Grid, error: MeshError, outlook: Outlook | None, terms: Terms
) -> Iterator[Tail]:
    """Yields the tails of levels of a grid that has only level 0.

    Further terms have the relative error of the first, or what the outlook expects of their waves.
    """
    bias, scale = bias_of_level_0(grid, error), _scale(grid)
    yield Tail((0, 0), 0, []).with_forecast(bias)
    for index in sorted(grid)[1:]:
        relative = quotient(bias, scale, 1)
        tail = Tail(index, 0, [_forecast(grid, index, relative, relative)])
        yield tail.with_forecast(
            scale * (_unresolved_modes(index, outlook, terms) if outlook else 0)
        )


def _calibrated(tail: Tail, grid: Grid, model: ExtendedModel, extrapolate: bool) -> Tail:
    """Returns the tail of an adapted level, in place of the geometric one.

    Each of the last steps tells how much error a unit of the bound stands for. That is several
    units at a strong singularity, and a fraction of one where the cells' errors cancel. The last
    step's estimate is added to the mean where the indicator confirms it.
    """
    levels = range(tail.last[0], max(tail.last[0] - _CALIBRATING_STEPS, 0), -1)
    steps: dict[Index, LevelStep] = {(k, 0): step for k in levels if (step := model.step_to(k))}
    left = steps[tail.last].after
    weights = {at: quotient(left.bound - left.stuck, _fall(step), 0) for at, step in steps.items()}
    forecasts = [_forecast(grid, at, weight, weight) for at, weight in weights.items()]
    if not model.continuous:  # the indicator does not know the error of a threshold
        forecasts += tail.forecasts
    factor = _pilot_factor(grid, left)
    tail = Tail(tail.last, 0, forecasts).with_forecast(_LEAST_UNCANCELLED * factor * left.resolved)
    if not extrapolate or len(weights) < _CALIBRATING_STEPS:
        return tail
    weight, last = weights[tail.last], grid[tail.last]
    added, noise = weight * last.mean, _noise_of_what_is_added(weight, last.half_width)
    gap = _gap_to_the_indicator(added, factor, left)
    least = _LEAST_REMAINDER * np.maximum(factor * left.resolved, np.abs(added))
    least = np.maximum(least, factor * _cross_term(left))
    bias = least + SAFETY * _with_standard_error(gap, noise) + noise
    significant = least + SAFETY * np.maximum(gap - noise, 0)
    remainder = Tail(tail.last, 0, [Forecast(tail.last, bias, significant)])
    return _either(tail, remainder, _leaves_less_bias(remainder, tail), significant, weight)


def _gap_to_the_indicator(added: Floats, factor: Floats, left: MeshError) -> Floats:
    """Returns how far the last step's estimate of the tail is from the indicator's own."""
    return np.abs(added - factor * left.signed)


def _cross_term(error: MeshError) -> Floats:
    """Returns by how much both estimates may be too small while a feature is half resolved."""
    return np.sqrt(error.resolved * error.unresolved)


def _fall(step: LevelStep) -> Floats:
    """Returns by how much a step has lowered the bound, which may also have risen."""
    return np.maximum(step.before.bound - step.after.bound, _LEAST_FALL * step.after.bound)


def stuck_bias(grid: Grid, model: ExtendedModel) -> Floats | float:
    """Returns the error that is left at a singularity whose cells cannot be made smaller.

    The indicator sees a small part of it, and the steps that it has dominated tell which.
    """
    line = [index for index in grid if len(index) == 2 and index[0] > 0 and index[1] == 0]
    steps = {index: step for index in line if (step := model.step_to(index[0]))}
    if not steps:
        return 0.0
    units = [quotient(np.abs(grid[at].mean), _fall(step), 0) for at, step in steps.items()]
    return np.asarray(
        SAFETY * _STUCK_FACTOR * np.max(units, axis=0) * steps[max(steps)].after.stuck
    )


# Richardson extrapolation
#
# If each difference is q times the one before, those after D(L) add up to D(L) · q / (1 − q). From
# level to level the extrapolated sum then changes by the *defect* (D(ℓ) − q D(ℓ−1)) / (1 − q), and
# its bias is what the defects beyond L add up to.


class _Line(NamedTuple):
    """The last three differences before a tail and their two defects, from the last backwards."""

    indices: list[Index]
    means: Floats
    half_widths: Floats
    defects: Floats
    defect_half_widths: Floats

    @staticmethod
    def before(tail: Tail, grid: Grid, q: float) -> "_Line":
        indices = [shifted(tail.last, tail.direction, -back) for back in range(3)]
        means = np.array([grid[index].mean for index in indices])
        widths = np.array([grid[index].half_width for index in indices])
        defects = (means[:-1] - q * means[1:]) / (1 - q)
        return _Line(
            indices, means, widths, defects, np.hypot(widths[:-1], q * widths[1:]) / (1 - q)
        )


def _has_an_error_expansion(model: Model, known_ratio: float) -> bool:
    """Tells whether the error can be a series in one h. Jumps and thresholds make it erratic."""
    return model.directions == 1 and model.continuous and not known_ratio


def _extrapolated(tail: Tail, grid: Grid, q: float, erratic: np.ndarray) -> Tail:
    """Returns the tail, extrapolated for those quantities for which that leaves less bias."""
    if tail.last[tail.direction] < _EXTRAPOLATED_FROM:
        return tail
    line = _Line.before(tail, grid, q)
    remainder = tail._replace(forecasts=list(_forecasts_from_defects(line, q)))
    clear = _clear_of_noise(line) & ~erratic
    chosen = clear.all(axis=0) & _leaves_less_bias(remainder, tail)
    # Where only noise stands in the way, more samples are worth a try before a finer level.
    attainable = np.where(clear[1:].all(axis=0), remainder.significant, np.inf)
    return _either(tail, remainder, chosen, attainable, q / (1 - q))


def _either(
    tail: Tail, remainder: Tail, chosen: np.ndarray, attainable: Floats, weight: Floats | float
) -> Tail:
    """Returns the `remainder` with its `weight` for the `chosen` quantities, and else the tail.

    No more than `attainable` counts as significant, which more samples could bring the bias to.
    """
    forecasts = [
        Forecast(source, np.where(used, bias, 0), np.where(used, np.minimum(sure, attainable), 0))
        for used, version in ((~chosen, tail), (chosen, remainder))
        for source, bias, sure in version.forecasts
    ]
    return tail._replace(forecasts=forecasts, weight=np.where(chosen, weight, 0))


def _leaves_less_bias(remainder: Tail, tail: Tail) -> np.ndarray:
    """Tells whether to extrapolate. Differences that fall faster than q have large defects."""
    return remainder.bias < tail.bias


def _clear_of_noise(line: _Line) -> np.ndarray:
    """Tells for each difference whether its sign is known. Else its rate cannot be checked."""
    return np.abs(line.means) > line.half_widths


def _forecasts_from_defects(line: _Line, q: float) -> Iterator[Forecast]:
    """Yields a series from each of the two defects, and a floor.

    Each includes the noise of what is added to the estimate, which the half-width does not.
    """
    defects, noise, widths = np.abs(line.defects), line.defect_half_widths, line.half_widths
    least = np.maximum(defects - noise, 0)
    ratio = quotient(least[0], defects[1] + noise[1], least[0] > 0)
    series, weight = _series(ratio.clip(q**_SLOW_ORDER, _SLOWEST_RATIO)), q / (1 - q)
    added_noise = _noise_of_what_is_added(weight, widths[0])
    for back in range(_DEFECTS):
        noisier = back if widths[back].max() >= q * widths[back + 1].max() else back + 1
        bias = series * q**back * _with_standard_error(defects[back], noise[back]) + added_noise
        yield Forecast(line.indices[noisier], bias, series * q**back * least[back])
    floor = _LEAST_BIAS * weight * np.abs(line.means[0])
    yield Forecast(line.indices[0], floor + added_noise, floor)


def _with_standard_error(defect: Floats, half_width: Floats) -> Floats:
    """Returns a defect plus about its standard error, since noise can hide a true one."""
    return defect + half_width / 2


def _noise_of_what_is_added(weight: Floats | float, half_width: Floats) -> Floats:
    """Returns the sampling error of the multiple of the last difference that is added."""
    return weight * half_width


def _with_hidden_slow_term(tail: Tail, grid: Grid, q: float) -> Tail:
    """Adds the series of the defects where they show a slow term of the other sign.

    Such a term makes the differences shrink ever faster, until they turn. The defects do not turn.
    """
    if tail.last[tail.direction] < _EXTRAPOLATED_FROM:
        return tail
    line = _Line.before(tail, grid, q)
    sizes = np.abs(line.defects)
    opposed = (line.defects * line.means[2] < 0).all(axis=0)
    hidden = opposed & (sizes[0] > line.defect_half_widths[0]) & (sizes[0] > q * sizes[1])
    return tail.with_forecast(np.where(hidden, _series(q**_SLOW_ORDER) * sizes[0], 0))


def _series(ratio: Floats | float) -> Floats | float:
    """Returns ratio + ratio² + …, with the safety factor."""
    return SAFETY * ratio / (1 - ratio)
