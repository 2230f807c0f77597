"""Importance sampling, for a quantity whose variance comes from rare points.

In the coordinates ξ = Φ⁻¹(t), the points are standard normal. Where a quantity has a heavy tail or
a rare event along a direction v, they are stretched along v, and weighted by the ratio of the two
densities. Several directions take turns at random, and their densities are mixed. So no weight is
much above 1, and the samples that carry the variance are common ones. For an event that the user
has asked about, one more part of the mixture is centred on the event's likeliest point.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from mifem_dolfinx.sampling.requests import Target
from mifem_dolfinx.support.arrays import Floats, quotient

TAIL_TERMS = 32
"""The leading terms in which a heavy tail or a rare event is sought. Later ones matter little."""
_REACH = 8.0  # Beyond so many standard deviations, a point of the unit cube rounds to its corner.
_STEPS = np.arange(0.5 - _REACH, _REACH)  # at which a quantity is probed along a direction
_BELOW_1 = 1 - 2.0**-53  # since a model may take the normal quantile of a coordinate
_WIDE = 3  # The points that reveal a direction have this standard deviation.
# The variance of a linear quantity comes from a mean square distance of 3. Whatever grows faster is
# stretched: even a mild lognormal tail skews the means of Sobol points, whose bar then holds less.
_USUAL_SQUARE, _RARE_SQUARE = 3, 3.1
_LEAST_SHARE = 0.05  # of the variance along a quantity's main direction, for another to matter
_SAME_DIRECTION = 0.8  # a cosine
_MOST_AXES, _MOST_WIDE_POINTS = 16, 256
# For each direction. Of the points beyond a threshold, only those just behind it have weight, and
# they are 1 to 3 in 100 of all.
_PILOTS_OF_A_TAIL, _PILOTS_OF_AN_EVENT = 128, 1024
_NOISE = 1e-5  # of a quantity: a smaller change may be its solver's error
_RARE_DISTANCE = 2.2  # An event from so many standard deviations on is rare.
# The search for the likeliest point of an event: its steps, their length, and that of a difference.
_SEARCH_STEPS, _LONGEST_STEP, _DIFFERENCE = 12, 1.5, 0.1


class Stretch(NamedTuple):
    """The law from which points are drawn, in place of the standard normal one."""

    directions: Floats
    """Unit vectors in the leading coordinates, as (direction, term)."""
    variances: Floats
    """The variance along each."""
    centre: Floats
    """The quantities at the median point. Only the distance from them is weighted."""
    beyond_reach: Floats
    """About the share of each quantity's mean that comes from points which no sample can have."""
    shifts: Floats = np.zeros(1)
    """The mean along each direction."""

    def pilot_samples(self, continuous: bool) -> int:
        """Returns how many samples show the variance. Until then, all may have small weights."""
        return len(self.directions) * (_PILOTS_OF_A_TAIL if continuous else _PILOTS_OF_AN_EVENT)

    def applied(self, points: Floats, choosers: Floats) -> tuple[Floats, Floats]:
        """Returns uniform points moved to this law, and their weights.

        Each point has a further uniform number in `choosers`, which chooses its direction.
        """
        directions = self.directions[:, : points.shape[1]]
        lengths = np.linalg.norm(directions, axis=1)
        directions = quotient(directions, lengths[:, None], 0)
        variances, leading = 1 + (self.variances - 1) * lengths**2, directions.shape[1]
        xi = ndtri(points[:, :leading]).clip(-_REACH, _REACH)
        chosen = np.minimum((choosers * len(directions)).astype(int), len(directions) - 1)
        along = np.sum(xi * directions[chosen], axis=1)
        shifts = self.shifts * lengths
        moves = (np.sqrt(variances[chosen]) - 1) * along + shifts[chosen]
        xi += moves[:, None] * directions[chosen]
        distances = np.einsum("st,dt->sd", xi, directions)
        logs = ((1 - 1 / variances) * distances**2 - np.log(variances)) / 2
        logs += shifts * (distances - shifts / 2) / variances
        weights = len(directions) * np.exp(-logsumexp(logs, axis=1))
        # What lies further has no weight to speak of, and might not be solvable.
        far = np.abs(distances).max(axis=1) > _REACH
        xi[far], weights[far] = 0, 0
        return np.hstack([ndtr(xi).clip(max=_BELOW_1), points[:, leading:]]), weights


