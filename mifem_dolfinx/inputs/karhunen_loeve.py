"""The Karhunen–Loève modes of a covariance on any domain, by Nyström's method in tiers.

A tier takes the leading eigenfunctions of the covariance that the earlier tiers leave over, on
twice as many nodes as the last. So further modes never change the earlier ones, and Σ φⱼ(x) φⱼ(y)
tends to the covariance however coarse the first tier is.
"""

from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.inputs.covariance import averaged_covariances, covariances
from mifem_dolfinx.inputs.discrete import coefficient_rule
from mifem_dolfinx.inputs.modes import Effort
from mifem_dolfinx.inputs.nodes import even_rule
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.mesh.quadrature import rules_for
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem import correlations
from mifem_dolfinx.problem.covariance import KEY, Covariance
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.cache import digest, notices, stored

_FIRST_MODES = 512  # The first tier has so many modes, and each further tier twice as many.
_NODES_PER_MODE = 4
_NEGLIGIBLE = 1e-12  # Eigenvalues below this fraction of the total variance are rounding errors.
# One matrix product takes so many modes and rows. A mode is always in the same block, so that its
# bits do not depend on which other modes are asked for.
_BLOCK, _ROWS = 64, 256
# The modes of a tier vary no faster than its nodes are spaced. So the quadrature points for their
# cell means are this multiple of that spacing apart.
_QUADRATURE_SPACING = 1.5
# Two eigenvalues count as equal if they differ by at most the first fraction of the larger one,
# plus the second fraction of the total variance.
_RELATIVE_GAP, _ABSOLUTE_GAP = 1e-9, 1e-15
# In the cost model, an eigenproblem on n nodes takes these seconds per n³ and these bytes per n².
_EIGENPROBLEM_SECONDS, _EIGENPROBLEM_BYTES = 1.5e-10, 44
# One value of the covariance, and one term of a matrix product, take these seconds.
_COVARIANCE_SECONDS, _PRODUCT_SECONDS = 4e-9, 5e-11


class _Tier(NamedTuple):
    """The modes of one Nyström eigenproblem.

    They are φ(x) = C(x, nodes) @ weights − (the earlier modes at x) @ corrections. Layout: nodes
    (node, coordinate); weights (node, mode); corrections (earlier mode, mode).
    """

    nodes: Floats
    weights: Floats
    corrections: Floats
    eigenvalues: Floats


