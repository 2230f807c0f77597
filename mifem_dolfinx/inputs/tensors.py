"""Symmetric matrices, stored as the components of their upper triangle. A scalar has order 1."""

import numpy as np

from mifem_dolfinx.support.arrays import Floats, Ints


def component_numbers(order: int) -> Ints:
    """Returns the index of the stored component for each entry, as (row, column)."""
    rows, columns = np.triu_indices(order)
    numbers = np.empty((order, order), dtype=int)
    numbers[rows, columns] = numbers[columns, rows] = np.arange(len(rows))
    return numbers


def matrices(components: Floats, order: int) -> Floats:
    """Returns the full matrices. Layout: (…, component, place) → (…, place, row, column)."""
    return np.swapaxes(components, -1, -2)[..., component_numbers(order)]


def exponential(components: Floats, order: int) -> Floats:
    """Returns the matrix exponentials, which are positive definite whatever their arguments.

    The argument and the result have the layout (…, component, place).
    """
    values, vectors = np.linalg.eigh(matrices(components, order))
    powers = (vectors * np.exp(values)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return np.swapaxes(powers[..., *np.triu_indices(order)], -1, -2)


def positive_definite(components: Floats, order: int) -> np.ndarray:
    """Tells which matrices are finite and positive definite, by the pivots of an elimination.

    Layout: (…, component, place) → (…, place).
    """
    entries = [[components[..., n, :] for n in row] for row in component_numbers(order)]
    positive = np.isfinite(components).all(axis=-2)
    with np.errstate(all="ignore"):
        while entries:
            (pivot, *first), *rest = entries
            positive &= pivot > 0
            entries = [
                [e - lead / pivot * f for e, f in zip(row, first, strict=True)]
                for lead, *row in rest
            ]
    return positive
