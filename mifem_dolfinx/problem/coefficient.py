"""A random field as the user states it: φ₀ + Σⱼ ψ(ωⱼ) φⱼ, or its exponential.

The coefficient A is such a field, or an expression in the named inputs.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.covariance import KEY, Covariance
from mifem_dolfinx.problem.fields import FieldLike, UserField
from mifem_dolfinx.problem.law import Law, make_law
from mifem_dolfinx.problem.measurements import Measurements, read_measurements
from mifem_dolfinx.problem.syntax import words
from mifem_dolfinx.problem.tables import table
from mifem_dolfinx.problem.values import choice, group_name, whole_number
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.files import resolve

WAVE_NUMBERS = ("k1", "k2", "k3")
MOST_TERMS = 10**9
OWN = "coefficient"
"""The name of the coefficient's own expansion among the inputs."""
_OF_A_SERIES = ("mean", "family", "modes", "covariance", "terms", "law", "range", "psi", "data")


class Region(NamedTuple):
    """An expression in the inputs, and the group of cells in which it holds. "" is all of them."""

    group: str | int
    value: UserField


@dataclass(frozen=True, kw_only=True)
class Coefficient:
    """The coefficient A, or a named field. Its arguments are the keys of `[coefficient]`.

    A field is a number, an expression, a function of x with shape (3, n), or a symmetric matrix of
    these. At most one of `family`, `modes` and `covariance` may be given.

    Args:
        value: In place of a sum, A itself: a field in the named inputs, or one for each region.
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
        data: Measurements on which a Gaussian field is conditioned: the path of a CSV file, or a
            mapping with the columns x, y, (z,) value and optionally error.
    """

    value: FieldLike | Mapping[Any, FieldLike] | None = None
    mean: FieldLike | None = None
    family: FieldLike | None = None
    modes: Sequence[FieldLike] | None = None
    covariance: Covariance | None = None
    terms: int | None = None
    law: str | None = None
    range: Sequence[float] | None = None
    psi: str | Callable[[Floats], Floats] | None = None
    transform: str | None = None
    data: str | PathLike[str] | Any = None

    def __post_init__(self) -> None:
        given = [key for key in ("family", "modes", "covariance") if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(
                f"coefficient: {given[0]} and {given[1]} each give the modes: keep one."
            )
        if self.value is not None:
            for key in (key for key in _OF_A_SERIES if getattr(self, key) is not None):
                raise InputError(
                    f"coefficient.{key}: it does not go with value. State the field under "
                    "[random], and use its name in value."
                )
        if not isinstance(self.covariance, Covariance | None):
            raise InputError("coefficient.covariance: it must be a Covariance.")
        if self.terms is not None:
            most = len(self.listed) if self.modes is not None else MOST_TERMS
            object.__setattr__(
                self, "terms", whole_number("coefficient.terms", self.terms, 0, most)
            )
        # Parsing checks them. Which names there are is known only to the problem.
        _ = self.regions(_words_in([self.value, self.mean])), self.listed, self.family_field
        _ = self.exponential, self.factor, self.measurements

    def regions(self, inputs: Collection[str]) -> list[Region]:
        """Returns `value`, or a `mean` that depends on the inputs. It is added to the `series`."""
        if self.value is None:
            mean = self._mean(inputs)
            return [Region("", mean)] if mean.inputs else []
        if not isinstance(self.value, Mapping):
            return [Region("", UserField.of("coefficient.value", self.value, inputs=inputs))]
        if not self.value:
            raise InputError("coefficient.value: the table is empty. Give a value for each region.")
        return [
            Region(
                group_name("coefficient.value", group),
                UserField.of(f"coefficient.value.{group}", value, inputs=inputs),
            )
            for group, value in self.value.items()
        ]

    def series(self, inputs: Collection[str]) -> "Coefficient":
        """Returns the coefficient without its `regions`."""
        if not self.regions(inputs):
            return self
        if self.data is not None:
            raise InputError("coefficient.data: simple kriging needs a mean that is not random.")
        return replace(self, value=None, mean=0)

    @cached_property
    def exponential(self) -> bool:
        """Tells whether A is the exponential of the sum."""
        given = "none" if self.transform is None else self.transform
        return choice("coefficient.transform", given, ("exp", "none")) == "exp"

    @cached_property
    def mean_field(self) -> UserField:
        """The parsed field φ₀, which must not depend on any input."""
        return self._mean(())

    def _mean(self, inputs: Collection[str]) -> UserField:
        if not self.exponential and self.mean is None:
            raise InputError("coefficient.mean: it is missing.")
        return UserField.of("coefficient.mean", 0 if self.mean is None else self.mean, (), inputs)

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

    @cached_property
    def measurements(self) -> Measurements | None:
        """The measurements of `data`, with the values that the field has before its transform."""
        if self.data is None:
            return None
        finite = self.listed or (self.family is not None and self.terms)
        with blame("coefficient.data"):
            if not (self.factor.normal and (self.covariance or finite)):
                raise InputError(
                    "only a Gaussian field can be conditioned. It needs a covariance, or finitely "
                    'many modes with law = "normal".'
                )
            return read_measurements(self.data, self.exponential)


def coefficient_of_table(given: object, folder: Path) -> Coefficient:
    """Builds a coefficient from its table. The path of its `data` is relative to the folder."""
    entries = table(OWN, given, [field.name for field in fields(Coefficient)])
    if "covariance" in entries and not isinstance(entries["covariance"], Covariance):
        known = [field.name for field in fields(Covariance)]
        stated = table(KEY, entries["covariance"], known, ("kind", "length"))
        entries["covariance"] = Covariance(**stated)
    if isinstance(entries.get("data"), str):
        entries["data"] = resolve(folder, entries["data"]).absolute()
    return Coefficient(**entries)


def _words_in(given: object) -> list[str]:
    """Returns the possible names in an expression, or in any nesting of lists and tables."""
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return [word for part in given for word in _words_in(part)]
    return (
        [word for word in words(given) if word not in ("u", "A")] if isinstance(given, str) else []
    )
