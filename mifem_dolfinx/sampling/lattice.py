"""A rank-1 lattice sequence in base 2, randomly shifted and folded by the tent transform.

Point k is {φ(k) z + Δ}, with the radical inverse φ, the generating vector z and the shift Δ of its
replicate. The first 2^m points are the lattice {k z / 2^m} for every m, so doubling a count keeps
all samples. The shift makes each point uniform whatever z is, so z decides the variance alone.

The tent transform t = 1 − |2x − 1| makes the integrand periodic. All components of z are odd, so
points 2k and 2k + 1 differ by 1/2 in x, and are antithetic in t: linear functions have no error.
"""

import numpy as np

from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.sampling.sobol import REPLICATES, reverse_bits
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.cache import digest, stored

# The vector is constructed for so many terms, and for up to 2^_BITS points in a replicate, which
# are a million samples. Its cost is about proportional to both numbers.
_CONSTRUCTED_TERMS, _BITS = 256, 16
# The weights add up to this, which keeps Π (1 + γⱼ B₂) below e. With far larger ones the criterion
# sees only the interactions of many terms, and may give two terms the same component.
_TOTAL_WEIGHT = 6
# Weights are rounded to so many steps per octave, so that the last bits of the effects change none.
# Below this share of the largest effect, the difference of two omitted effects may be rounding.
_STEPS_PER_OCTAVE, _NEGLIGIBLE = 2, 1e-10
# Candidates within this share of the best are tied, and the first is taken. Exact ties are common,
# as between z and its inverse in the second component, and rounding must not decide them.
_TIED = 1e-4
_NO_VECTOR = np.empty(0, dtype=int)


def lattice_points(
    stream: np.random.SeedSequence, samples: range, terms: int, vector: Ints = _NO_VECTOR
) -> Floats:
    """Returns the points of some samples, as (sample, term), for a constructed `vector`.

    Sample i is point i // REPLICATES of replicate i % REPLICATES. The components and the binary
    digits that were not constructed are random, and the same for all replicates.
    """
    # The stream has a row of `terms` numbers for each replicate's shift, and then one for z.
    generator = np.random.PCG64(stream)
    start = generator.state

    def random_row(row: int) -> Ints:
        generator.state = start
        return np.asarray(generator.advance(row * int(terms)).random_raw(terms))

    z, known = random_row(REPLICATES) | 1, vector[:terms].astype(np.uint64)
    z[: len(known)] = z[: len(known)] >> _BITS << _BITS | known
    # Coordinates are fractions of 2^64, so that overflow takes them modulo 1.
    numbers = np.arange(samples.start, samples.stop) // REPLICATES
    x = np.outer(reverse_bits(numbers.astype(np.uint32)).astype(np.uint64) << 32, z)
    for place, sample in enumerate(samples[:REPLICATES]):
        x[place::REPLICATES] += random_row(sample % REPLICATES)
    signed = x.view(np.int64) >> 11
    signed ^= signed >> 63  # the distance from the nearest integer, in 52 bits
    return (signed + 0.5) * 2.0**-52


def vector_for(model: Model) -> Ints:
    """Returns the leading components of a generating vector that suits a model's terms."""
    effects = _effects(model)
    if 0 < len(effects) == model.length:  # importance sampling chooses by one more coordinate
        effects = np.append(effects, effects.max())
    weights = product_weights(effects)
    key = f"lattice-{_BITS}-{digest([weights.tobytes()])}"
    return stored(key, lambda: [generating_vector(weights, _BITS)])[0]


def _effects(model: Model) -> Floats:
    """Returns the effect of each leading term, which is about its share in the variance."""
    terms = _CONSTRUCTED_TERMS if model.length is None else min(model.length, _CONSTRUCTED_TERMS)
    if model.outlook is not None:
        omitted = np.array([model.outlook.omitted(kept) for kept in range(terms + 1)], dtype=float)
        if np.isfinite(omitted).all() and omitted[0] > omitted[-1]:
            return omitted[:-1] - omitted[1:]
    return np.arange(1.0, terms + 1) ** -4  # of terms of size j⁻², as in the paper


def product_weights(effects: Floats) -> Floats:
    """Returns weights in proportion to the square roots of the effects, rounded.

    A folded smooth function has Fourier coefficients like h⁻², the squares of those that the
    criterion of `generating_vector` assumes. So its effects are the squares of the weights.
    """
    shares = np.maximum(effects / effects.max(initial=0), _NEGLIGIBLE)
    weights = 2 ** (np.round(_STEPS_PER_OCTAVE * np.log2(shares) / 2) / _STEPS_PER_OCTAVE)
    return np.asarray(_TOTAL_WEIGHT * weights / weights.sum())


def generating_vector(weights: Floats, bits: int) -> Ints:
    """Returns a vector for all lattices of up to 2^bits points, built component by component.

    With the Bernoulli polynomial B₂ and the product weights γ, the squared worst-case error of n
    points in the unanchored Sobolev space, averaged over the shifts, is

        e²(n, z) = −1 + (1/n) Σₖ Πⱼ (1 + γⱼ B₂({k zⱼ / n})).

    Each component minimises the sum over n = 8, 16, …, 2^bits of what it adds to e², relative to
    the least that any candidate adds for that n.

    This is the fast construction. The odd residues modulo n are ±5^i for i < n/4, and B₂ ignores
    the sign. For k = ±5^i and zⱼ = 5^c, the sum over the odd k is therefore a cyclic correlation,
    which one FFT gives for all c. The even k are the lattice of n/2 points.
    """
    powers = np.ones(1, dtype=np.int64)
    while len(powers) < 1 << bits - 2:
        powers = np.append(powers, powers * pow(5, len(powers), 1 << bits) % (1 << bits))
    sizes = [1 << m for m in range(3, bits + 1)]
    kernels = [_bernoulli(powers[: n // 4] % n / n) for n in sizes]
    spectra = [np.fft.rfft(kernel) for kernel in kernels]
    # The products over the components so far, less 1, at the points that are new in each lattice.
    products = [np.zeros(n // 4) for n in sizes]
    # The lattice of four points is the same for every odd component.
    first_kernel, first_products = _bernoulli(np.arange(4) / 4), np.zeros(4)
    vector = []
    for weight in weights:
        sums, scores = np.array([np.sum(first_kernel * first_products)]), np.zeros(1)
        for n, spectrum, product in zip(sizes, spectra, products, strict=True):
            odd = np.fft.irfft(spectrum * np.fft.rfft(product).conj())
            sums = (sums + 2 * odd.reshape(2, -1)).ravel()
            added = sums + 1 / (6 * n)  # the sum of B₂ itself, which would cancel in the FFT
            scores = (scores + added.reshape(2, -1) / added.min()).ravel()
        best = int(np.argmax(scores <= (1 + _TIED) * scores.min()))
        vector.append(powers[best])
        first_products += weight * first_kernel * (1 + first_products)
        for kernel, product in zip(kernels, products, strict=True):
            product += weight * np.roll(kernel, -best) * (1 + product)
    return np.array(vector, dtype=np.int64)


def _bernoulli(x: Floats) -> Floats:
    """Returns B₂(x), which is Σ cos(2π h x) / (π h)² over h = 1, 2, … on the unit interval."""
    return x * (x - 1) + 1 / 6
