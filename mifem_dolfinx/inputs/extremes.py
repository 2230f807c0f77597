"""The extremes of an expression over all values that its inputs can take.

Each input has a few candidate values at each point, from one end of its law to the other. One input
after the other then moves to the candidate that lowers the expression most. That finds the minimum
of the monotone expressions that users write, and the solvers check each sample of A again.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from math import exp, inf
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.inputs import bounds
from mifem_dolfinx.inputs.bounds import Bounds
from mifem_dolfinx.inputs.joint import Inputs, cells_of
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Places
from mifem_dolfinx.problem.algebra import plus, substituted, times
from mifem_dolfinx.problem.coefficient import OWN, Coefficient
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.numbers import RandomNumber
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.support.arrays import Floats

type Reach = Literal["usual", "possible", "any"]
"""How far the candidates go: to rare samples, to all that a point can give, or beyond."""

# In standard deviations. The median comes first, as the search starts there.
_USUAL, _POSSIBLE = np.array([0, -1, 1, -2, 2, -4, 4]), np.array([-8.2, 8.2])
_BEYOND = np.array([1e2, 1e5, 1e10])  # towards an end that is infinite
_SWEEPS = 3
_POINTS, _MODES = 2048, 256  # of the tests, and of a field for its standard deviation
_LARGEST_LOG = 700  # Not far beyond it, exp overflows.


class Extreme(NamedTuple):
    """The least value of an expression at each place, and the inputs that give it."""

    values: Floats
    inputs: dict[str, Floats]

    def cause(self, places: Places, wrong: np.ndarray) -> str:
        """Says where the worst of the `wrong` values is, and for which inputs."""
        worst = int(np.where(wrong, np.nan_to_num(self.values, nan=-inf), inf).argmin())
        named = [f"{n} = {v.flat[worst]:.3g}" for n, v in self.inputs.items() if n != OWN]
        inputs = f" for {', '.join(named)}" if named else ""
        return f"at {places.describe(worst)} it is {self.values.flat[worst]:.3g}{inputs}"


class Ranges:
    """The candidate values of the inputs."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    @cached_property
    def scattered(self) -> Places:
        """Some points all over the domain."""
        cells, barycentric, _ = scatter(self._inputs.mesh, _POINTS)
        return cells.at(barycentric)

    def deviation(self, name: str) -> float:
        """Returns the largest standard deviation of a field's series."""
        return float(self.series(name, self.scattered)[1].max())

    def series(self, name: str, places: Places) -> tuple[Floats, Floats]:
        """Returns the mean and the standard deviation of a field's series, as (cell, point).

        A matrix counts by its first entry, and measurements are taken to lower no deviation.
        """
        field = self._inputs.fields[name]
        modes = 0 if field.covariance else min(field.horizon, _MODES)
        values = field.values(range(modes + 1), places)[:, 0]
        squares = field.covariance.variance if field.covariance else np.sum(values[1:] ** 2, axis=0)
        return values[0], np.broadcast_to(np.sqrt(field.law.variance * squares), places.shape)

    def of(self, name: str, places: Places, reach: Reach) -> Floats:
        """Returns the candidates as (candidate, cell, point). A's own series has no transform."""
        if name in self._inputs.numbers:
            return _of_a_number(self._inputs.numbers[name], reach)[:, None, None]
        field, (mean, deviation) = self._inputs.fields[name], self.series(name, places)
        low, high = np.full((2, *places.shape), [[[-inf]], [[inf]]])
        if not field.waves:
            low, high = (end.reshape(places.shape) for end in bounds.series_extremes(field, places))
        values = (mean + _steps(reach)[:, None, None] * deviation).clip(low, high)
        if reach != "usual":
            ends = [np.where(np.isfinite(end), end, mean) for end in (low, high)]
            zero = np.clip(0, values.min(axis=0), values.max(axis=0))
            values = np.concatenate([values, [*ends, zero]])
        with np.errstate(over="ignore"):
            return np.exp(values) if field.exponential and name != OWN else values


def _steps(reach: Reach) -> Floats:
    further = {"usual": [], "possible": [_POSSIBLE], "any": [_POSSIBLE, _BEYOND, -_BEYOND]}
    return np.concatenate([_USUAL, *further[reach]]).astype(float)


def _of_a_number(number: RandomNumber, reach: Reach) -> Floats:
    """Returns quantiles of a number, the ends that its law attains, and 0 if it lies between."""
    values = number.psi(ndtr(_steps("usual" if reach == "usual" else "possible")))
    if reach == "usual":
        return values
    ends = [end for end, closed in zip(number.support, number.closed, strict=True) if closed]
    values = np.append(values, [end for end in ends if np.isfinite(end)])
    for sign, end in zip((-1, 1), number.support, strict=True):
        if reach == "any" and np.isinf(end):
            values = np.append(values, number.median + sign * _BEYOND * (values[2] - values[1]) / 2)
    crosses = number.continuous and values.min() < 0 < values.max()
    return np.append(values, 0.0) if crosses else values


