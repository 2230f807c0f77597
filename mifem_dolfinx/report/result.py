"""The result of a run. What is unknown is None, never NaN or a made-up zero."""

from dataclasses import asdict, dataclass
from typing import Any

from mifem_dolfinx.report.rounding import estimate_text

FORMAT = 1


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
        return {"format": FORMAT, **asdict(self)}

    def _repr_html_(self) -> str:
        from mifem_dolfinx.report.overview import notebook_html

        return notebook_html(self.to_dict())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __str__(self) -> str:
        lines = [f"warning: {warning}" for warning in self.warnings]
        return "\n".join(
            lines + [f"E[{name}] = {value}" for name, value in self.quantities.items()]
        )
