"""Names for the array types in signatures, and division that may meet a zero."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.floating]
type Ints = NDArray[np.integer]


def quotient(a: Floats, b: Floats, otherwise: ArrayLike) -> Floats:
    """a / b where b is positive."""
    return np.divide(a, b, out=np.full(a.shape, otherwise, dtype=float), where=b > 0)
