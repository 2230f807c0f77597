"""Names for the array types in signatures, their precision, and a division that tolerates 0."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.floating]
type Ints = NDArray[np.integer]

EPSILON = float(np.finfo(float).eps)


def quotient(a: Floats, b: Floats, otherwise: ArrayLike) -> Floats:
    """Returns a / b where b is positive, and `otherwise` elsewhere."""
    return np.divide(a, b, out=np.full(a.shape, otherwise, dtype=float), where=b > 0)
