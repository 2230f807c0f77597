"""What a user asks for, checked before any work starts. Imports nothing heavy."""

from dataclasses import dataclass, replace
from math import isfinite
from numbers import Integral, Real
from os import PathLike
from typing import Any

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.sampling.samplers import SAMPLERS

SOLVERS = ("auto", "petsc", "batched")
DEFAULT_RTOL = 1e-3

_CHOICES = {"method": tuple(METHODS), "sampler": tuple(SAMPLERS), "solver": SOLVERS}
_SINGLE = ("level", "terms", "samples")
_ADAPTIVE = ("rtol", "atol", "budget")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a run, named as the keywords of `estimate` and the flags of `mifem run`."""

    N: int | None = None
    rtol: float | None = None
    atol: float | None = None
    budget: float | None = None
    level: int | None = None
    terms: int | None = None
    samples: int | None = None
    method: str | None = None
    sampler: str | None = None
    solver: str = "auto"
    degree: int | None = None
    seed: int = 0
    output: str | PathLike[str] | None = None
    fields: bool = False
    max_memory: float | None = None
    ranks_per_solve: int = 1

    def __post_init__(self) -> None:
        for name, least in {
            "N": 0,
            "level": 0,
            "terms": 0,
            "samples": 1,
            "degree": 1,
            "seed": 0,
            "ranks_per_solve": 1,
        }.items():
            if self._given(name):
                object.__setattr__(self, name, _whole_number(name, getattr(self, name), least))
        for name in (*_ADAPTIVE, "max_memory"):
            if self._given(name):
                object.__setattr__(self, name, _amount(name, getattr(self, name)))
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if self._given(name) and value not in choices:
                raise InputError(
                    f"{_flag(name)} must be one of {', '.join(choices)}, not {value!r}."
                )
        if (self.degree or 1) > 4:
            raise InputError(f"--degree must be 1, 2, 3 or 4, not {self.degree}.")
        if not isinstance(self.output, str | PathLike | None) or self.output == "":
            raise InputError(f"--output must be the path of a folder, not {self.output!r}.")
        if self.fields and self.output is None:
            raise InputError("--fields needs --output DIR, where it writes them.")
        self._check_combination()

    @property
    def settings(self) -> dict[str, Any]:
        """The options that are set, without those that only say what to write."""
        chosen = {name: value for name, value in vars(self).items() if value is not None}
        unsaid = ["output", "fields"]
        if self.ranks_per_solve == 1:
            unsaid.append("ranks_per_solve")
        return {name: value for name, value in chosen.items() if name not in unsaid}

    @property
    def adaptive(self) -> bool:
        """Whether the run goes to a tolerance or a budget, and has no fixed plan."""
        return any(map(self._given, _ADAPTIVE))

    def with_defaults(self, default_N: int | None) -> "Options":
        """Returns the options with a value for all that the run needs.

        With nothing else asked for, a problem runs G_N if it has a `default_N`.
        """
        if self.samples is not None:
            return replace(self, sampler=self.sampler or "plain")
        baseline = self.method not in (None, "mimc")
        if self.N is not None or (default_N is not None and not (self.adaptive or baseline)):
            N = default_N if self.N is None else self.N
            return replace(self, N=N, sampler=self.sampler or "symmetric")
        rtol = self.rtol if self.adaptive else DEFAULT_RTOL
        return replace(
            self, rtol=rtol, method=self.method or "mimc", sampler=self.sampler or "sobol"
        )

    def _given(self, name: str) -> bool:
        """Tells whether an option has to be checked: it is set, or None is no value for it."""
        return getattr(self, name) is not None or getattr(Options, name) is not None

    def _check_combination(self) -> None:
        """Raises `InputError` for options that contradict each other or lack their partners."""
        kinds = [list(filter(self._given, names)) for names in (("N",), _ADAPTIVE, _SINGLE)]
        if len(asked := [_flag(given[0]) for given in kinds if given]) > 1:
            raise InputError(f"{asked[0]} and {asked[1]} each choose the samples: give only one.")
        if kinds[2] and (missing := [_flag(name) for name in _SINGLE if name not in kinds[2]]):
            raise InputError(
                f"--level, --terms and --samples go together: add {' and '.join(missing)}."
            )
        if self.adaptive and not (self.rtol or self.atol or self.budget):
            raise InputError("a tolerance of 0 is never met: raise it, or give a --budget.")
        implied = "mc" if kinds[2] else "mimc" if kinds[0] else self.method
        if self.method not in (None, implied):
            raise InputError(f"--method {self.method} needs --rtol, --atol or --budget.")


@dataclass(frozen=True, kw_only=True)
class RatesOptions:
    """The flags of `mifem rates`."""

    levels: int | None = None
    truncations: int = 5
    samples: int = 128
    sampler: str = "symmetric"
    solver: str = "auto"
    degree: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in {"levels": 1, "truncations": 0, "samples": 32}.items():
            if (value := getattr(self, name)) is not None:
                _whole_number(name, value, least)
        self.sampling()

    def sampling(self) -> Options:
        """Returns those of the flags that a run has too."""
        return Options(sampler=self.sampler, solver=self.solver, degree=self.degree, seed=self.seed)


@dataclass(frozen=True, kw_only=True)
class MeshOptions:
    """The flags of `mifem mesh`."""

    levels: int | None = None
    degree: int | None = None
    output: str | None = None
    regular: bool = False

    def __post_init__(self) -> None:
        _whole_number("levels", self.levels or 0, 0)
        Options(degree=self.degree, output=self.output)


@dataclass(frozen=True, kw_only=True)
class StudyOptions:
    """The flags of `mifem study`."""

    experiment: str | None = None
    N: int | None = None
    runs: int | None = None
    seed: int = 0
    output: str = "study"

    def __post_init__(self) -> None:
        for name in ("N", "runs"):  # fewer leave a slope without an uncertainty
            if (value := getattr(self, name)) is not None:
                _whole_number(name, value, 3)
        Options(seed=self.seed, output=self.output)


def _whole_number(name: str, value: object, least: int) -> int:
    """Returns a checked Python integer, since NumPy's can overflow and are not JSON."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{_flag(name)} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def _amount(name: str, value: object) -> float:
    """Returns a checked float, which must be positive unless it is a tolerance."""
    may_be_zero = name.endswith("tol")
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if isfinite(number) and (number > 0 or (number == 0 and may_be_zero)):
            return number
    raise InputError(f"{_flag(name)} must be a positive number, not {value!r}.")


def _flag(name: str) -> str:
    return "-N" if name == "N" else f"--{name.replace('_', '-')}"
