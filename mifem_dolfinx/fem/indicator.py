"""A goal-oriented indicator of the mesh error: the residual, weighted with the adjoint's error.

The problem's own forms are assembled with degree p + 1. Its solution u and each quantity's adjoint
solution z are computed in the subspace of degree p. Their residuals r then have high frequencies
only, so a few steps of conjugate gradients give their errors e. Stretched cells would stall them,
and there e is solved for. A quantity's error is r(u) · e(z), and a cell's share in it is at most
√(ε(u) ε(z)), where ε is the cell's share in r · e.

That sees what degree p + 1 sees. What it misses of the coefficient is a second, *unresolved* part.
"""

from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.inputs.realisations import Realisations
from mifem_dolfinx.inputs.variation import (
    energies_at_stake,
    seen_by_elements,
    variation_of_a_factor,
)
from mifem_dolfinx.mesh.adapted import divisible
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.sampling.model import MeshError
from mifem_dolfinx.solve.batched.synthesis import sum_of_waves
from mifem_dolfinx.solve.conductivity import own_conductivity
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.extrema import level_quantity
from mifem_dolfinx.solve.matrices import DIRECT_LIMIT, Matrix
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.support.arrays import EPSILON, Floats, Ints, quotient

# Conjugate gradients stop when a step adds less than this share to r · e. Flat cells and
# anisotropic coefficients take the most steps.
_SETTLED, _MOST_STEPS = 0.005, 60
_RTOL = 1e-8  # of the solves
_NOISE = 1e-13  # of the energy: a smaller squared error may be the solves' own
_OUTSIZED = 100  # times an even share: a cell with more is taken to lie at a singularity
_NEGLIGIBLE = 1e-12  # a shape function up to this size is zero but for rounding


class Indication(NamedTuple):
    """The indicator on one mesh, as the mean over the pilot samples."""

    total: MeshError
    in_cells: Floats
    """Each cell's share in `total.bound`, as (quantity, cell)."""
    improved: Floats
    """The quantities with their estimated errors removed."""
    overlap: Floats
    """For each quantity, the share of its error that all pilots have in the same cells."""

    def against(self, own: Floats | None) -> MeshError:
        """Returns the error of a level that has these values for the pilots, if they are known.

        It includes that of the level's own rules for A, for the other data and for the geometry.
        """
        if own is None:
            return self.total
        return self.total._replace(signed=np.where(self.total.size > 0, self.improved - own, 0))


class IndicatorError(Exception):
    """The indicator cannot be computed for a problem, whose own solves may still work."""


class _Errors(NamedTuple):
    """The indicator of one sample. The two parts have the layout (quantity, cell)."""

    values: Floats
    signed: Floats
    resolved: Floats
    unresolved: Floats


def indicate(
    problem: Problem, inputs: Inputs, mesh: Triangulation, pilots: Floats, symmetric: bool
) -> Indication:
    """Returns the indicator for the samples with the factors `pilots`, given as (sample, term)."""
    try:
        spaces = _Spaces(problem, inputs, mesh, symmetric)
        cells = spaces.rich.mesh.cells
        realisations = Realisations.of(inputs, pilots, sum_of_waves)
        A, variations, cut = seen_by_elements(realisations, cells, problem.degree + 1)
        if factor := own_conductivity(spaces.rich):
            variations += variation_of_a_factor(factor, cells, problem.degree + 1)
        if inputs.own.transform(A.reshape(*A.shape[:2], -1, 1)) is not None:
            raise IndicatorError("the coefficient is not positive and finite everywhere")
        data = (spaces.rich.data.completed(*pair) for pair in zip(A, pilots, strict=True))
        samples = [spaces.errors(D, own, cut) for D, own in zip(data, variations, strict=True)]
    except (ValueError, RuntimeError) as error:  # the package's own errors, and those of UFL
        raise IndicatorError(str(error).rstrip(".")) from error
    mean = _Errors(*(np.mean(parts, axis=0) for parts in zip(*samples, strict=True)))
    if not all(np.isfinite(part).all() for part in mean):
        raise IndicatorError("it is not finite")
    in_cells = np.empty_like(mean.resolved)
    in_cells[:, cells.numbers] = mean.resolved + mean.unresolved
    even_shares = mean.resolved.mean(axis=1, keepdims=True)
    total = MeshError(
        size=np.where(spaces.relative, 0, np.abs([s.values for s in samples]).mean(axis=0)),
        signed=np.where(spaces.relative, 0, mean.signed),
        resolved=mean.resolved.sum(axis=1),
        unresolved=mean.unresolved.sum(axis=1),
        stuck=mean.resolved[:, ~divisible(mesh)[cells.numbers]].sum(axis=1),
        singular=mean.resolved.sum(axis=1, where=mean.resolved > _OUTSIZED * even_shares),
    )
    shares = [quotient(s.resolved, s.resolved.sum(axis=1, keepdims=True), 0) for s in samples]
    return Indication(total, in_cells, mean.values + total.signed, np.min(shares, axis=0).sum(1))