def lowest(
    function: Callable[[dict[str, Floats]], Floats],
    candidates: Mapping[str, Floats],
    places: Places,
    undefined: float = -inf,
) -> Extreme:
    """Returns the minimum at each place. A value that is not finite counts as `undefined`."""
    options = {n: np.broadcast_to(c, (len(c), *places.shape)) for n, c in candidates.items()}
    chosen = {name: values[0] for name, values in options.items()}
    with np.errstate(all="ignore"):
        for _ in range(_SWEEPS if len(options) > 1 else 1):
            for name, values in options.items():
                tried = np.broadcast_to(function(chosen | {name: values}), values.shape)
                best = np.where(np.isfinite(tried), tried, undefined).argmin(axis=0)
                chosen[name] = np.take_along_axis(values, best[None], axis=0)[0]
        return Extreme(np.broadcast_to(function(chosen), places.shape), chosen)


# The data of the forms


def extremes_of(
    field: UserField, places: Places, ranges: Ranges, reach: Reach, sign: int = 1
) -> Extreme:
    """Returns the minimum of a scalar expression times a sign."""
    candidates = {name: ranges.of(name, places, reach) for name in sorted(field.inputs)}
    undefined = inf if reach == "any" else -inf  # so far out, it may merely have overflowed
    return lowest(lambda at: sign * field.at_inputs(places, at), candidates, places, undefined)


def require_finite(field: UserField, places: Places, ranges: Ranges) -> None:
    """Raises `InputError` if some sample of a scalar expression is not finite."""
    found = extremes_of(field, places, ranges, "possible")
    if not np.isfinite(found.values).all():
        cause = found.cause(places, ~np.isfinite(found.values))
        raise InputError(f"{field.key}: it is not always finite: {cause}.{_advice(field)}")


def require_positive(field: UserField, places: Places, ranges: Ranges) -> None:
    """Raises `InputError` if a scalar expression can be negative, or if a law can switch it off.

    It may vanish in a part of the places.
    """
    require_finite(field, places, ranges)
    reaches: tuple[Reach, ...] = ("possible", "any")
    possible, far = (extremes_of(field, places, ranges, reach) for reach in reaches)
    for found in (possible, far):
        if (found.values < 0).any():
            cause = found.cause(places, found.values < 0)
            raise InputError(f"{field.key}: it has to be positive, and {cause}.{_advice(field)}")
    medians = {name: ranges.of(name, places, "usual")[0] for name in field.inputs}
    typical = field.at_inputs(places, medians)
    at_worst = {name: float(v.flat[typical.argmax()]) for name, v in possible.inputs.items()}
    if typical.any() and not field.at_inputs(places, at_worst).any():
        cause = possible.cause(places, typical == typical.max())
        raise InputError(f"{field.key}: it has to be positive, and {cause}.{_advice(field)}")


def _advice(field: UserField) -> str:
    return " Give the law a range, or use a lognormal one." if field.inputs else ""


# The coefficient


def check_coefficient(inputs: Inputs, dirichlet: Places) -> Bounds:
    """Checks that all series converge and that A stays positive, and returns its bounds.

    `dirichlet` are the places that `bounds.near_facets` gives for the Dirichlet boundary.
    """
    fields = inputs.fields.items()
    decays = [bounds.decay_of(f) for name, f in fields if inputs.regions or name != OWN]
    if not inputs.regions:
        found = bounds.check(inputs.own, dirichlet)
        return found._replace(decay=min([found.decay, *decays]))
    ranges, contrast, least, most = Ranges(inputs), 1.0, inf, -inf
    for value, places in _by_region(inputs, bounds.trial_points(inputs.mesh, _POINTS)):
        low, high = (_eigenvalue(inputs, value, places, ranges, "possible", s) for s in (1, -1))
        kept = _require_positive_definite(inputs, value, places, ranges, low, -high.values)
        usual = [_eigenvalue(inputs, value, places, ranges, "usual", s).values for s in (1, -1)]
        logs = [low.values, -high.values, usual[0], -usual[1]]
        logs = [v[kept] if inputs.own.exponential else np.log(v[kept]) for v in logs]
        contrast = max(contrast, exp(min(float(np.max(logs[1] - logs[0])), _LARGEST_LOG)))
        least, most = min(least, float(logs[2].min())), max(most, float(logs[3].max()))
    for value, places in _by_region(inputs, dirichlet):
        if not inputs.own.exponential:
            largest = -_eigenvalue(inputs, value, places, ranges, "usual", -1).values
            bounds.require_conduction(value.key, places, largest)
    return Bounds(contrast, exp(min(most - least, _LARGEST_LOG)), min(decays))


def _by_region(inputs: Inputs, places: Places) -> Iterator[tuple[UserField, Places]]:
    """Yields the value of each region with its part of the places, if it has any."""
    for region in inputs.regions:
        if len(chosen := cells_of(region, places.cells)):
            yield region.value, places.part(chosen)


