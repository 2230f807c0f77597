"""Named random numbers, each given by the quantile function of its law."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import exp, inf, isinf, log, log1p, sqrt
from typing import Any

import numpy as np

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.formula import number
from mifem_dolfinx.problem.law import general_law, normal_quantile
from mifem_dolfinx.problem.tables import table
from mifem_dolfinx.problem.values import choice, positive
from mifem_dolfinx.support.arrays import Floats

KEYS = ("law", "mean", "std", "range", "mode", "psi")
_LEAST_PROBABILITY = 1e-12  # of the range of a truncated law. Less is a slip, such as of units.
_WIDEST = 1e150  # The square of a much larger parameter would overflow.


@dataclass(frozen=True)
class RandomNumber:
    """A random number ψ(t), for t uniform on [0, 1]."""

    psi: Callable[[Floats], Floats]
    description: str
    """The law in words, as a report shows it."""
    support: tuple[float, float]
    """The bounds of its values, which may be infinite."""
    closed: tuple[bool, bool]
    """Tells for each bound whether the law counts as reaching it. A lognormal one never is 0."""
    continuous: bool = True
    kurtosis: float = 3
    """The kurtosis of a user's own law, which may have rare values that no probe meets."""

    @cached_property
    def median(self) -> float:
        """The value that the number has where a truncation leaves it out."""
        return float(self.psi(np.array([0.5]))[0])


def random_number(key: str, given: Any) -> RandomNumber:
    """Builds a random number from its table, or from one of SciPy's distributions."""
    if not isinstance(given, Mapping):
        return _from_scipy(key, given)
    entries = table(key, given, KEYS)
    if "psi" in entries:
        table(key, entries, ["psi"])
        with blame(f"{key}.psi"):
            psi = entries["psi"]
            return _general(psi, "a function of t" if callable(psi) else f"ψ(t) = {psi}")
    if "law" not in entries:
        raise InputError(f"{key}.law: it is missing. It is one of {', '.join(_LAWS)}.")
    build, needed, optional = _LAWS[choice(f"{key}.law", entries.pop("law"), tuple(_LAWS))]
    return build(key, table(key, entries, (*needed, *optional), needed))


def _normal(key: str, entries: dict[str, Any]) -> RandomNumber:
    mean, std = _value(f"{key}.mean", entries["mean"]), _deviation(key, entries)
    low, high = _range(key, entries, bounded=False)
    standard = _standard_normal(key, low - mean, high - mean, std)
    return RandomNumber(
        lambda t: (mean + std * standard(t)).clip(low, high),
        f"normal, with mean {mean:g} and standard deviation {std:g}{_truncation(entries)}",
        (low, high) if std else (mean, mean),
        (True, True),
    )


def _lognormal(key: str, entries: dict[str, Any]) -> RandomNumber:
    """Builds the lognormal law from the mean and the deviation of the number itself."""
    mean, std = positive(f"{key}.mean", entries["mean"]), _deviation(key, entries)
    low, high = _range(key, entries, bounded=False)
    if high <= 0 or std / mean > _WIDEST:
        cause = "range: a lognormal number is positive" if high <= 0 else "std: it is too large"
        raise InputError(f"{key}.{cause}.")
    sigma = sqrt(log1p((std / mean) ** 2))
    mu = log(mean) - sigma**2 / 2
    standard = _standard_normal(key, (log(low) if low > 0 else -inf) - mu, log(high) - mu, sigma)
    return RandomNumber(
        lambda t: np.exp(mu + sigma * standard(t)).clip(low, high),
        f"lognormal, with mean {mean:g} and standard deviation {std:g}{_truncation(entries)}",
        (max(low, 0), high) if std else (exp(mu), exp(mu)),
        (low > 0, True),
    )


def _uniform(key: str, entries: dict[str, Any]) -> RandomNumber:
    low, high = _range(key, entries)
    words = f"uniform on [{low:g}, {high:g}]"
    return RandomNumber(lambda t: low + (high - low) * t, words, (low, high), (True, True))


def _loguniform(key: str, entries: dict[str, Any]) -> RandomNumber:
    low, high = _range(key, entries)
    if low <= 0:
        raise InputError(f"{key}.range: a loguniform number is positive, and {low:g} is not.")
    words, width = f"loguniform on [{low:g}, {high:g}]", log(high) - log(low)
    return RandomNumber(lambda t: np.exp(log(low) + width * t), words, (low, high), (True, True))