class _Spread:
    """The integral of (u − its mean)², by a nodal rule.

    It stands in for a quantity with a threshold, whose derivative vanishes. A contour of u moves by
    about the same share of the domain as that by which the spread is off.
    """

    linear = homogenises = False
    lifting = 0.0

    def __init__(self, dofs: Ints, volumes: Floats) -> None:
        self._masses = np.bincount(dofs.ravel(), volumes.repeat(dofs.shape[1]))

    def linearised(self, u: Floats) -> tuple[float, Floats]:
        """Returns the value and the gradient at the function with these unknowns."""
        deviations = u - np.average(u, weights=self._masses)
        return float(self._masses @ deviations**2), 2 * self._masses * deviations


type _Goal = LevelQuantity | _Spread


class _Adjoint(NamedTuple):
    """A quantity and its gradient at u, with the adjoint solution of degree p and its residual."""

    value: float
    gradient: Floats
    z: Floats
    residual: Floats


class _Spaces:
    """The forms of degree p + 1 on one mesh, and the subspace of degree p.

    Both are continuous. The errors of discontinuous elements lie in the same cells.
    """

    def __init__(
        self, problem: Problem, inputs: Inputs, mesh: Triangulation, symmetric: bool
    ) -> None:
        enriched = copy(problem)  # `replace` would refuse degree 5
        vars(enriched).update(degree=problem.degree + 1, family="lagrange")
        self.rich = rich = Discretisation(enriched, inputs, mesh, reference=True)
        rich.on.subdomains.follows_data = True
        self._symmetric = symmetric
        factorises = rich.size <= DIRECT_LIMIT[mesh.dim]
        self._solves_for_errors = symmetric and factorises and rich.coefficient.is_stiff
        self._dofs, self._volumes = rich.space.dofmap.list, volumes(rich.mesh.cells.vertices)
        quantities = [level_quantity(rich, *named) for named in problem.goals.items()]
        self.relative = [G.has_a_threshold for G in quantities]
        """Tells for each quantity whether its errors are the relative ones of a stand-in."""
        self._goals = [
            _Spread(self._dofs, self._volumes) if G.has_a_threshold else G for G in quantities
        ]
        self._cells_of_dof = np.bincount(self._dofs.ravel(), minlength=rich.size)
        self._free = np.zeros(rich.size)
        self._free[rich.free] = 1

        space = fem.functionspace(rich.mesh.mesh, ("Lagrange", problem.degree))
        self._embedding = _interpolation(space, rich.space)
        self._restriction = _interpolation(rich.space, space)
        self._coarse_free = np.flatnonzero(abs(self._embedding[rich.fixed]).sum(axis=0) == 0)
        liftings = [G.lifting * np.ones(rich.size) for G in self._goals]
        self._adjoint_offsets = [self._continued(w) - w for w in liftings]

    def errors(self, D: Floats, variation: Floats, cut: Ints) -> _Errors:
        """Returns the indicator of one sample, whose values of A are as `Seen` describes."""
        rich = self.rich
        rich.set_sample(D)
        K = Matrix(rich.assembled_matrix(), rich.free, rich.mesh.dim, self._symmetric, _RTOL)
        u, residual, adjoints = self._solve(K)
        smoother = K.entries if self._symmetric else csr_array(K.entries + K.entries.T) / 2
        error_of = K.solve if self._solves_for_errors else partial(_smoothed, smoother, self._free)
        error = error_of(residual)
        noise = _NOISE * (abs(u @ (K @ u)) + EPSILON * K.entries.diagonal() @ u**2)
        if residual @ error <= noise:
            error[:] = 0
        primal = self._shares(residual, error)
        energies = self._energies(u, cut) if variation.any() else variation

        def errors_of(G: _Goal, adjoint: _Adjoint) -> tuple[float, float, Floats, Floats]:
            value, gradient, z, r = adjoint
            signed, resolved, unresolved = r @ error, np.zeros_like(primal), np.zeros_like(primal)
            if error.any():
                resolved = np.sqrt(primal * self._shares(r, error_of(r)))
            if error.any() and not G.linear:  # The adjoint of an energy may even vanish.
                second_order = G.linearised(u + error)[0] - value - gradient @ error
                signed += second_order
                resolved += abs(second_order) * _normalised(primal)
            if variation.any():
                unresolved = variation * np.sqrt(energies * self._energies(z + G.lifting, cut))
            if variation.any() and not G.homogenises:  # It feels A itself, or u to second order.
                shares = np.maximum(_normalised(self._volumes), _normalised(energies))
                unresolved += abs(value) * variation * shares
            return float(value + residual @ z), float(signed), resolved, unresolved

        found = zip(*map(errors_of, self._goals, adjoints), strict=True)
        values, *parts = map(np.array, found)
        scale = np.where(self.relative, quotient(np.ones_like(values), np.abs(values), 0), 1)
        return _Errors(values, *((part.T * scale).T for part in parts))

    def _solve(self, K: Matrix) -> tuple[Floats, Floats, list[_Adjoint]]:
        """Returns u of degree p, its residual, and the adjoint of each quantity."""
        rich, P, transposed = self.rich, self._embedding, K.transposed()
        galerkin = csr_array(P.T @ (K.entries @ P))
        small = Matrix(galerkin, self._coarse_free, rich.mesh.dim, self._symmetric, _RTOL)
        lifting, load = self._continued(rich.g.x.array), rich.load()
        with small, small.transposed() as small_transposed:
            u = lifting + P @ small.solve(P.T @ (load - K @ lifting))
            adjoints = []
            for G, offset in zip(self._goals, self._adjoint_offsets, strict=True):
                value, gradient = G.linearised(u)
                z = offset + P @ small_transposed.solve(P.T @ (gradient - transposed @ offset))
                adjoints.append(
                    _Adjoint(value, gradient, z, self._free * (gradient - transposed @ z))
                )
        return u, self._free * (load - K @ u), adjoints

    def _shares(self, residual: Floats, error: Floats) -> Floats:
        """Returns each cell's share in r · e. It is local once e has lost its part of degree p."""
        products = residual * (error - self._embedding @ (self._restriction @ error))
        return np.abs((products / self._cells_of_dof)[self._dofs].sum(axis=1))

    def _continued(self, w: Floats) -> Floats:
        """Returns the function that has the Dirichlet values of w, and degree p elsewhere."""
        return np.where(self._free, self._embedding @ (self._restriction @ w), w)

    def _energies(self, w: Floats, cut: Ints) -> Floats:
        """Returns for each cell the part of a(w, w) that is proportional to A, and is at stake."""
        self.rich.u.x.array[:] = w
        form = self._energy_form
        energies = fem.assemble_vector(form).array[form.function_spaces[0].dofmap.map()[:, 0]]
        return energies_at_stake(np.abs(energies), self.rich.mesh.cells, cut)

    @cached_property
    def _energy_form(self) -> fem.Form:
        rich, A = self.rich, self.rich.coefficient.function
        energy = ufl.Form(rich.stated_bilinear(rich.u, rich.u).integrals_by_type("cell"))
        in_one_cell = ufl.TestFunction(rich.on.broken_space(0)) * A
        return rich.on.subdomains.compile(ufl.derivative(energy, A, in_one_cell))


