"""A stationary covariance as the user states it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import cos, radians, sin

import numpy as np

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.correlations import KINDS, KINDS_WITH_SMOOTHNESS, Correlation
from mifem_dolfinx.problem.formula import number
from mifem_dolfinx.problem.values import choice, numbers, positive
from mifem_dolfinx.support.arrays import Floats

KEY = "coefficient.covariance"
_SMOOTHEST = 50  # beyond it Γ(ν) K_ν overflows, and the Gaussian kind is within 1 %
_SKEW = 2e-2  # the cosine between two stated axes that rounding to two digits can explain


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """The covariance `variance` · C(ρ), where ρ² = Σ (distance along axis i / length i)².

    Args:
        kind: The name of the correlation function C, such as "exponential", "matern" or
            "gaussian". `mifem_dolfinx.problem.correlations.KINDS` has them all.
        length: The correlation length in the unit of the mesh, or one for each axis.
        variance: The variance at each point.
        smoothness: The ν of the Matérn kind.
        angle: The degrees by which the first axis is turned from x towards y.
        axes: In place of `angle`, the directions of all axes as rows. They must be orthogonal.
    """

    kind: str
    length: float | Sequence[float]
    variance: float = 1.0
    smoothness: float | None = None
    angle: float | None = None
    axes: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "kind": choice(f"{KEY}.kind", self.kind, tuple(KINDS)),
            "length": _checked_length(self.length),
            "variance": positive(f"{KEY}.variance", self.variance, zero=True),
        }
        if (checked["kind"] in KINDS_WITH_SMOOTHNESS) != (self.smoothness is not None):
            kinds = " or ".join(map(quoted, KINDS_WITH_SMOOTHNESS))
            raise InputError(f"{KEY}.smoothness: it goes with kind = {kinds}, which needs it.")
        if self.smoothness is not None:
            checked["smoothness"] = nu = positive(f"{KEY}.smoothness", self.smoothness)
            if nu > _SMOOTHEST:
                raise InputError(
                    f'{KEY}.smoothness: the limit is {_SMOOTHEST}. Use kind = "gaussian".'
                )
        if self.angle is not None and self.axes is not None:
            raise InputError(f"{KEY}: angle and axes each give the directions: keep one.")
        if self.angle is not None:
            with blame(f"{KEY}.angle"):
                checked["angle"] = number(self.angle)
        if self.axes is not None:
            checked["axes"] = _checked_axes(self.axes)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def correlation(self) -> Correlation:
        """The correlation function C of this kind."""
        return KINDS[self.kind](self.smoothness or 0)

    @property
    def isotropic(self) -> bool:
        """Tells whether the covariance is the same in every direction."""
        return self.correlation.radial and bool(np.ptp(self.length) == 0)

    def metric(self, coordinates: int) -> Floats:
        """Returns the matrix that takes an offset to its components in units of the lengths.

        Raises:
            InputError: The lengths or the axes do not suit a mesh with so many coordinates.
        """
        lengths = np.array(self.length)
        if lengths.ndim and len(lengths) != coordinates:
            raise InputError(
                f"{KEY}.length: it has {len(lengths)} entries, and the mesh has {coordinates} "
                "axes. Give one length for each axis, or one number for all."
            )
        if self.axes is not None and len(self.axes) != coordinates:
            raise InputError(
                f"{KEY}.axes: it has {len(self.axes)} rows, and the mesh has {coordinates} axes."
            )
        return self._directions(coordinates) / lengths[..., None]

    def _directions(self, coordinates: int) -> Floats:
        """Returns the axes as rows. Stated axes are replaced by the nearest orthonormal ones."""
        if self.axes is not None:
            left, _, right = np.linalg.svd(_normalised(np.array(self.axes)))
            return left @ right
        directions = np.eye(coordinates)
        if self.angle:
            angle = radians(self.angle)
            directions[:2, :2] = [[cos(angle), sin(angle)], [-sin(angle), cos(angle)]]
        return directions


def _checked_length(given: object) -> float | tuple[float, ...]:
    key = f"{KEY}.length"
    if not isinstance(given, list | tuple) and not np.ndim(given):  # type: ignore[arg-type]
        return positive(key, given)
    lengths = enumerate(numbers(key, given, [2, 3]), start=1)
    return tuple(positive(f"{key}[{axis}]", length) for axis, length in lengths)


def _checked_axes(given: object) -> tuple[tuple[float, ...], ...]:
    key = f"{KEY}.axes"
    if not isinstance(given, list | tuple | np.ndarray) or len(given) not in (2, 3):
        raise InputError(f"{key}: it must have one row for each axis, not {quoted(given)}.")
    rows = tuple(numbers(f"{key}[{i}]", row, [len(given)]) for i, row in enumerate(given, start=1))
    for i, row in enumerate(rows, start=1):
        if not any(row):
            raise InputError(f"{key}[{i}]: it is zero, and so has no direction.")
    unit = _normalised(np.array(rows))
    cosines = np.triu(np.abs(unit @ unit.T), 1)
    if cosines.max() > _SKEW:
        i, j = divmod(int(cosines.argmax()), len(rows))
        angle = np.degrees(np.arccos(min(cosines.max(), 1)))
        raise InputError(
            f"{key}: rows {i + 1} and {j + 1} meet at {angle:.0f}°. They must be orthogonal."
        )
    return rows


def _normalised(rows: Floats) -> Floats:
    """Returns the rows scaled to unit length."""
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)  # so that no square overflows
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
