"""Connects the ranks of a run with its folder."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mifem_dolfinx.checkpoint.folder import Folder, stored_identity
from mifem_dolfinx.checkpoint.identity import has_waves, identify
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.sampling.sampling import Sampling


def began_with_waves(path: Path, pool: Pool) -> bool | None:
    """Collective. Tells which modes a folder's run has to go on with, or None if it has no run."""
    identity = pool.on_root(lambda: stored_identity(path))
    return has_waves(identity) if identity else None


@contextmanager
def resumed(path: Path, sampling: Sampling, pool: Pool) -> Iterator[Folder]:
    """Collective. Gives `sampling` the stored ledger, and saves it until the block is left."""
    model, seed, sampler = sampling.model, sampling.seed, sampling.sampler.name
    with closing(Folder(path)) as folder:
        stored = pool.on_root(lambda: folder.open(model.name, seed, sampler))

        def in_first_group() -> list[dict[str, Any]]:
            first = pool.rank < pool.group.size
            return pool.group.gather(
                lambda: identify(model, seed, sampler, stored) if first else {}
            )

        identity = pool.gather(in_first_group)[0][0]
        pool.on_root(lambda: folder.adopt(identity))
        sampling.ledger, pool.heartbeat = folder.contents.tallies, folder.save_if_due
        yield folder
