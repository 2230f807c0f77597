"""The result of a run. What is unknown is None, never NaN or a made-up zero."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from mifem_dolfinx.report.rounding import estimate_text, statistic_text

FORMAT = 1
_ONLY_IF_ASKED = ("std", "quantiles", "exceeds", "sensitivity", "distribution", "rtol", "atol")


@dataclass(frozen=True, kw_only=True)
class Statistic:
    """An estimate, and the bound on its error with 95 % confidence, bias included."""

    value: float | None
    error: float | None
    half_width: float | None = None
    """The part of `error` that comes from sampling, which is known even where the bias is not."""

    def __str__(self) -> str:
        return statistic_text(self.value, self.error, self.half_width)


@dataclass(frozen=True, kw_only=True)
class Quantile(Statistic):
    """The value that a quantity stays below with this probability."""

    probability: float


@dataclass(frozen=True, kw_only=True)
class Exceedance(Statistic):
    """The probability that a quantity is above this threshold."""

    threshold: float


@dataclass(frozen=True)
class Sensitivity:
    """The shares of a quantity's variance that an input causes alone, and together with others."""

    first: Statistic
    total: Statistic


@dataclass(frozen=True)
class Distribution:
    """Some points of a distribution function, for pictures. Each error holds for its own point."""

    values: list[float]
    probabilities: list[float]
    errors: list[float]


@dataclass(frozen=True)
class QuantityResult:
    """The estimate of E[G] for one quantity, with its errors."""

    mean: float
    standard_error: float | None
    half_width: float | None
    """The half-width of the 95 % confidence interval of the sampling error alone."""
    bias: float | None
    error: float | None
    """The sum `bias` + `half_width`, which bounds |mean − E[G]| with 95 % confidence."""
    variance: float | None
    """The estimate of Var[G(u)], the variance of the quantity itself."""
    extrapolated: float | None = None
    """The part of `mean`, if any, that continues the indices' means to finer levels."""
    truncation_bias: float | None = None
    """The part of `bias` that comes from cutting the expansion. The rest is the mesh's."""
    std: Statistic | None = None
    quantiles: list[Quantile] | None = None
    exceeds: list[Exceedance] | None = None
    sensitivity: dict[str, Sensitivity] | None = None
    distribution: Distribution | None = None
    rtol: float | None = None
    """The quantity's own tolerance, with `atol`, if it has one in place of the run's."""
    atol: float | None = None

    def statistics(self, name: str) -> Iterator[tuple[str, Statistic]]:
        """Yields each statistic that was asked for with its symbol, given the quantity's name."""
        if self.std:
            yield f"std[{name}]", self.std
        yield from ((f"q({q.probability:g})[{name}]", q) for q in self.quantiles or ())
        yield from ((f"P[{name} > {p.threshold:g}]", p) for p in self.exceeds or ())
        for source, shares in (self.sensitivity or {}).items():
            yield f"first-order index[{name}, {source}]", shares.first
            yield f"total index[{name}, {source}]", shares.total

    def __str__(self) -> str:
        return estimate_text(self.mean, self.error, self.half_width)


@dataclass(frozen=True)
class IndexResult:
    """The size, the sample statistics and the cost of the difference at one index."""

    level: int | list[int]
    """The level of the mesh. It is a list for a model with other than one direction."""
    truncation: int
    terms: int
    cells: int | None
    dofs: int | None
    samples: int
    solver: str | None
    mean: dict[str, float]
    variance: dict[str, float | None]
    """The variance of one sample of the difference, by quantity."""
    seconds: float
    """The time of the samples, summed over the ranks, without set-up."""


@dataclass(frozen=True)
class Result:
    """The outcome of `estimate`. Printing it shows the estimates, rounded to their errors."""

    problem: str
    converged: bool
    limit: str | None
    """What ended the run early: "budget", "memory", "precision", "zero_mean" or "signal"."""
    seed: int
    ranks: int
    work: float | None
    """The work C_N = Σ samples · cells · terms over `indices`, or None without cells."""
    modelled_seconds: float
    """The time that the work model gives for all that was done.

    It includes the set-up, the antithetic solves and the discarded samples.
    """
    settings: dict[str, Any]
    """The options in force, defaults included."""
    quantities: dict[str, QuantityResult]
    indices: list[IndexResult]
    warnings: list[str]
    seconds: dict[str, float]
    versions: dict[str, str]
    reused: int = 0
    """The number of samples that came from the checkpoint."""

    def to_dict(self) -> dict[str, Any]:
        """Returns the dictionary that `--json` prints."""
        whole: dict[str, Any] = {"format": FORMAT, **asdict(self)}
        for G in whole["quantities"].values():
            for key in (key for key in _ONLY_IF_ASKED if G[key] is None):
                del G[key]
        return whole

    def _repr_html_(self) -> str:
        from mifem_dolfinx.report.overview import notebook_html

        return notebook_html(self.to_dict())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __str__(self) -> str:
        lines = [f"warning: {warning}" for warning in self.warnings]
        for name, G in self.quantities.items():
            lines.append(f"E[{name}] = {G}")
            lines += [f"  {symbol} = {statistic}" for symbol, statistic in G.statistics(name)]
        return "\n".join(lines)
