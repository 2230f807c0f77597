"""The steps of conjugate gradients on lane arrays, for matrices scaled to a unit diagonal.

The matrix, the residual and the solution are in double precision. The direction p is in single
precision, which costs no accuracy: its rounded value is the one that all other steps use.

Layout: a vector is (unknown, lane), the entries of a matrix are (entry, lane), and a number for
each lane is (1, lane). The initial guess, which all lanes share, is (unknown).
"""

from mifem_dolfinx.solve.batched.lanes import broadcast, item, load, sqrt, store
from mifem_dolfinx.solve.batched.sparse import Triangle
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import kernel

_LEAST_UNIT = 1e-150  # keeps a residual of zero from being divided by zero


@kernel
def normalise(triangle: Triangle, entries: Floats, lower: Floats, scale: Floats) -> None:
    """Sets scale = diag(K)^(−1/2), and `lower` to the strict lower triangle of scale · K · scale.

    Entry e of row i becomes lower[e − i], so `lower` may be `entries` itself.
    """
    start, column = triangle
    for i in range(len(scale)):
        diagonal = item(start, i + 1) - 1
        own = 1 / sqrt(load(entries, diagonal))
        store(scale, i, own)
        for e in range(item(start, i), diagonal):
            store(lower, e - i, load(entries, e) * own * load(scale, item(column, e)))


@kernel
def subtract_guess(
    triangle: Triangle, entries: Floats, guess: Floats, r: Floats, energy: Floats
) -> None:
    """Turns the load f in r into the residual f − K · guess, for the unscaled K.

    It also sets energy = guessᵀ (f + r), with the new r.
    """
    start, column = triangle
    total = broadcast(0, r)
    for i in range(len(r)):
        own, left, diagonal = item(guess, i), broadcast(0, r), item(start, i + 1) - 1
        for e in range(item(start, i), diagonal):
            j = item(column, e)
            left += load(entries, e) * item(guess, j)
            store(r, j, load(r, j) - load(entries, e) * own)
        rest = load(r, i) - left
        store(r, i, rest - load(entries, diagonal) * own)
        total += own * (rest + load(r, i))
    store(energy, 0, total)


@kernel
def begin(
    scale: Floats, unit: Floats, u: Floats, r: Floats, p: Floats, z: Floats, first: Floats
) -> None:
    """Starts the iteration with u = p = 0 and z = first = r ← scale · r / unit.

    It sets `unit` to the norm of scale · r, which keeps z within single precision.
    """
    total = broadcast(0, r)
    for i in range(len(r)):
        scaled = load(r, i) * load(scale, i)
        total += scaled * scaled
    store(unit, 0, sqrt(total) + _LEAST_UNIT)
    inverse = 1 / load(unit, 0)
    for i in range(len(r)):
        store(r, i, load(r, i) * load(scale, i) * inverse)
        store(z, i, load(r, i))
        store(first, i, load(r, i))
        store(u, i, 0)
        store(p, i, 0)


@kernel
def search(
    triangle: Triangle, lower: Floats, beta: Floats, z: Floats, p: Floats, q: Floats, out: Floats
) -> None:
    """Sets p ← z + β p, q = K p and out = pᵀq, in one pass over the result of `normalise`."""
    start, column = triangle
    curvature, weight = broadcast(0, q), load(beta, 0)
    for i in range(len(p)):
        store(p, i, load(z, i) + weight * load(p, i))
        direction, left = broadcast(1, q) * load(p, i), broadcast(0, q)
        for e in range(item(start, i), item(start, i + 1) - 1):
            j, entry = item(column, e), load(lower, e - i)
            left += entry * load(p, j)
            store(q, j, load(q, j) + entry * direction)
        store(q, i, left + direction)
        curvature += (left + left + direction) * direction
    store(out, 0, curvature)


@kernel
def advance(alpha: Floats, p: Floats, q: Floats, u: Floats, r: Floats, z: Floats) -> None:
    """Sets u ← u + α p, and z = r ← r − α q."""
    step = load(alpha, 0)
    for i in range(len(u)):
        residual = load(r, i) - step * load(q, i)
        store(u, i, load(u, i) + step * load(p, i))
        store(r, i, residual)
        store(z, i, residual)


@kernel
def true_residual(triangle: Triangle, lower: Floats, u: Floats, r: Floats, out: Floats) -> None:
    """Sets r ← r − K u and out = rᵀr, with the result of `normalise`."""
    start, column = triangle
    total = broadcast(0, r)
    for i in range(len(r) - 1, -1, -1):  # backwards, so that a row is complete when it is reached
        own = load(u, i)
        rest = load(r, i) - own
        for e in range(item(start, i), item(start, i + 1) - 1):
            j, entry = item(column, e), load(lower, e - i)
            rest -= entry * load(u, j)
            store(r, j, load(r, j) - entry * own)
        store(r, i, rest)
        total += rest * rest
    store(out, 0, total)


@kernel
def finish(scale: Floats, unit: Floats, guess: Floats, u: Floats) -> None:
    """Turns the scaled correction u into the solution guess + unit · scale · u."""
    for i in range(len(u)):
        store(u, i, item(guess, i) + load(u, i) * load(scale, i) * load(unit, 0))
