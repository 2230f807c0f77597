"""Connects the ranks of a run with its folder."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mifem_dolfinx.checkpoint.coarsest import packed
from mifem_dolfinx.checkpoint.folder import Folder
from mifem_dolfinx.checkpoint.identity import identify
from mifem_dolfinx.mesh.geometry import Generated
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.sampling.model import ExtendedModel


@contextmanager
def resumed(
    path: Path,
    model: ExtendedModel,
    seed: int,
    sampler: str,
    pool: Pool,
    tailored: bool = False,
    generated: Generated | None = None,
) -> Iterator[Folder]:
    """Opens a run's folder, and saves its ledgers often until the block is left. It is collective.

    The checkpoints hold a newly `generated` level 0 too.

    Raises:
        InputError: The folder holds another run, is in use, or cannot be written.
    """
    with closing(Folder(path, tailored)) as folder:
        stored = pool.on_root(lambda: folder.open(model.name, seed, sampler))

        def in_first_group() -> list[dict[str, Any]]:
            first = pool.rank < pool.group.size
            return pool.group.gather(
                lambda: identify(model, seed, sampler, stored) if first else {}
            )

        identity = pool.gather(in_first_group)[0][0]
        pool.on_root(lambda: folder.adopt(identity, packed(generated) if generated else b""))
        with pool.with_heartbeat(folder.save_if_due):
            yield folder
