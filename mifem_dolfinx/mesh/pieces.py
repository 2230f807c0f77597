"""One rank's piece of a level that is too large for it.

A coarser level is partitioned, and each rank refines its own cells. A remeshed or adapted level, or
one with no coarser level large enough, is built whole and partitioned itself. A rank also holds
ghost cells: those that touch its own, and those on the Dirichlet boundary, whose values are
projected onto all of it at once.

DOLFINx's distributed meshes are not used, for two reasons. A level has to be the same mesh whether
it is split or whole, or the differences do not telescope, and DOLFINx refines by another rule. And
for two million triangles on two ranks, its partition and refinement take 4.5 s and 0.31 GB a rank,
against 2.3 s and 0.26 GB here, both with the DOLFINx mesh and its facets.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.locate import locate
from mifem_dolfinx.mesh.refine import Refinement, bisect, refine_uniformly
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

# The level that is partitioned is the first with at least so many cells for each rank.
_CELLS_PER_PIECE = 1000

type AllGather = Callable[[Ints], list[Ints]]
"""A collective function that takes one array from each rank and gives each rank all of them."""


@dataclass(frozen=True)
class Partition:
    """The partition of a whole level among the ranks, as one rank sees it."""

    whole: Triangulation
    owners: Ints
    """The rank that owns each cell of the whole level."""
    rank: int

    def owns(self, points: Floats) -> np.ndarray:
        """Tells for each point whether this rank owns it. Each has exactly one owner."""
        return self.owners[locate(Cells.of(self.whole), points, near_enough=1).cells] == self.rank


@dataclass(frozen=True, eq=False, kw_only=True)
class Piece(Triangulation):
    """One rank's part of a level: its own cells and its ghost cells.

    Its groups have only the members that it holds, which may be none.
    """

    cut: Partition
    owners: Ints
    """The rank that owns each cell."""
    names: Ints
    """The global id of each point: a 64-bit number that is the same on every rank."""
    shares: Floats
    """Each cell's volume as a fraction of its ancestor's on level 0, which steers the bisection."""

    @property
    def own(self) -> np.ndarray:
        """The mask of the cells that this rank owns."""
        return self.owners == self.cut.rank

    @cached_property
    def diameter(self) -> float:
        """The diameter of the bounding box of the whole mesh."""
        return self.cut.whole.diameter

    def touching(self, chosen: np.ndarray) -> np.ndarray:
        """Tells for each cell whether it shares a point with one of the `chosen` cells."""
        marked = np.zeros(len(self.points), dtype=bool)
        marked[self.cells[chosen]] = True
        return marked[self.cells].any(axis=1)

    def _refuse_empty(self, name: str | int, group: Group) -> None:
        """Raises an `InputError` only if the group is empty in the whole mesh too."""
        self.cut.whole.group(name, [group.dim])


def build_piece(
    hierarchy: Hierarchy, level: int, dirichlet: Iterable[str | int], rank: int, share: AllGather
) -> Piece:
    """Builds this rank's piece of a level. The call is collective through `share`.

    `dirichlet` names the groups with a Dirichlet condition, where "" is the whole boundary.
    """
    ranks, groups = len(share(np.empty(0, dtype=int))), list(dirichlet)
    base = level
    if hierarchy.nested and not hierarchy.is_adapted(level):
        enough = (n for n in count() if hierarchy.expected_cells(n) >= _CELLS_PER_PIECE * ranks)
        base = min(level, next(enough))
    whole = hierarchy.mesh(base)
    owners = partition(whole.points[whole.cells].mean(axis=1), ranks)
    piece = Piece(
        **{name: getattr(whole, name) for name in Triangulation.__dataclass_fields__},
        cut=Partition(whole, owners, rank),
        owners=owners,
        names=hash64(np.arange(1, len(whole.points) + 1)),
        shares=hierarchy.shares(base),
    )
    piece = _trimmed(piece, groups)
    for finer in range(base + 1, level + 1):
        if hierarchy.regular:
            piece = _trimmed(_refined(piece, refine_uniformly(piece)), groups)
        else:
            piece = _graded(piece, hierarchy, finer, groups, share)
        piece = hierarchy.geometry.snapped(piece)
    return piece


def partition(points: Floats, parts: int) -> Ints:
    """Returns the part of each point, for equal parts, by recursive coordinate bisection.

    Each cut goes across the longest side of the points' bounding box.
    """
    owners = np.zeros(len(points), dtype=np.int32)
    if parts > 1 and len(points):
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
        low, high = np.split(order, [len(points) * (parts // 2) // parts])
        owners[low] = partition(points[low], parts // 2)
        owners[high] = parts // 2 + partition(points[high], parts - parts // 2)
    return owners


def hash64(numbers: Ints) -> Ints:
    """Hashes 64-bit numbers one to one, with the last step of SplitMix64.

    The results serve as global ids, and so do their sums: an edge's id is the sum of its ends' ids.
    """
    bits = numbers.astype(np.int64).view(np.uint64)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return (bits ^ bits >> 31).view(np.int64)


def _graded(
    piece: Piece, hierarchy: Hierarchy, level: int, dirichlet: list[str | int], share: AllGather
) -> Piece:
    """Bisects a piece until no rank has a cell that is too large for `level`.

    The ranks tell each other which edges they halve, until all pieces conform.
    """
    while True:
        marked = hierarchy.too_large(piece, piece.shares, level)
        if not np.any(share(np.array([len(marked)]))):
            return piece
        shared = piece.touching(~piece.own) | ~piece.own | _on_dirichlet(piece, dirichlet)
        seam = np.unique(sx.edge_keys(piece.cells[shared]))
        step = bisect(piece, marked, _edge_exchange(piece, seam, share))
        piece = _trimmed(_refined(piece, step), dirichlet)


def _edge_exchange(
    piece: Piece, seam: Ints, share: AllGather
) -> Callable[[Ints, np.ndarray], bool]:
    """Builds the collective `agree` function of `bisect`.

    `seam` holds the keys of the edges that other ranks may hold too.
    """
    edge_ids = sum(piece.names[end] for end in sx.edge_ends(seam))

    def agree(edges: Ints, halved: np.ndarray) -> bool:
        on_seam = sx.positions(edges, seam)
        anywhere = np.isin(edge_ids, np.concatenate(share(np.asarray(edge_ids)[halved[on_seam]])))
        newly_halved = np.sum(anywhere & ~halved[on_seam])
        halved[on_seam] |= anywhere
        return not np.any(share(np.array([newly_halved])))

    return agree


def _refined(piece: Piece, step: Refinement) -> Piece:
    """Returns the refined piece, with its owners, global ids and volume fractions carried along."""
    assert isinstance(step.fine, Piece)
    ends = step.interpolation[len(piece.points) :].indices.reshape(-1, 2)
    return replace(
        step.fine,
        owners=piece.owners[step.parents],
        names=np.concatenate([piece.names, hash64(piece.names[ends].sum(axis=1))]),
        shares=piece.shares[step.parents] * step.shares,
    )


def _on_dirichlet(piece: Piece, dirichlet: list[str | int]) -> np.ndarray:
    """Tells for each cell whether it may have a Dirichlet facet."""
    marked = np.zeros(len(piece.points), dtype=bool)
    for name in dirichlet:
        marked[piece.boundary if name == "" else piece.group(name, [piece.dim - 1]).members] = True
    return marked[piece.cells].sum(axis=1) >= piece.dim


def _trimmed(piece: Piece, dirichlet: list[str | int]) -> Piece:
    """Drops the cells that the rank does not need, and renumbers the other cells and the points.

    It needs its own cells, the cells that touch them, and those that may have a Dirichlet facet.
    """
    kept = piece.touching(piece.own) | _on_dirichlet(piece, dirichlet)
    cells, used = piece.cells[kept], np.zeros(len(piece.points), dtype=bool)
    used[cells] = True
    point_numbers, cell_numbers = np.cumsum(used) - 1, np.cumsum(kept) - 1

    def held(simplices: Ints) -> Ints:
        """Returns the simplices that lie in the trimmed piece, with its numbers of the points."""
        if simplices.size == 0 or simplices.min() < 0:  # a group that cannot be used
            return simplices
        simplices = simplices[used[simplices].all(axis=1)]
        if simplices.shape[1] == piece.dim:
            near = cells[np.isin(cells, simplices).sum(axis=1) >= piece.dim]
            simplices = simplices[sx.rows_among(simplices, sx.facets_of(near))]
        return point_numbers[simplices]

    def restricted(group: Group) -> Group:
        if group.dim == piece.dim:
            return group._replace(members=cell_numbers[group.members[kept[group.members]]])
        return group._replace(members=held(group.members))

    return replace(
        piece,
        points=piece.points[used],
        cells=point_numbers[cells],
        boundary=held(piece.boundary),
        groups=tuple(map(restricted, piece.groups)),
        patches=tuple(map(restricted, piece.patches)),
        bulges=None if piece.bulges is None else piece.bulges[kept],
        owners=piece.owners[kept],
        names=piece.names[used],
        shares=piece.shares[kept],
    )
