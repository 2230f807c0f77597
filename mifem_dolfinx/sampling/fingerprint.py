"""The vocabulary in which a model says what its samples depend on. Checkpoints store it."""

from typing import Any

import numpy as np

from mifem_dolfinx.support.arrays import Floats

CODE = "Python"
"""Stands for a Python function, which cannot be compared and is known by its values instead."""

_GOLDEN = 0.6180339887498949


def measured(*parts: Any) -> dict[str, list[float]]:
    """Marks numbers that may differ by rounding, relative to the largest of them."""
    return {"about": np.concatenate(parts).tolist()}


def erratic_numbers(count: int) -> Floats:
    """Returns numbers between 0 and 1 with no pattern, which no library's version can change."""
    return (np.arange(1, count + 1) ** 2 % 1_000_003 * _GOLDEN + 0.25) % 1