def find_stretch(evaluate: Callable[[Floats], Floats], terms: int, solves: int) -> Stretch | None:
    """Probes the quantities with about so many solves, and returns None if no tail is heavy.

    `evaluate` takes points as (sample, term), and returns the values as (sample, quantity). A
    value that is not finite tells nothing.
    """
    axes = min(terms, _MOST_AXES, max(solves // 2 // len(_STEPS), 1))
    directions = np.eye(terms)[:axes]
    if terms > 1:
        wide = min(solves // 2, _MOST_WIDE_POINTS)
        directions = np.vstack([_rising_directions(evaluate, terms, wide), directions])
    (centre,) = evaluate(np.full((1, terms), 0.5))
    lines = evaluate(ndtr(_STEPS[:, None, None] * directions).reshape(-1, terms))
    changes = np.abs(lines - centre).reshape(len(_STEPS), len(directions), -1)
    changes[~(np.isfinite(changes) & (changes > _NOISE * np.abs(centre)))] = 0

    density = np.exp(-(_STEPS**2) / 2)[:, None, None]
    shares = quotient(changes, changes.max(axis=(0, 1)), 0) ** 2 * density
    variances = shares.sum(axis=0)
    squares = quotient(np.tensordot(_STEPS**2, shares, 1), variances, 0)
    squares = np.where(variances >= _LEAST_SHARE * variances.max(axis=0), squares, 0).max(axis=1)
    kept: list[int] = []
    for n in np.argsort(-squares, kind="stable").tolist():
        cosines = np.abs(directions[kept] @ directions[n])
        if squares[n] > _RARE_SQUARE and np.all(cosines < _SAME_DIRECTION):
            kept.append(n)
    if not kept:
        return None
    masses = changes[:, kept] * density
    whole = masses.sum(axis=(0, 1)) + np.abs(np.nan_to_num(centre)) * density.sum()
    beyond = quotient(masses[[0, -1]].sum(axis=(0, 1)), whole, 0)
    return Stretch(directions[kept], squares[kept] / _USUAL_SQUARE, centre, beyond)


def with_events(
    evaluate: Callable[[Floats], Floats], terms: int, solves: int, events: Sequence[Target]
) -> Stretch | None:
    """Returns `find_stretch` with further parts, centred on some quantiles and exceedances."""
    (centre,) = evaluate(np.full((1, terms), 0.5))
    thresholds = [event for event in events if event.kind == "exceedance"]

    def with_indicators(points: Floats) -> Floats:
        values = evaluate(points)
        return np.column_stack([values, *(values[:, n] > t for n, _, t in thresholds)])

    stretch = find_stretch(with_indicators, terms, solves)
    points = [_likeliest_point(evaluate, terms, event) for event in events]
    rare = np.array([x for x in points if _RARE_DISTANCE < np.linalg.norm(x) < _REACH])
    if not np.isfinite(centre).all() or (stretch is None and len(rare) == 0):
        return None
    # A part that is centred on 0 bounds the weights.
    directions, variances, _, beyond, _ = stretch or Stretch(
        np.eye(1, terms), np.ones(1), centre, 0 * centre
    )
    rare = rare.reshape(-1, terms)
    distances = np.linalg.norm(rare, axis=1)
    return Stretch(
        np.vstack([directions, rare / distances[:, None]]),
        np.append(variances, np.ones(len(rare))),
        centre,
        beyond[: len(centre)],
        np.append(np.zeros(len(variances)), distances),
    )


def _likeliest_point(evaluate: Callable[[Floats], Floats], terms: int, event: Target) -> Floats:
    """Returns the point of an event's boundary that is nearest to 0, by repeated linearisation.

    That is the design point of the first-order reliability method. Without a slope, it stops.
    """
    xi = np.zeros(terms)
    for _ in range(_SEARCH_STEPS):
        points = ndtr(np.vstack([xi, xi + _DIFFERENCE * np.eye(terms)]))
        value, *shifted = evaluate(points)[:, event.quantity]
        slopes = (np.array(shifted) - value) / _DIFFERENCE
        if not (length := np.linalg.norm(slopes)) > _NOISE * abs(value):
            return xi
        distance = (event.argument - value + slopes @ xi) / length
        if event.kind == "quantile":
            distance = ndtri(event.argument)
        step = distance * slopes / length - xi
        xi = xi + step * min(1, _LONGEST_STEP / (np.linalg.norm(step) or 1))
        if np.linalg.norm(step) < _DIFFERENCE or np.linalg.norm(xi) > _REACH:
            break
    return xi


def _rising_directions(evaluate: Callable[[Floats], Floats], terms: int, count: int) -> Floats:
    """Returns for each quantity the direction in which it rises, as (direction, term).

    It is fitted to the ranks of the values at widely spread points, which works for a step too.
    """
    xi = (_WIDE * np.random.default_rng(0).standard_normal((count, terms))).clip(-_REACH, _REACH)
    values = evaluate(ndtr(xi))
    finite = np.isfinite(values).all(axis=1)
    xi, values = xi[finite], values[finite]
    ranks = [np.searchsorted(np.sort(column), column) for column in values.T]
    slopes = np.linalg.lstsq(np.column_stack([xi, np.ones(len(xi))]), np.transpose(ranks))[0][:-1].T
    lengths = np.linalg.norm(slopes, axis=1)
    return np.asarray(slopes[lengths > 0] / lengths[lengths > 0, None])
