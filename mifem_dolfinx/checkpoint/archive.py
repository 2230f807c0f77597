"""The checkpoint file: a ZIP archive of `contents.json`, and of the `numbers` that it points into.

The numbers are little-endian doubles. If Gmsh has generated level 0, the archive has that too, as
`level-0.zip`. Its checksums cover all three.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from math import prod
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.sampling.differences import Difference, Solve
from mifem_dolfinx.sampling.field_sums import FieldSums, LevelSums
from mifem_dolfinx.sampling.ledger import Ledger, empty_ledger
from mifem_dolfinx.sampling.model import Choices, LevelFacts
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.sobol import NET_RATE
from mifem_dolfinx.sampling.tally import Block, Tally
from mifem_dolfinx.support.arrays import Floats

FORMAT = 3
_COARSEST = "level-0.zip"


@dataclass(kw_only=True)
class Samples:
    """The sums of samples that may be added up, since they share their meshes and their weights."""

    tallies: Ledger[Tally] = field(default_factory=empty_ledger)
    fields: Ledger[FieldSums] = field(default_factory=empty_ledger)
    field_layout: str = ""
    """A name for the points, and for their order, at which `fields` has its values."""
    choices: Choices = field(default_factory=dict)
    """What the runs that drew them have chosen and measured."""
    further: dict[str, Ledger[Tally]] = field(default_factory=dict)
    """The tallies of runs for statistics or for Sobol indices, by their purpose."""


@dataclass
class Contents:
    """All that a checkpoint holds: the identity of its run, and the ledgers of its sums."""

    identity: dict[str, Any]
    plain: Samples = field(default_factory=Samples)
    """The samples of the problem as it is stated, which `-N` and `--level` draw."""
    tailored: Samples | None = field(default_factory=Samples)
    """The samples of runs to a tolerance or a budget, which choose their meshes and weights.

    Format 1 has none, and such runs go on with the plain samples in its folders.
    """
    coarsest: bytes = b""
    """Level 0 as `coarsest.packed` gives it, if Gmsh has generated it."""


class DamagedError(Exception):
    """The file is not a whole checkpoint."""


def write(path: Path, contents: Contents) -> None:
    """Writes a checkpoint file."""
    arrays, offsets, size = [], dict[int, int](), 0

    def place(array: np.ndarray) -> list[int]:
        """Queues an array for the numbers, and returns its offset followed by its shape."""
        nonlocal size
        if id(array) not in offsets:  # the tallies at several counts share their blocks
            offsets[id(array)] = size
            arrays.append(array)
            size += array.size
        return [offsets[id(array)], *array.shape]

    text = json.dumps(
        {
            "format": FORMAT,
            "identity": contents.identity,
            **_stated(contents.plain),
            "tailored": contents.tailored and _stated(contents.tailored),
            "has_level_0": bool(contents.coarsest),
        },
        default=place,
    )
    with ZipFile(path, "w") as archive:
        archive.writestr("contents.json", text)
        if contents.coarsest:
            archive.writestr(_COARSEST, contents.coarsest)
        with archive.open("numbers", "w", force_zip64=True) as numbers:
            for array in arrays:
                numbers.write(array.astype("<f8", copy=False).tobytes())


def read(path: Path) -> Contents:
    """Reads a checkpoint file. It raises `InputError` for a later format, else `DamagedError`."""
    try:
        with ZipFile(path) as archive:
            stated = json.loads(archive.read("contents.json"))
            if stated["format"] > FORMAT:
                raise InputError(
                    f"{path.name} has format {stated['format']}, from a later version of "
                    "mifem_dolfinx. Upgrade, or choose another folder."
                )
            contents = _contents(stated, np.frombuffer(archive.read("numbers"), "<f8"))
            if stated.get("has_level_0"):
                contents.coarsest = archive.read(_COARSEST)
            return contents
    except (InputError, PermissionError):
        raise
    except (BadZipFile, zlib.error, OSError, EOFError, LookupError, ValueError, TypeError,
            RuntimeError) as error:  # fmt: skip
        raise DamagedError from error


def _stated(samples: Samples) -> dict[str, Any]:
    return {
        "tallies": [where | _fields_of(t) for where, t in _entries(samples.tallies)],
        "further": {
            purpose: [where | _fields_of(t) for where, t in _entries(ledger)]
            for purpose, ledger in samples.further.items()
        },
        "fields": [
            where | {"groups": {group: s.levels for group, s in sums.groups.items()}}
            for where, sums in _entries(samples.fields)
        ],
        "field_layout": samples.field_layout,
        "choices": _with_marked_arrays(samples.choices),
    }


def _with_marked_arrays(data: Any) -> Any:
    """Returns nested dictionaries and lists, in which each array has become {"array": array}."""
    if isinstance(data, dict):
        return {key: _with_marked_arrays(item) for key, item in data.items()}
    if isinstance(data, list):
        return list(map(_with_marked_arrays, data))
    return {"array": data} if isinstance(data, np.ndarray) else data


def _entries(ledger: Ledger[Any]) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yields every sum of a ledger, after the keys that say where it belongs."""
    for difference, account in ledger.items():
        where = {"index": difference.index, "solves": difference.solves}
        for state, sums in {"reached": account.reached, "begun": account.begun}.items():
            for count, total in sums.items():
                yield where | {"state": state, "samples": [0, count]}, total
        for samples, total in account.early.items():
            yield where | {"state": "early", "samples": [samples.start, samples.stop]}, total


