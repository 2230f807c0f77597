"""The true geometry of a script or a CAD file, which any rank can ask Gmsh about."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from mifem_dolfinx.mesh.mesher import cad, meshing, model
from mifem_dolfinx.mesh.mesher.session import Session
from mifem_dolfinx.mesh.mesher.source import Source
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.files import CAD_SUFFIXES


@dataclass(frozen=True, eq=False)
class Shape:
    """A geometry as it was read. Its Gmsh process starts when needed, and ends with the object."""

    source: Source
    gap: float = 0
    """For a CAD file, the width of the gaps that are closed, as one of `cad.GAPS`."""
    _sessions: dict[int, Session] = field(default_factory=dict, init=False, repr=False)
    """The session of each process, since a fork must not use its parent's."""

    def __reduce__(self) -> tuple[type["Shape"], tuple[Source, float]]:
        return Shape, (self.source, self.gap)

    def open(self, replay: bool = True, deadline: float = inf) -> Session:
        """Returns a new session, whose model is ready to be meshed."""
        session = Session(self.source, replay, deadline)
        if self.source.suffix in CAD_SUFFIXES:
            session.call(cad.prepare, self.gap, self.source.legend)
        return session

    def ask[**P, R](self, function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Calls a function of `model` on the geometry as it was opened."""
        session = self._sessions.get(os.getpid())
        if session is None or session.closed:
            session = self._sessions[os.getpid()] = self.open()
        return session.ask(function, *args, **kwargs)

    def remeshed(self, coarse: Floats, sizes: meshing.Sizes, scale: float) -> model.Mesh:
        """Returns a new mesh, as `meshing.regenerate` describes."""
        with Shape(self.source.without_transfinite(), self.gap).open() as session:
            return session.call(meshing.regenerate, coarse, sizes, scale)
