"""The law of the factors ψ(t), for t uniform on [0, 1]."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.problem.formula import evaluate, formula
from mifem_dolfinx.problem.values import choice, numbers
from mifem_dolfinx.support.arrays import Floats

_EDGE = 2.0**-53  # a twin of t = 0 is t = 1, and neither may give an infinite factor


@dataclass(frozen=True)
class Law:
    psi: Callable[[Floats], Floats]
    mean: float
    variance: float
    lowest: float
    highest: float
    kurtosis: float = 3
    continuous: bool = True
    slow: bool = True
    """Whether ψ is more than a straight line."""

    @property
    def normal(self) -> bool:
        """Whether it is the standard normal law."""
        return self.psi is _normal


def make_law(law: object, ends: object, psi: object, default: str) -> Law:
    name = None if law is None else choice("coefficient.law", law, ("uniform", "normal"))
    if psi is not None:
        if name == "normal" or ends is not None:
            raise InputError('coefficient.psi: it gives the law, so drop range and law = "normal".')
        with blame("coefficient.psi"):
            return _general(psi)
    if (name or default) == "normal":
        if ends is not None:
            raise InputError('coefficient.range: it goes with law = "uniform".')
        return Law(_normal, 0, 1, -inf, inf)
    low, high = (-0.5, 0.5) if ends is None else numbers("coefficient.range", ends, [2])
    if not 0 <= high - low < 1e150:
        raise InputError("coefficient.range: it must be [low, high], with low first.")
    moments = (low + high) / 2, (high - low) ** 2 / 12
    return Law(lambda t: low + (high - low) * t, *moments, low, high, slow=False)


def _normal(t: Floats) -> Floats:
    from scipy.special import ndtri  # slow to import, and --help does without

    return ndtri(t.clip(_EDGE, 1 - _EDGE))


def _general(given: object) -> Law:
    tree = None if callable(given) else formula(given, ["t"])

    def exact(t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = given(t) if callable(given) else tree and evaluate(tree, {"t": t})
        return np.broadcast_to(np.asarray(values, dtype=float), t.shape)

    grid = np.linspace(0, 1, 2**16 + 1)
    inner, values = np.clip(grid, _EDGE, 1 - _EDGE), exact((grid[1:] + grid[:-1]) / 2)
    if not (finite := np.isfinite(exact(inner))).all():
        raise InputError(f"it is not finite at t = {grid[finite.argmin()]:.4g}.")
    mean, variance = float(values.mean()), float(values.var())
    # The far tails must carry next to none of the variance, or there is none.
    if not np.all((exact(inner[[0, -1]]) - mean) ** 2 * _EDGE <= 1e-3 * variance + 1e-30 * mean**2):
        raise InputError("its variance is not finite, so no error bar would hold.")
    reached = np.concatenate([exact(grid), exact(inner)])
    steps = np.abs(np.diff(values))
    return Law(
        lambda t: exact(t.clip(_EDGE, 1 - _EDGE)),
        mean if abs(mean) > 1e-6 * variance**0.5 else 0,
        variance,
        float(np.nanmin(reached)),
        float(np.nanmax(reached)),
        kurtosis=float(np.mean(((values - mean) / variance**0.5) ** 4)) if variance else 3,
        continuous=not np.any(steps[1:-1] > 10 * (steps[:-2] + steps[2:]) + 1e-3 * variance**0.5),
    )