def _normalised(weights: Floats) -> Floats:
    """Returns the shares of the weights in their sum, or zeros if that is 0."""
    return weights / (weights.sum() or 1)


def _interpolation(source: fem.FunctionSpace, target: fem.FunctionSpace) -> csr_array:
    """Returns the matrix that interpolates between two Lagrange spaces on one mesh."""
    table = source.element.basix_element.tabulate(0, target.element.basix_element.points)[0, ..., 0]
    dofs, size = target.dofmap.list, target.dofmap.index_map.size_local
    cell, node = np.empty((2, size), dtype=np.int32)
    cell[dofs], node[dofs] = np.arange(len(dofs))[:, None], np.arange(dofs.shape[1])
    weights = np.where(np.abs(table) > _NEGLIGIBLE, table, 0)[node]
    rows = weights.ravel(), source.dofmap.list[cell].ravel(), np.arange(size + 1) * table.shape[1]
    matrix = csr_array(rows, (size, source.dofmap.index_map.size_local))
    matrix.eliminate_zeros()
    return matrix


def _smoothed(K: csr_array, free: Floats, load: Floats) -> Floats:
    """Returns about K⁻¹ load, by conjugate gradients with Jacobi's method.

    `free` is 1 at the free unknowns, and 0 at the fixed ones.
    """
    inverse = quotient(free, np.abs(K.diagonal()), 0)
    r, e, p, gained = load.copy(), np.zeros_like(load), inverse * load, 0.0
    rho = r @ p
    for _ in range(_MOST_STEPS):
        q = K @ p
        if not (curvature := p @ q) > 0:
            break
        alpha = rho / curvature
        e += alpha * p
        gained += alpha * rho
        if alpha * rho < _SETTLED * gained:
            break
        r -= alpha * q
        z = inverse * r
        previous, rho = rho, r @ z
        p = z + rho / previous * p
    return e
