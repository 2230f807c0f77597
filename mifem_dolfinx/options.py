"""What a user asks for, checked before any work starts. Imports nothing heavy."""

from dataclasses import dataclass
from numbers import Integral

from mifem_dolfinx.errors import InputError

SAMPLERS = ("plain", "symmetric")
SOLVERS = ("auto", "petsc", "batched")
DEFAULT_N = 6

_SINGLE = ("level", "terms", "samples")


@dataclass(frozen=True)
class Options:
    """Named as the keywords of `estimate` and the flags of the command line."""

    N: int | None = None
    level: int | None = None
    terms: int | None = None
    samples: int | None = None
    sampler: str | None = None
    solver: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in {"N": 0, "level": 0, "terms": 0, "samples": 1, "seed": 0}.items():
            self._check_whole_number(name, least)
        for name, choices in {"sampler": SAMPLERS, "solver": SOLVERS}.items():
            self._check_choice(name, choices)
        missing = [_flag(name) for name in _SINGLE if getattr(self, name) is None]
        if len(missing) < len(_SINGLE) and self.N is not None:
            raise InputError(
                "-N chooses its own levels: drop it, or --level, --terms and --samples."
            )
        if 0 < len(missing) < len(_SINGLE):
            raise InputError(
                f"--level, --terms and --samples go together: add {' and '.join(missing)}."
            )

    def _unset(self, name: str) -> bool:
        return getattr(self, name) is None and getattr(Options, name) is None

    def _check_whole_number(self, name: str, least: int) -> None:
        if self._unset(name):
            return
        value = getattr(self, name)
        if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
            raise InputError(
                f"{_flag(name)} must be a whole number from {least} up, not {value!r}."
            )
        object.__setattr__(self, name, int(value))  # NumPy's integers overflow, and are not JSON

    def _check_choice(self, name: str, choices: tuple[str, ...]) -> None:
        if not self._unset(name) and (value := getattr(self, name)) not in choices:
            raise InputError(f"{_flag(name)} must be one of {', '.join(choices)}, not {value!r}.")


def _flag(name: str) -> str:
    return "-N" if name == "N" else f"--{name}"
