"""Prints numbers with no more digits than their errors support."""

from decimal import ROUND_CEILING, Context, Decimal


def estimate_text(mean: float, error: float | None, half_width: float | None) -> str:
    """Formats an estimate with its error, and after two spaces says what the error covers."""
    if error is not None:
        return f"{with_error(mean, error)}  (95 %, bias included)"
    if half_width is not None:
        return f"{with_error(mean, half_width)}  (95 %, sampling only: bias unknown)"
    return f"{mean:.6g}  (one sample: error unknown)"


def number(value: float | None, form: str, unknown: str = "unknown") -> str:
    """Formats a value by the specification `form`, or returns `unknown` for None."""
    return unknown if value is None else format(value, form)


def with_error(value: float, error: float) -> str:
    """Formats "value ± error", with a common power of ten if they are very large or small.

    The error is rounded up to two digits, and the value is rounded to the same place.
    """
    if error == 0:
        return f"{value:.15g} ± 0"
    bound = Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{error:.12e}")
    place = bound.adjusted() - 1
    size = max(Decimal(value).adjusted() if value else place, bound.adjusted())
    shift = 0 if size >= -4 and place <= 0 and size < 6 else size
    digits = max(shift - place, 0)
    pair = " ± ".join(f"{number.scaleb(-shift):z.{digits}f}" for number in (Decimal(value), bound))
    return f"({pair})e{shift:+03d}" if shift else pair


def statistic_text(value: float | None, error: float | None, half_width: float | None) -> str:
    """Returns the text of a statistic, which has a remark only if its error is not fully known."""
    if value is None:
        return "unknown"
    if error is None and half_width is None:
        return f"{value:.6g}  (too few samples: error unknown)"
    return estimate_text(value, error, half_width).partition("  (95 %, bias")[0]
