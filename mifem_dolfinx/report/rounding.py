"""Prints a number with no more digits than its error supports."""

from decimal import ROUND_CEILING, Context, Decimal


def with_error(value: float, error: float) -> str:
    """The error is rounded up to two digits, and the value to the same place."""
    if error == 0:
        return f"{value:.15g} ± 0"
    bound = Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{error:.12e}")
    place = bound.adjusted() - 1
    size = max(Decimal(value).adjusted() if value else place, bound.adjusted())
    shift = 0 if size >= -4 and place <= 0 and size < 6 else size
    digits = max(shift - place, 0)
    pair = " ± ".join(f"{number.scaleb(-shift):z.{digits}f}" for number in (Decimal(value), bound))
    return f"({pair})e{shift:+03d}" if shift else pair
