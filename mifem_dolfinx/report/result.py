"""What a run found. What is unknown is None, never NaN or a made-up zero."""

from dataclasses import asdict, dataclass
from typing import Any

from mifem_dolfinx.report.rounding import estimate_text

FORMAT = 1


@dataclass(frozen=True)
class QuantityResult:
    mean: float
    standard_error: float | None
    half_width: float | None
    """Of the 95 % confidence interval of the sampling error alone."""
    bias: float | None
    error: float | None
    """`bias` + `half_width`, which bounds |mean − E[G]| with 95 % confidence."""
    variance: float | None
    """Var[G(u)]"""
    extrapolated: float | None = None
    """The part of `mean`, if any, that continues the indices' means to finer levels."""
    truncation_bias: float | None = None
    """The part of `bias` that comes from cutting the expansion. The rest is the mesh's."""

    def __str__(self) -> str:
        return estimate_text(self.mean, self.error, self.half_width)


@dataclass(frozen=True)
class IndexResult:
    level: int | list[int]
    """A list for a model with other than one direction."""
    truncation: int
    terms: int
    cells: int | None
    dofs: int | None
    samples: int
    solver: str | None
    mean: dict[str, float]
    variance: dict[str, float | None]
    """Of one sample of the difference."""
    seconds: float
    """Summed over the ranks, without set-up."""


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
    """C_N = Σ samples · cells · terms over `indices`. Unknown for a model without cells."""
    modelled_seconds: float
    """By the work model, for all that was done: set-up, twins and discarded samples too."""
    settings: dict[str, Any]
    """The options in force, defaults included."""
    quantities: dict[str, QuantityResult]
    indices: list[IndexResult]
    warnings: list[str]
    seconds: dict[str, float]
    versions: dict[str, str]
    reused: int = 0
    """The samples that came from the checkpoint."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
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