class KarhunenLoeve:
    """The Karhunen–Loève `Modes` of a covariance. Tiers are computed on demand, and cached."""

    key = KEY
    horizon = _FIRST_MODES

    def __init__(self, covariance: Covariance, mesh: Triangulation) -> None:
        self._covariance, self._cells = covariance, Cells.of(mesh)
        self._tiers: list[_Tier] = []
        here = Path(__file__)
        kinds = Path(correlations.__file__)
        sources = [here, kinds, *(file.with_name("covariance.py") for file in (here, kinds))]
        self._cache_key = digest(
            [repr(covariance).encode(), *(path.read_bytes() for path in sources)]
        )
        self._add_tier()
        found = int(np.count_nonzero(self._tiers[0].eigenvalues))
        self.length = found if found < _FIRST_MODES else None
        self.variance: float | None = covariance.variance

    def eigenvalues(self, terms: int) -> Floats:
        """Returns the eigenvalues of the first `terms` modes."""
        return np.concatenate([tier.eigenvalues for tier in self._tiers_for(terms)])[:terms]

    def values(self, numbers: range, places: Places) -> list[Floats]:
        x = places.x.reshape(len(places.x), -1, 1).transpose(1, 2, 0)
        return list(self._averages(numbers, x, np.ones(1)).reshape(-1, *places.shape))

    def discrete(self, numbers: range, cells: Cells, degree: int) -> list[Floats]:
        if degree > 1:
            return self.values(numbers, cells.at(coefficient_rule(cells.mesh.dim, degree)[0]))
        means, dim = np.empty((len(numbers), len(cells), 1)), cells.mesh.dim
        for tier in range(_tier_count(numbers.stop - 1)):
            part = range(
                max(numbers.start, _modes_before(tier) + 1),
                min(numbers.stop, _modes_before(tier + 1) + 1),
            )
            if not part:
                continue
            spacing = (self._volume / _node_count(tier)) ** (1 / dim)
            for chosen, barycentric, weights in rules_for(cells, _QUADRATURE_SPACING * spacing):
                x = cells[chosen].at(barycentric).x.transpose(1, 2, 0)
                rows = slice(part.start - numbers.start, part.stop - numbers.start)
                means[rows, chosen, 0] = self._averages(part, x, weights)
        return list(means)

    def may_jump(self, j: int) -> bool:
        return False

    def setup_effort(self, terms: int) -> Effort:
        later = [float(_node_count(tier)) for tier in range(1, _tier_count(terms))]
        seconds = sum(_EIGENPROBLEM_SECONDS * nodes**3 for nodes in later)
        return Effort(seconds, _EIGENPROBLEM_BYTES * max(later, default=0) ** 2)

    def cheap_end(self, terms: int) -> int:
        return _modes_before(_tier_count(terms + 1) - 1)

    def seconds(self, terms: int, cells: float, points: int) -> float:
        """Returns the modelled time of `discrete`.

        Cell means take three points each, and on a coarse mesh about two for each node.
        """
        seconds = 0.0
        for tier in range(_tier_count(terms)):
            nodes, modes = _node_count(tier), min(terms + _BLOCK, _modes_before(tier + 1))
            evaluated = cells * points if points > 1 else max(3 * cells, 2 * nodes)
            seconds += nodes * (
                _COVARIANCE_SECONDS * evaluated + _PRODUCT_SECONDS * modes * cells * points
            )
        return seconds

    def _averages(self, numbers: range, x: Floats, weights: Floats) -> Floats:
        """Returns Σ_q weights[q] · φⱼ(x[row, q]) for the modes j in `numbers`.

        Layout: x (row, point, coordinate) → (j, row).
        """
        result = np.empty((len(numbers), len(x)))
        for first in range(0, len(x) if numbers else 0, _ROWS):
            rows = x[first : first + _ROWS]
            modes = np.empty((len(rows), 0))
            tiers = self._tiers_for(numbers[-1])
            for tier in tiers:
                averaged = averaged_covariances(self._covariance, rows, weights, tier.nodes)
                blocks = [modes]
                for start in range(0, numbers[-1] - modes.shape[1], _BLOCK):
                    block = np.s_[:, start : start + _BLOCK]
                    if tier is tiers[-1] and modes.shape[1] + start + _BLOCK < numbers.start:
                        blocks.append(np.zeros((len(rows), _BLOCK)))  # nothing asks for these
                    else:
                        blocks.append(
                            averaged @ tier.weights[block] - modes @ tier.corrections[block]
                        )
                modes = np.hstack(blocks)
            result[:, first : first + _ROWS] = modes[:, numbers.start - 1 : numbers[-1]].T
        return result

    def _tiers_for(self, terms: int) -> list[_Tier]:
        """Returns the tiers that hold the first `terms` modes, adding any that are missing."""
        while len(self._tiers) < _tier_count(terms):
            self._add_tier()
        return self._tiers[: _tier_count(terms)]

    def _add_tier(self) -> None:
        """Appends the next tier, from the disk cache if it is there."""
        nodes, weights = even_rule(self._cells, _node_count(len(self._tiers)))
        if not self._tiers:
            self._volume = float(weights.sum())
        self._cache_key = digest([self._cache_key.encode(), nodes.tobytes(), weights.tobytes()])
        found = stored(f"modes-{self._cache_key}", lambda: self._next_tier(nodes, weights))
        self._tiers.append(_Tier(*found))

    def _next_tier(self, nodes: Floats, weights: Floats) -> _Tier:
        """Solves the Nyström eigenproblem of the covariance that the earlier modes leave over."""
        size, known = _FIRST_MODES << len(self._tiers), _modes_before(len(self._tiers))
        if known:
            notices.info(f"computing modes {known + 1:,} to {known + size:,} of the covariance")
        earlier = self._averages(range(1, known + 1), nodes[:, None], np.ones(1))
        roots = np.sqrt(weights)
        matrix = covariances(self._covariance, nodes, nodes)
        matrix -= earlier.T @ earlier
        matrix *= roots
        matrix *= roots[:, None]
        values, vectors = np.linalg.eigh(matrix)  # SciPy's would keep other threads from running
        total = self._covariance.variance * self._volume
        kept = min(size, int(np.sum(values > _NEGLIGIBLE * total)))
        vectors = canonical_eigenvectors(values[::-1], vectors[:, ::-1], kept, total)

        eigenvalues, scaled = np.zeros(size), np.zeros((len(nodes), size), order="F")
        eigenvalues[:kept] = values[::-1][:kept]
        scaled[:, :kept] = roots[:, None] * vectors / np.sqrt(eigenvalues[:kept])
        return _Tier(nodes, scaled, earlier @ scaled, eigenvalues)


def _node_count(tier: int) -> int:
    """Returns the number of quadrature nodes that a tier may have at most."""
    return _NODES_PER_MODE * _FIRST_MODES << tier


def _modes_before(tier: int) -> int:
    """Returns the number of modes in all tiers before this one."""
    return _FIRST_MODES * (2**tier - 1)


def _tier_count(terms: int) -> int:
    """Returns the number of tiers that the first `terms` modes need."""
    return len(list(takewhile(lambda tier: _modes_before(tier) < terms, count())))


def canonical_eigenvectors(values: Floats, vectors: Floats, kept: int, total: float) -> Floats:
    """Returns the first `kept` eigenvectors, with reproducible signs and bases of eigenspaces.

    LAPACK leaves both to rounding. Here the vectors of each eigenspace are made triangular against
    fixed probes. `values` are in descending order, `vectors` are columns, and `total` is the total
    variance.
    """
    gaps = (
        np.flatnonzero(-np.diff(values) > _RELATIVE_GAP * values[:-1] + _ABSOLUTE_GAP * total) + 1
    )
    result = vectors[:, :kept].copy()
    for first, stop in zip([0, *gaps], [*gaps, len(values)], strict=True):
        if first >= kept:
            break
        probes = np.random.default_rng(0).random((min(stop, kept) - first, len(vectors)))
        q, r = np.linalg.qr((probes @ vectors[:, first:stop]).T)
        result[:, first:stop] = vectors[:, first:stop] @ (q * np.where(r.diagonal() < 0, -1, 1))
    return result
