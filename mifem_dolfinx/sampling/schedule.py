"""How many terms each truncation has, and how many samples each index of G_N gets."""

from dataclasses import dataclass
from math import ceil, log2


@dataclass(frozen=True)
class Schedule:
    """The two exponents that fix the paper's estimator G_N."""

    sample_rate: float
    """The factor in m(j) = sample_rate · j."""
    term_rate: float
    """The factor in s_ν = ⌈2^(term_rate · ν)⌉."""

    def samples(self, depth: int) -> int:
        """Returns ⌈2^m(j)⌉, for an index that lies j = `depth` steps inside the set's edge."""
        return _ceil_exp2(self.sample_rate * depth)

    def terms(self, truncation: int) -> int:
        """Returns s_ν."""
        return _ceil_exp2(self.term_rate * truncation)


def balanced_schedule(decay: float, ratio: float, symmetrised: bool) -> Schedule:
    """Returns the schedule whose sampling and truncation errors fall by `ratio` with each level.

    Modes that decay like j^(−decay) leave differences of size s^(1−decay), and the symmetrised rule
    squares that.
    """
    rate = -log2(ratio)
    return Schedule(2 * rate, rate / ((decay - 1) * (2 if symmetrised else 1)))


def _ceil_exp2(exponent: float) -> int:
    # A product such as 8/3 · 3 may miss its whole number by a rounding error.
    return ceil(2 ** round(exponent, 12))