def _names(inputs: Inputs, value: UserField) -> list[str]:
    """Returns the inputs on which a region's sum depends."""
    return [*sorted(value.inputs), *([OWN] if inputs.own.length != 0 else [])]


def _least_eigenvalue(value: UserField, places: Places, sign: int, at: dict[str, Floats]) -> Floats:
    """Returns that of a region's sum times a sign. The own series counts as a scalar."""
    named = {name: values for name, values in at.items() if name != OWN}
    values = sign * value.at_inputs(places, named)
    if values.ndim > max([2, *map(np.ndim, named.values())]):
        matrices = np.moveaxis(values, (0, 1), (-2, -1))
        finite = np.isfinite(matrices).all(axis=(-1, -2))
        least = np.linalg.eigvalsh(np.where(finite[..., None, None], matrices, 0))[..., 0]
        values = np.where(finite, least, np.nan)
    return values + sign * at.get(OWN, 0)


def _eigenvalue(
    inputs: Inputs, value: UserField, places: Places, ranges: Ranges, reach: Reach, sign: int
) -> Extreme:
    """Returns the minimum of `_least_eigenvalue`."""
    candidates = {name: ranges.of(name, places, reach) for name in _names(inputs, value)}
    function = partial(_least_eigenvalue, value, places, sign)
    return lowest(function, candidates, places, inf if reach == "any" else -inf)


def _require_positive_definite(
    inputs: Inputs, value: UserField, places: Places, ranges: Ranges, low: Extreme, high: Floats
) -> np.ndarray:
    """Checks a region, and returns which places are not next to a boundary where A vanishes."""
    limit = _LARGEST_LOG if inputs.own.exponential else inf
    if not (np.abs(low.values) < limit).all() or not (np.abs(high) < limit).all():
        found = low if not (np.abs(low.values) < limit).all() else Extreme(high, {})
        what = "its exponential" if inputs.own.exponential else "it"
        cause = found.cause(places, ~(np.abs(found.values) < limit))
        raise InputError(f"{value.key}: {what} is not always finite: {cause}.{_advice(value)}")
    named = {name: values for name, values in low.inputs.items() if name != OWN}
    inputs.own.components(value.key, value.at_inputs(places, named))  # checks a matrix
    if inputs.own.exponential:
        return np.ones(places.shape, dtype=bool)
    at_the_boundary, inside = bounds.vanishing(places, low.values, high)
    far = _eigenvalue(inputs, value, places, ranges, "any", 1)
    for found, wrong in ((low, (low.values <= 0) | inside), (far, far.values < 0)):
        if wrong.any():
            positive = "positive" if inputs.own.order == 1 else "positive definite"
            cause = found.cause(places, wrong)
            raise InputError(f"{value.key}: it can stop being {positive}: {cause}.{_advice(value)}")
    return ~at_the_boundary


def gain_in_coefficient(name: str, inputs: Inputs, ranges: Ranges) -> float:
    """Returns the largest change of log A per unit of a field's series, one deviation away."""
    gain, field = 0.0, inputs.fields[name]
    for value, places in _by_region(inputs, ranges.scattered):
        if name not in _names(inputs, value):
            continue
        at = {other: ranges.of(other, places, "usual")[2] for other in _names(inputs, value)}
        at[name] = ranges.of(name, places, "usual")[:3]
        logs = _least_eigenvalue(value, places, 1, at)
        series = np.log(at[name]) if field.exponential and name != OWN else at[name]
        changes = np.abs(
            np.diff((logs if inputs.own.exponential else np.log(logs))[[1, 0, 2]], axis=0)
        )
        steps = np.abs(np.diff(series[[1, 0, 2]], axis=0))
        gain = max(gain, float(np.max(changes[steps > 0] / steps[steps > 0], initial=0)))
    return gain


def typical_logarithm(inputs: Inputs, ranges: Ranges) -> Expansion:
    """Returns log A as an expansion without modes, for constant inputs that are unlike each other.

    A matrix counts by its first entry, and a Python function not at all.
    """
    names = sorted(inputs.in_coefficient - {OWN})
    values = {
        name: float(np.median(ranges.of(name, ranges.scattered, "usual")[1 + number % 2]))
        for number, name in enumerate(names)
    }
    terms = [Node("number", value=0.0)]
    for region in inputs.regions:
        if isinstance(tree := region.value.components[0].entries, Node):
            tree = substituted(tree, values)
            if not inputs.own.exponential:  # outside its region it may have any sign
                tree = Node("log", (Node("max", (tree, Node("number", value=1e-300))),))
            inside = [Node("inside", value=str(region.group))] if region.group != "" else []
            terms.append(times(*inside, tree))
    logarithm = UserField("coefficient.value", plus(terms))
    return Expansion(Coefficient(transform="exp"), inputs.mesh, mean=logarithm)
