"""The law of the factors ψ(t), for t uniform on [0, 1]."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.problem.formula import evaluate, formula
from mifem_dolfinx.problem.values import choice, numbers
from mifem_dolfinx.support.arrays import Floats

# The least distance of t from 0 and 1. The antithetic partner of t = 0 is t = 1, and neither may
# give an infinite factor.
_EDGE = 2.0**-53
_WIDEST_RANGE = 1e150  # The square of a much wider range would overflow.
_INTERVALS = 2**16  # The moments of a user's ψ come from the midpoint rule on so many intervals.
# The variance counts as infinite if a tail of probability `_EDGE` carries more than this share of
# it. The second term, times the squared mean, allows for rounding where ψ is constant.
_TAIL_SHARE, _TAIL_ROUNDING = 1e-3, 1e-30
_NEGLIGIBLE_MEAN = 1e-6  # A mean of at most so many standard deviations counts as zero.
# ψ jumps where one increment exceeds this multiple of the sum of its two neighbours, plus this
# many standard deviations.
_JUMP_RATIO, _LEAST_JUMP = 10, 1e-3


@dataclass(frozen=True)
class Law:
    """The law of a factor: the map ψ from [0, 1], with the moments and the range of its values."""

    psi: Callable[[Floats], Floats]
    mean: float
    variance: float
    lowest: float
    highest: float
    kurtosis: float = 3
    """The kurtosis of a user's ψ. The uniform law keeps the normal law's value, an upper bound."""
    continuous: bool = True
    """False if ψ has a jump."""
    slow: bool = True
    """False for the uniform law, whose ψ is affine and so costs next to nothing."""

    @property
    def normal(self) -> bool:
        """Tells whether this is the standard normal law."""
        return self.psi is normal_quantile


def make_law(law: object, ends: object, psi: object, default: str) -> Law:
    """Builds the law from a coefficient's `law`, `range` (here `ends`) and `psi`.

    `default` names the law that applies if neither `law` nor `psi` is given.
    """
    name = None if law is None else choice("coefficient.law", law, ("uniform", "normal"))
    if psi is not None:
        if name == "normal" or ends is not None:
            raise InputError('coefficient.psi: it gives the law, so drop range and law = "normal".')
        with blame("coefficient.psi"):
            return general_law(psi)
    if (name or default) == "normal":
        if ends is not None:
            raise InputError('coefficient.range: it goes with law = "uniform".')
        return Law(normal_quantile, 0, 1, -inf, inf)
    low, high = (-0.5, 0.5) if ends is None else numbers("coefficient.range", ends, [2])
    if not 0 <= high - low < _WIDEST_RANGE:
        raise InputError("coefficient.range: it must be [low, high], with low first.")
    moments = (low + high) / 2, (high - low) ** 2 / 12
    return Law(lambda t: low + (high - low) * t, *moments, low, high, slow=False)


def normal_quantile(t: Floats) -> Floats:
    """Returns the quantiles Φ⁻¹(t) of the standard normal law, kept finite at 0 and 1."""
    from scipy.special import ndtri  # slow to import, and --help does without

    return ndtri(t.clip(_EDGE, 1 - _EDGE))


def general_law(given: object) -> Law:
    """Builds the law of a user's ψ, whose moments, range and jumps are found on a fine grid."""
    tree = None if callable(given) else formula(given, ["t"])

    def psi(t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = given(t) if callable(given) else tree and evaluate(tree, {"t": t})
        return np.broadcast_to(np.asarray(values, dtype=float), t.shape)

    grid = np.linspace(0, 1, _INTERVALS + 1)
    inner, values = np.clip(grid, _EDGE, 1 - _EDGE), psi((grid[1:] + grid[:-1]) / 2)
    finite = np.isfinite(psi(inner))
    if not finite.all():
        raise InputError(f"it is not finite at t = {grid[finite.argmin()]:.4g}.")
    mean, variance = float(values.mean()), float(values.var())
    # The far tails must carry next to none of the variance, or there is none.
    tails = (psi(inner[[0, -1]]) - mean) ** 2 * _EDGE
    if not np.all(tails <= _TAIL_SHARE * variance + _TAIL_ROUNDING * mean**2):
        raise InputError("its variance is not finite, so no error bar would hold.")
    reached = np.concatenate([psi(grid), psi(inner)])
    steps = np.abs(np.diff(values))
    jumps = steps[1:-1] > _JUMP_RATIO * (steps[:-2] + steps[2:]) + _LEAST_JUMP * variance**0.5
    return Law(
        lambda t: psi(t.clip(_EDGE, 1 - _EDGE)),
        mean if abs(mean) > _NEGLIGIBLE_MEAN * variance**0.5 else 0,
        variance,
        float(np.nanmin(reached)),
        float(np.nanmax(reached)),
        kurtosis=float(np.mean(((values - mean) / variance**0.5) ** 4)) if variance else 3,
        continuous=not np.any(jumps),
    )
