"""What a user asks to know of a quantity beyond its mean, and how accurately."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

type Kind = Literal["mean", "std", "quantile", "exceedance"]

DEFAULT_RTOLS: dict[Kind, float] = {"mean": 1e-3, "std": 1e-2, "quantile": 1e-2, "exceedance": 0.1}


@dataclass(frozen=True)
class Request:
    """The keys of `[quantities.NAME]` that do not say what the quantity is."""

    std: bool = False
    quantiles: tuple[float, ...] = ()
    exceeds: tuple[float, ...] = ()
    sensitivity: bool = False
    rtol: float | None = None
    atol: float | None = None


class Target(NamedTuple):
    """One number that a run has to find to a tolerance."""

    quantity: int
    kind: Kind
    argument: float = 0.0
    """The probability of a quantile, or the threshold of an exceedance."""


def statistics_of(requests: Sequence[Request]) -> Iterator[Target]:
    """Yields the targets that come after the means, given a request for each quantity."""
    for number, request in enumerate(requests):
        if request.std:
            yield Target(number, "std")
        yield from (Target(number, "quantile", p) for p in request.quantiles)
        yield from (Target(number, "exceedance", t) for t in request.exceeds)


def tolerances(
    requests: Sequence[Request], stated: tuple[float, float] | None
) -> list[tuple[float, float]]:
    """Returns rtol and atol of each mean and each statistic. The run's own are `stated`, if any."""
    means = (Target(number, "mean") for number in range(len(requests)))
    found = []
    for number, kind, _ in (*means, *statistics_of(requests)):
        own = requests[number].rtol or 0.0, requests[number].atol or 0.0
        found.append(own if any(own) else stated or (DEFAULT_RTOLS[kind], 0.0))
    return found
