"""The nested meshes of all levels, each built when it is first asked for."""

from scipy.sparse import csr_array

from mifem_dolfinx.mesh.geometry import Triangulation
from mifem_dolfinx.mesh.grading import Grading
from mifem_dolfinx.mesh.refine import Refinement, refine_graded, refine_uniformly
from mifem_dolfinx.mesh.tagged import TaggedMesh, tagged_mesh


class Hierarchy:
    def __init__(self, triangulation: Triangulation, grading: Grading | None) -> None:
        self._coarsest = tagged_mesh(triangulation)
        self._grading = grading
        self._refinements: list[Refinement] = []

    @property
    def shrink(self) -> float:
        """h_{ℓ+1} / h_ℓ"""
        return self._grading.shrink if self._grading else 0.5

    def mesh(self, level: int) -> TaggedMesh:
        while len(self._refinements) < level:
            self._refinements.append(self._refine(len(self._refinements) + 1))
        return self._refinements[level - 1].fine if level else self._coarsest

    def interpolations(self, level: int) -> list[csr_array]:
        """The interpolations onto `level`, onto `level` − 1, and so on down to level 1."""
        self.mesh(level)
        return [step.interpolation for step in reversed(self._refinements[:level])]

    def expected_cells(self, level: int) -> float:
        """The size of a level without building it: exact if uniform, about right if graded."""
        # Bisection overshoots the sizes that a grading asks for, and its closure adds cells.
        surplus = 1.6 if self._grading and level else 1
        return surplus * len(self._coarsest.cells) * self.shrink ** (-self._coarsest.dim * level)

    def _refine(self, level: int) -> Refinement:
        coarse = self.mesh(level - 1)
        if self._grading is None:
            return refine_uniformly(coarse)
        # h₀ is the least width that level 0 satisfies, so Gmsh's mesh is the first of the family.
        h0 = self._grading.widths(self._coarsest.points[self._coarsest.cells]).max()
        return refine_graded(coarse, self._grading, float(h0) * self.shrink**level)
