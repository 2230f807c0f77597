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
from mifem_dolfinx.problem.covariance import Covariance
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.cache import digest, notices, stored

_FIRST_MODES = 512
_NODES_PER_MODE = 4
_NEGLIGIBLE = 1e-12  # of the total variance: smaller eigenvalues are rounding
_BLOCK = 64  # modes in one matrix product, always the same ones, so that their bits are too
_ROWS = 256  # in one matrix product


class _Tier(NamedTuple):
    """Its modes are φ(x) = C(x, nodes) @ weights − (the earlier modes at x) @ corrections."""

    nodes: Floats
    weights: Floats
    corrections: Floats
    eigenvalues: Floats


class KarhunenLoeve:
    key = "coefficient.covariance"
    horizon = _FIRST_MODES

    def __init__(self, covariance: Covariance, mesh: Triangulation) -> None:
        self._covariance, self._cells = covariance, Cells.of(mesh)
        self._tiers: list[_Tier] = []
        here = Path(__file__)
        sources = [here, here.with_name("covariance.py"), Path(correlations.__file__)]
        self._key = digest([repr(covariance).encode(), *(path.read_bytes() for path in sources)])
        self._add_tier()
        found = int(np.count_nonzero(self._tiers[0].eigenvalues))
        self.length = found if found < _FIRST_MODES else None
        self.variance: float | None = covariance.variance

    def eigenvalues(self, terms: int) -> Floats:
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
            # The modes of a tier vary no faster than its nodes are spaced.
            spacing = (self._volume / _nodes(tier)) ** (1 / dim)
            for chosen, barycentric, weights in rules_for(cells, 1.5 * spacing) if part else ():
                x = cells[chosen].at(barycentric).x.transpose(1, 2, 0)
                rows = slice(part.start - numbers.start, part.stop - numbers.start)
                means[rows, chosen, 0] = self._averages(part, x, weights)
        return list(means)

    def may_jump(self, j: int) -> bool:
        return False

    def finding(self, terms: int) -> Effort:
        later = [float(_nodes(tier)) for tier in range(1, _tier_count(terms))]
        return Effort(sum(1.5e-10 * nodes**3 for nodes in later), 44 * max(later, default=0) ** 2)

    def cheap_end(self, terms: int) -> int:
        return _modes_before(_tier_count(terms + 1) - 1)

    def seconds(self, terms: int, cells: float, points: int) -> float:
        """Cell means take three points each, and on a coarse mesh about two for each node."""
        seconds = 0.0
        for tier in range(_tier_count(terms)):
            nodes, modes = _nodes(tier), min(terms + _BLOCK, _modes_before(tier + 1))
            evaluated = cells * points if points > 1 else max(3 * cells, 2 * nodes)
            seconds += nodes * (4e-9 * evaluated + 5e-11 * modes * cells * points)
        return seconds

    def _averages(self, numbers: range, x: Floats, weights: Floats) -> Floats:
        """Weighted sums over each row's points: (row, point, coordinate) → (j, row)."""
        result = np.empty((len(numbers), len(x)))
        for first in range(0, len(x) if numbers else 0, _ROWS):
            rows = x[first : first + _ROWS]
            modes = np.empty((len(rows), 0))
            for tier in (tiers := self._tiers_for(numbers[-1])):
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
        while len(self._tiers) < _tier_count(terms):
            self._add_tier()
        return self._tiers[: _tier_count(terms)]

    def _add_tier(self) -> None:
        nodes, weights = even_rule(self._cells, _nodes(len(self._tiers)))
        if not self._tiers:
            self._volume = float(weights.sum())
        self._key = digest([self._key.encode(), nodes.tobytes(), weights.tobytes()])
        found = stored(f"modes-{self._key}", lambda: self._next_tier(nodes, weights))
        self._tiers.append(_Tier(*found))

    def _next_tier(self, nodes: Floats, weights: Floats) -> _Tier:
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


def _nodes(tier: int) -> int:
    return _NODES_PER_MODE * _FIRST_MODES << tier


def _modes_before(tier: int) -> int:
    return _FIRST_MODES * (2**tier - 1)


def _tier_count(terms: int) -> int:
    return len(list(takewhile(lambda tier: _modes_before(tier) < terms, count())))


def canonical_eigenvectors(values: Floats, vectors: Floats, kept: int, total: float) -> Floats:
    """Fixes the signs, and the basis where eigenvalues repeat, which LAPACK leaves to rounding.

    Within each eigenspace, the vectors are made triangular against fixed probes.
    """
    gaps = np.flatnonzero(-np.diff(values) > 1e-9 * values[:-1] + 1e-15 * total) + 1
    result = vectors[:, :kept].copy()
    for first, stop in zip([0, *gaps], [*gaps, len(values)], strict=True):
        if first >= kept:
            break
        probes = np.random.default_rng(0).random((min(stop, kept) - first, len(vectors)))
        q, r = np.linalg.qr((probes @ vectors[:, first:stop]).T)
        result[:, first:stop] = vectors[:, first:stop] @ (q * np.where(r.diagonal() < 0, -1, 1))
    return result
