"""The steps of conjugate gradients on lane arrays, for matrices scaled to a unit diagonal.

The matrix, the residual and the solution are in double precision. The direction p is in single
precision, which costs no accuracy: its rounded value is the one that all other steps use.
A number for each lane has the layout (1, lane).
"""

from mifem_dolfinx.solve.batched.lanes import item, load, root, spread, store
from mifem_dolfinx.solve.batched.sparse import Triangle
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import kernel


@kernel
def normalise(triangle: Triangle, entries: Floats, lower: Floats, scale: Floats) -> None:
    """scale = diag(K)^(−1/2), and `lower` gets what scale · K · scale has below its diagonal.

    Entry e of row i becomes lower[e − i], so `lower` may be `entries` itself.
    """
    start, column = triangle
    for i in range(len(scale)):
        diagonal = item(start, i + 1) - 1
        own = 1 / root(load(entries, diagonal))
        store(scale, i, own)
        for e in range(item(start, i), diagonal):
            store(lower, e - i, load(entries, e) * own * load(scale, item(column, e)))


@kernel
def subtract_guess(
    triangle: Triangle, entries: Floats, guess: Floats, r: Floats, energy: Floats
) -> None:
    """r ← f − K · guess and energy = guessᵀ (f + r), for one guess and the unscaled K and f = r."""
    start, column = triangle
    total = spread(0, r)
    for i in range(len(r)):
        own, left, diagonal = item(guess, i), spread(0, r), item(start, i + 1) - 1
        for e in range(item(start, i), diagonal):
            j = item(column, e)
            left += load(entries, e) * item(guess, j)
            store(r, j, load(r, j) - load(entries, e) * own)
        rest = load(r, i) - left
        store(r, i, rest - load(entries, diagonal) * own)
        total += own * (rest + load(r, i))
    store(energy, 0, total)


@kernel
def begin(scale: Floats, unit: Floats, u: Floats, r: Floats, p: Floats, z: Floats) -> None:
    """u = p = 0, and z = r ← scale · r / unit. The unit keeps z within single precision."""
    total = spread(0, r)
    for i in range(len(r)):
        scaled = load(r, i) * load(scale, i)
        total += scaled * scaled
    store(unit, 0, root(total) + 1e-150)
    inverse = 1 / load(unit, 0)
    for i in range(len(r)):
        store(r, i, load(r, i) * load(scale, i) * inverse)
        store(z, i, load(r, i))
        store(u, i, 0)
        store(p, i, 0)


@kernel
def search(
    triangle: Triangle, lower: Floats, beta: Floats, z: Floats, p: Floats, q: Floats, out: Floats
) -> None:
    """p ← z + β p, q = K p and out = pᵀq, in one pass over the result of `normalise`."""
    start, column = triangle
    curvature, weight = spread(0, q), load(beta, 0)
    for i in range(len(p)):
        store(p, i, load(z, i) + weight * load(p, i))
        direction, left = spread(1, q) * load(p, i), spread(0, q)
        for e in range(item(start, i), item(start, i + 1) - 1):
            j, entry = item(column, e), load(lower, e - i)
            left += entry * load(p, j)
            store(q, j, load(q, j) + entry * direction)
        store(q, i, left + direction)
        curvature += (left + left + direction) * direction
    store(out, 0, curvature)


@kernel
def advance(alpha: Floats, p: Floats, q: Floats, u: Floats, r: Floats, z: Floats) -> None:
    """u ← u + α p, and z = r ← r − α q."""
    step = load(alpha, 0)
    for i in range(len(u)):
        residual = load(r, i) - step * load(q, i)
        store(u, i, load(u, i) + step * load(p, i))
        store(r, i, residual)
        store(z, i, residual)


@kernel
def finish(scale: Floats, unit: Floats, guess: Floats, u: Floats) -> None:
    """Takes u back from the scaled correction to the solution."""
    for i in range(len(u)):
        store(u, i, item(guess, i) + load(u, i) * load(scale, i) * load(unit, 0))
