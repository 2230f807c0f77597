"""The random coefficient as the user states it: A = φ₀ + Σⱼ ψ(ωⱼ) φⱼ, or its exponential."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.problem.covariance import Covariance
from mifem_dolfinx.problem.fields import FieldLike, UserField
from mifem_dolfinx.problem.law import Law, make_law
from mifem_dolfinx.problem.values import choice, whole_number
from mifem_dolfinx.support.arrays import Floats

WAVE_NUMBERS = ("k1", "k2", "k3")
MOST_TERMS = 10**9


@dataclass(frozen=True, kw_only=True)
class Coefficient:
    """The random coefficient A. Its arguments are the keys of a problem file's `[coefficient]`.

    A field is a number, an expression, a function of x with shape (3, n), or a symmetric matrix of
    these. At most one of `family`, `modes` and `covariance` may be given.

    Args:
        mean: The field φ₀. With `transform="exp"` it is 0 by default.
        family: All modes φⱼ, as an expression in j or in k1, k2(, k3), or a function of (j, x).
        modes: A finite list of the modes φⱼ.
        covariance: The covariance of a random field. With `terms`, the field consists of its first
            Karhunen–Loève modes.
        terms: The number of terms after which the sum ends.
        law: The law of the factors, "uniform" or "normal". The default is "normal" with a
            covariance, and "uniform" otherwise.
        range: The interval of the uniform law, by default (−0.5, 0.5).
        psi: Any other law, as an expression in t or a function of t, for t uniform on [0, 1].
        transform: With "exp", A is the exponential of the sum.
    """

    mean: FieldLike | None = None
    family: FieldLike | None = None
    modes: Sequence[FieldLike] | None = None
    covariance: Covariance | None = None
    terms: int | None = None
    law: str | None = None
    range: Sequence[float] | None = None
    psi: str | Callable[[Floats], Floats] | None = None
    transform: str | None = None

    def __post_init__(self) -> None:
        given = [key for key in ("family", "modes", "covariance") if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(
                f"coefficient: {given[0]} and {given[1]} each give the modes: keep one."
            )
        if not isinstance(self.covariance, Covariance | None):
            raise InputError("coefficient.covariance: it must be a Covariance.")
        if self.terms is not None:
            most = len(self.listed) if self.modes is not None else MOST_TERMS
            object.__setattr__(
                self, "terms", whole_number("coefficient.terms", self.terms, 0, most)
            )
        _ = self.mean_field, self.listed, self.family_field, self.factor  # parsing checks them

    @cached_property
    def exponential(self) -> bool:
        """Tells whether A is the exponential of the sum."""
        given = "none" if self.transform is None else self.transform
        return choice("coefficient.transform", given, ("exp", "none")) == "exp"

    @cached_property
    def mean_field(self) -> UserField:
        """The parsed field φ₀."""
        if not self.exponential and self.mean is None:
            raise InputError("coefficient.mean: it is missing.")
        return UserField.of("coefficient.mean", 0 if self.mean is None else self.mean)

    @cached_property
    def listed(self) -> list[UserField]:
        """The parsed fields of `modes`. The list is empty if there are none."""
        if not isinstance(self.modes, list | tuple | None):
            raise InputError(f"coefficient.modes: it must be a list, not {quoted(self.modes)}.")
        modes = enumerate(self.modes or (), start=1)
        return [UserField.of(f"coefficient.modes[{j}]", mode) for j, mode in modes]

    @cached_property
    def family_field(self) -> UserField | None:
        """The parsed `family`, or None if there is none."""
        if self.family is None:
            return None
        return UserField.of("coefficient.family", self.family, ("j", *WAVE_NUMBERS))

    @cached_property
    def factor(self) -> Law:
        """The law of the random factors ψ(ωⱼ)."""
        return make_law(self.law, self.range, self.psi, "normal" if self.covariance else "uniform")
