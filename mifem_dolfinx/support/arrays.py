"""Names for the array types in signatures, and a division that tolerates a zero divisor."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.floating]
type Ints = NDArray[np.integer]


def quotient(a: Floats, b: Floats, otherwise: ArrayLike) -> Floats:
    """Returns a / b where b is positive, and `otherwise` elsewhere."""
    return np.divide(a, b, out=np.full(a.shape, otherwise, dtype=float), where=b > 0)