def _triangular(key: str, entries: dict[str, Any]) -> RandomNumber:
    (low, high), mode = _range(key, entries), _value(f"{key}.mode", entries["mode"])
    if not low <= mode <= high:
        raise InputError(f"{key}.mode: {mode:g} lies outside the range [{low:g}, {high:g}].")
    width = high - low

    def psi(t: Floats) -> Floats:
        rising = low + np.sqrt(t * width * (mode - low))
        falling = high - np.sqrt((1 - t) * width * (high - mode))
        return np.where(t * width < mode - low, rising, falling)

    words = f"triangular on [{low:g}, {high:g}], with mode {mode:g}"
    return RandomNumber(psi, words, (low, high), (True, True))


_LAWS = {
    "normal": (_normal, ("mean", "std"), ("range",)),
    "lognormal": (_lognormal, ("mean", "std"), ("range",)),
    "uniform": (_uniform, ("range",), ()),
    "loguniform": (_loguniform, ("range",), ()),
    "triangular": (_triangular, ("range", "mode"), ()),
}
"""For each law, the function that builds it, the keys that it needs and those that it may have."""


def _from_scipy(key: str, given: Any) -> RandomNumber:
    quantiles = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if not callable(quantiles):
        raise InputError(
            f'{key}: it must be a table such as {{ law = "uniform", range = [1, 2] }}, or in '
            f"Python a Coefficient or one of SciPy's distributions, not {quoted(given)}."
        )
    with blame(key):
        try:
            middle = quantiles(0.5)
        except TypeError:
            raise InputError("the distribution lacks its parameters.") from None
        if np.ndim(middle) or np.isnan(middle):
            raise InputError("the distribution must be that of one number, with valid parameters.")
        # SciPy's discrete laws have a value below their support at t = 0.
        lowest = given.support()[0] if hasattr(given, "support") else -inf
        return _general(lambda t: np.maximum(quantiles(t), lowest), _scipy_name(given))


def _scipy_name(given: Any) -> str:
    if not hasattr(given, "dist"):
        return str(getattr(given, "name", given))
    arguments = [*map(str, given.args), *(f"{name}={value}" for name, value in given.kwds.items())]
    return f"{given.dist.name}({', '.join(arguments)})"


def _general(psi: object, description: str) -> RandomNumber:
    law = general_law(psi)
    support = law.lowest, law.highest
    return RandomNumber(law.psi, description, support, (False, False), law.continuous, law.kurtosis)


def _standard_normal(key: str, low: float, high: float, std: float) -> Callable[[Floats], Floats]:
    """Returns the quantile function of a standard normal ξ, given that low ≤ std · ξ ≤ high."""
    from scipy.special import ndtr, ndtri  # slow to import, and --help does without

    if (isinf(low) and isinf(high)) or (std == 0 and low <= 0 <= high):
        return normal_quantile
    with np.errstate(all="ignore"):
        a, b = np.array([low, high]) / std
    inside = ndtr(-a) - ndtr(-b) if a > 0 else ndtr(b) - ndtr(a)
    if not inside >= _LEAST_PROBABILITY:
        raise InputError(f"{key}.range: the law has next to no probability in it.")

    def quantiles(t: Floats) -> Floats:
        """Counts from the nearer tail, where the distribution function keeps its digits."""
        t = t.clip(np.finfo(float).epsneg, 1 - np.finfo(float).epsneg)
        below, above = ndtr(a) + inside * t, ndtr(-b) + inside * (1 - t)
        return np.copysign(ndtri(np.minimum(below, above)), below - above)

    return quantiles


def _value(key: str, given: object) -> float:
    with blame(key):
        if abs(value := number(given)) > _WIDEST:
            raise InputError(f"{value:g} is too large.")
    return value


def _deviation(key: str, entries: dict[str, Any]) -> float:
    return _value(f"{key}.std", positive(f"{key}.std", entries["std"], zero=True))


def _range(key: str, entries: dict[str, Any], bounded: bool = True) -> tuple[float, float]:
    """Returns the ends of `range`. Unless the law has to be `bounded`, they may be infinite."""
    given = entries.get("range", (-inf, inf))
    if isinstance(given, list | tuple | np.ndarray) and len(given) == 2:
        low, high = (
            end if not bounded and end in (-inf, inf) else _value(f"{key}.range", end)
            for end in given
        )
        if low <= high:
            return low, high
    raise InputError(f"{key}.range: it must be [low, high], with low first, not {quoted(given)}.")


def _truncation(entries: dict[str, Any]) -> str:
    low, high = _range("", entries, bounded=False)
    return f", truncated to [{low:g}, {high:g}]" if "range" in entries else ""
