"""Sobol points in independently scrambled replicates, from any position in the sequence.

SciPy supplies the sequence. It is scrambled here because SciPy's engines can only be read from
their start, and because nested scrambling gives replicates closer to a normal law than SciPy's
linear one, which is what the error bar relies on.
"""

from functools import lru_cache

import numpy as np

from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.cache import stored

REPLICATES = 16
MOST_SAMPLES = REPLICATES << 32
NET_RATE = 3
"""The variance of a scrambled net of n points falls like n⁻³ at best, even for a straight line."""
# So many leading terms are interlaced. Each uses up two Sobol coordinates, and so leaves less
# evenly spread ones to all later terms.
_INTERLACED_TERMS = 16
_DIMENSIONS = 21201  # that SciPy has direction numbers for


def sobol_points(stream: np.random.SeedSequence, samples: range, terms: int) -> Floats:
    """Returns the points of some samples, as (sample, term).

    Sample i is point i // REPLICATES of replicate i % REPLICATES.
    """
    return (_scrambled_digits(stream, samples, terms) + 0.5) * 2.0**-32


def interlaced_points(stream: np.random.SeedSequence, samples: range, terms: int) -> Floats:
    """Returns the points of a scrambled net that has order 2 in its leading coordinates.

    Each of those takes its binary digits in turn from two scrambled Sobol coordinates. These are
    independent and uniform, so it is uniform too. Scrambling afterwards would destroy the order.
    """
    leading = min(terms, _INTERLACED_TERMS)
    digits = _scrambled_digits(stream, samples, terms + leading)
    points = (digits[:, leading:] + 0.5) * 2.0**-32
    spread = _spread_bits(digits[:, : 2 * leading])
    interlaced = spread[:, ::2] << 1 | spread[:, 1::2]
    points[:, :leading] = ((interlaced >> 12) + 0.5) * 2.0**-52  # more digits could round to 1
    return points


def _spread_bits(x: Ints) -> Ints:
    """Returns 64-bit integers that have bit b of `x` as their bit 2b, and zeros in between."""
    x = x.astype(np.uint64)
    for width in (16, 8, 4, 2, 1):
        mask = (1 << 64) // ((1 << width) + 1)  # `width` zeros and `width` ones, in turn
        x = (x | x << width) & mask
    return x


def _scrambled_digits(stream: np.random.SeedSequence, samples: range, terms: int) -> Ints:
    """Returns the first 32 binary digits of the scrambled points, as (sample, term)."""
    first, stop = samples.start // REPLICATES, -(-samples.stop // REPLICATES)
    numbers = np.arange(first, stop)
    digits = np.zeros((len(numbers), 1, terms), dtype=np.uint32)
    for bit, direction in enumerate(_directions(terms, (stop - 1).bit_length())):
        digits[(numbers >> bit) & 1 == 1] ^= direction
    keys = np.random.default_rng(stream).integers(
        1 << 32, size=(5, REPLICATES, terms), dtype=np.uint32
    )
    points = reverse_bits(_scramble(digits, keys))
    skip = samples.start - first * REPLICATES
    return points.reshape(len(numbers) * REPLICATES, terms)[skip : skip + len(samples)]


def _scramble(digits: Ints, keys: Ints) -> Ints:
    """Applies Owen's scrambling by hashing, after Laine and Karras.

    The leading digit is the lowest bit. Each step flips a bit depending on lower bits alone, so
    strata are permuted and never mixed. The first step makes every point uniform, and the later
    ones are bijections that keep it so.
    """
    x = digits + keys[0]
    x ^= x * (keys[1] << 1)
    x *= keys[2] | 1
    x ^= x * (keys[3] << 1)
    x ^= x * (keys[4] << 1)
    return x


@lru_cache(maxsize=256)
def _directions(terms: int, bits: int) -> Ints:
    """Returns the direction numbers with their bits reversed, as (bit, term)."""
    if bits == 0 or terms == 0:
        return np.zeros((bits, terms), dtype=np.uint32)
    # A few sizes serve all requests, and are stored: SciPy's module takes a second to import.
    shape = max(12, -(-bits // 4) * 4), min(8 ** -(-max(terms, 32).bit_length() // 3), _DIMENSIONS)
    (known,) = stored("sobol-{}-{}".format(*shape), lambda: [_from_scipy(*shape)])
    # Further terms reuse the directions. With their own scrambling they stay unbiased.
    return known[:bits, np.arange(terms) % _DIMENSIONS]


def _from_scipy(bits: int, dimensions: int) -> Ints:
    """Recovers the direction numbers from the points of SciPy's unscrambled sequence."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    engine.random(1)
    points = np.empty((bits, dimensions), dtype=np.uint32)
    for bit in range(bits):
        engine.fast_forward((1 << bit) - engine.num_generated)
        points[bit] = engine.random(1)[0] * 2.0**32
    # In SciPy's Gray-code order, point 2^b is the sum of direction numbers b and b − 1.
    return reverse_bits(np.bitwise_xor.accumulate(points))


def reverse_bits(x: Ints) -> Ints:
    """Returns 32-bit integers with their bits in the opposite order."""
    x = x.byteswap()
    for width, mask in ((4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        x = (x >> width) & mask | (x & mask) << width
    return x