def _fields_of(tally: Tally) -> dict[str, Any]:
    moments = tally.moments
    return {
        "moments": [moments.mean, moments.m2, moments.m3, moments.m4],
        "twin_spread": tally.within_pair_squares,  # the key is fixed by format 1
        "replicate_sums": tally.replicate_sums,
        "replicate_counts": tally.replicate_counts,
        "zeros": tally.zeros,
        "seconds": tally.seconds,
        "continuous": bool(tally.continuous),
        "facts": tally.facts,
        "blocks": tally.blocks,
        "best_rate": tally.best_rate,
    }


def _contents(stated: dict[str, Any], numbers: Floats) -> Contents:
    tailored = stated["tailored"] if stated["format"] > 1 else None
    plain = _samples(stated, numbers)
    return Contents(stated["identity"], plain, tailored and _samples(tailored, numbers))


def _samples(stated: dict[str, Any], numbers: Floats) -> Samples:
    @cache
    def shared(offset: int, *shape: int) -> Floats:
        return numbers[offset : offset + prod(shape)].reshape(shape).astype(float)

    def array(place: list[int]) -> Floats:
        return shared(*place)

    def unmarked(entries: dict[str, Any]) -> Any:
        return array(entries["array"]) if "array" in entries else entries

    choices = json.loads(json.dumps(stated.get("choices", {})), object_hook=unmarked)
    samples = Samples(field_layout=stated["field_layout"], choices=choices)
    entries = [(samples.tallies, entry) for entry in stated["tallies"]]
    for purpose, listed in stated.get("further", {}).items():
        ledger = samples.further[purpose] = empty_ledger()
        entries += [(ledger, entry) for entry in listed]
    for ledger, entry in entries:
        tally = Tally(
            Moments(len(range(*entry["samples"])), *map(array, entry["moments"])),
            array(entry["twin_spread"]),
            array(entry["replicate_sums"]),
            array(entry["replicate_counts"]).astype(int),
            array(entry["zeros"]).astype(int),
            entry["seconds"],
            entry["continuous"],
            entry["facts"] and LevelFacts(*entry["facts"]),
            tuple(Block(array(v), w and array(w)) for v, w in entry.get("blocks", ())),
            entry.get("best_rate", NET_RATE),
        )
        _enter(ledger, entry, tally)
    for entry in stated["fields"]:
        # Formats 1 and 2 have no groups. Their layout has another name, so no run adds to them.
        groups = entry["groups"] if "groups" in entry else {0: entry["levels"]}
        sums = {
            int(group): LevelSums({int(level): array(place) for level, place in levels.items()})
            for group, levels in groups.items()
        }
        _enter(samples.fields, entry, FieldSums(sums))
    return samples


def _enter(ledger: Ledger[Any], entry: dict[str, Any], total: object) -> None:
    """Puts a sum back where its entry says that it belongs."""
    solves = (Solve(sign, tuple(level), terms) for sign, level, terms in entry["solves"])
    account = ledger[Difference(tuple(entry["index"]), tuple(solves))]
    samples = range(*entry["samples"])
    if entry["state"] == "early":
        account.early[samples] = total
    else:
        {"reached": account.reached, "begun": account.begun}[entry["state"]][samples.stop] = total
