"""Reads the mesh of an Abaqus or CalculiX input file. Its sets and surfaces become groups."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.formats import shapes
from mifem_dolfinx.mesh.formats.abaqus_cards import Card, read_cards
from mifem_dolfinx.mesh.formats.abaqus_elements import LABELS, NOT_MESH, Index, faces_of, shape_of
from mifem_dolfinx.mesh.formats.listing import (
    MOST_UNUSED,
    Elements,
    Label,
    Listing,
    unused_nodes,
)
from mifem_dolfinx.mesh.formats.parsing import OPEN_LINE, numbers
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.files import folded

_LISTS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
_CONSTRAINTS = ("TIE", "CONTACTPAIR", "CONTACT", "EQUATION", "MPC", "EMBEDDEDELEMENT")
_HELPER_SET = re.compile(r"_.*_(S\d|E\d|SPOS|SNEG)(_\d+)?")  # Abaqus/CAE builds surfaces of these.


class _Name(NamedTuple):
    """The name of a set without regard to case, and its instance, which is 0 outside of any."""

    instance: int
    text: str


def read_abaqus(path: Path) -> Listing:
    """Reads the nodes, elements and sets of a file, with each instance of a part in its place."""
    cards, whole_lines = read_cards(path)
    keywords = Counter(card.keyword for card in cards)
    for block in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords[block] > keywords[f"END{block}"]:
            raise InputError(f"it is truncated: *END {block} is missing.")
    if not keywords["NODE"]:
        raise InputError("it is truncated, or not an Abaqus mesh: it has no *NODE.")
    last = cards[-1]
    has_data = last.data.strip() or not any(word.startswith(last.keyword) for word in _LISTS)
    if not whole_lines and not has_data:
        raise InputError(f"it is truncated: it ends within the keyword on {last.place}.")
    model = _Model()
    for instance, card in _placed(cards, model):
        with blame(f"{card.place}, *{quoted(card.keyword)[1:-1]}"):
            model.add(card, instance)
    listing = model.listing()

    # The format has no mark at its end, so only signs tell that a file was cut short.
    if not whole_lines:
        listing.notes.append(OPEN_LINE)
    if last.keyword == "ELEMENT":
        unused = unused_nodes(listing.elements, len(listing.points))
        signs = f"it ends in a list of elements, which leaves {unused:,} of its nodes unused"
        if unused > (MOST_UNUSED * len(listing.points) if whole_lines else 0):
            raise InputError(f"it seems truncated: {signs}.")
        dim = max((part.shape.dim for part in listing.elements), default=0)
        cells = [part for part in listing.elements if part.shape.dim == dim]
        if outside := unused_nodes(cells, len(listing.points)):
            signs = f"it ends in a list of elements, and its cells leave {outside:,} nodes unused"
            listing.notes.append(f"the file may be truncated: {signs}.")
    if any(keywords[keyword] for keyword in _CONSTRAINTS):
        listing.notes.append(
            "ties, contact and constraints are not read: cells are joined only by shared nodes."
        )
    return listing


def _placed(cards: list[Card], model: "_Model") -> Iterator[tuple[int, Card]]:
    """Yields each card with the number of its instance. A part's cards come for each instance."""
    parts: dict[str, list[Card]] = {}
    part, instance = None, 0
    for card in cards:
        if card.keyword == "PART":
            part = parts[folded(card.parameters.get("NAME", ""))] = []
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            part, instance = None, 0
        elif part is not None:
            part.append(card)
        elif card.keyword == "INSTANCE":
            with blame(f"{card.place}, *INSTANCE"):
                if folded(name := card.required("PART")) not in parts:
                    raise InputError(f"there is no part {quoted(name)}.")
                instance = model.add_instance(card.required("NAME"), card.reals(7))
            yield from ((instance, inner) for inner in parts[folded(name)])
        else:
            yield instance, card
    if parts and len(model.instances) == 1:
        if len(parts) > 1:
            raise InputError("it is truncated, or has no *INSTANCE that places its parts.")
        model.notes.append("the file has no *INSTANCE, so its only part is the mesh.")
        yield from ((0, inner) for only in parts.values() for inner in only)


@dataclass
class _Model:
    """What the cards have defined so far. Nodes and elements are known by their labels."""

    instances: list[str] = field(default_factory=lambda: [""])
    placements: list[Floats] = field(default_factory=lambda: [np.empty((0, 7))])
    nodes: list[tuple[Ints, Floats]] = field(default_factory=list)
    elements: list[tuple[shapes.Shape | None, Ints]] = field(default_factory=list)
    """The shape, and a row for each element with its own label and those of its nodes."""
    sets: dict[str, dict[_Name, list[Ints]]] = field(
        default_factory=lambda: {"NSET": {}, "ELSET": {}}
    )
    surfaces: dict[_Name, list[tuple[str, Ints]]] = field(default_factory=dict)
    """For each surface, the names of faces such as S1, each with its elements."""
    listed: list[Ints] = field(default_factory=list)
    """The elements that sets name one by one. A range may have gaps."""
    spellings: dict[_Name, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add_instance(self, name: str, placement: Floats) -> int:
        """Returns the number of a new instance. `placement` has a translation and a rotation."""
        if len(placement) > 1 and placement[1, 6] and np.all(placement[1, :3] == placement[1, 3:6]):
            raise InputError("the axis of its rotation has no length.")
        self.instances.append(name)
        self.placements.append(placement)
        return len(self.instances) - 1

    def add(self, card: Card, instance: int) -> None:
        """Takes in a card, if it is about the mesh."""
        keyword, offset = card.keyword, instance * LABELS
        if keyword in _GENERATORS or (keyword == "SYSTEM" and card.lines()):
            raise InputError("this keyword is not read. Have Abaqus/CAE write out the whole mesh.")
        if keyword == "NODE":
            if card.parameters.get("SYSTEM", "R").upper() != "R":
                raise InputError("only rectangular coordinates are read.")
            table = card.reals(4)
            labels = offset + table[:, 0].clip(0, 2**31).astype(int)
            self.nodes.append((labels, _moved(table[:, 1:], self.placements[instance])))
            self._extend("NSET", card, instance, labels)
        elif keyword == "ELEMENT":
            self._add_elements(card, instance)
        elif keyword in self.sets:
            card.required(keyword)
            self._extend(keyword, card, instance, members := self._set_members(card, instance))
            if keyword == "ELSET" and "GENERATE" not in card.parameters and not _has_names(card):
                self.listed.append(members)
        elif keyword == "SURFACE":
            self._add_surface(card, instance)

    def _add_elements(self, card: Card, instance: int) -> None:
        kind = card.required("TYPE").upper()
        if NOT_MESH.fullmatch(kind):
            shape, rows = None, card.reals(1).clip(0, 2**31).astype(int)
        else:
            shape, size = shape_of(kind)
            rows = card.elements(size)
        rows = rows + instance * LABELS
        self.elements.append((shape, rows))
        self._extend("ELSET", card, instance, rows[:, 0])
        note = (
            "axisymmetric elements are read as plane ones: no integral is weighted by the radius."
        )
        if "AX" in kind and note not in self.notes:
            self.notes.append(note)

    def _add_surface(self, card: Card, instance: int) -> None:
        name = self._named(card.required("NAME"), instance)
        kind = card.parameters.get("TYPE", "ELEMENT").upper()
        if "COMBINE" in card.parameters or "CROP" in card.parameters:
            self.notes.append(
                f"the surface {quoted(self.spellings[name])} is made of others, and is not read."
            )
        elif kind == "NODE":
            members = self._members("NSET", [line[0] for line in card.lines()], instance)
            self.sets["NSET"].setdefault(name, []).append(members)
        elif kind == "ELEMENT":
            by_face: dict[str, list[str]] = {}
            for member, face, *_ in ([*line, ""] for line in card.lines()):
                by_face.setdefault(face.upper(), []).append(member)
            faces = [(f, self._members("ELSET", words, instance)) for f, words in by_face.items()]
            self.surfaces.setdefault(name, []).extend(faces)

    def _named(self, text: str, instance: int) -> _Name:
        self.spellings.setdefault(name := _Name(instance, folded(text)), text)
        return name

    def _extend(self, kind: str, card: Card, instance: int, members: Ints) -> None:
        """Adds members to the set that a card names, if it names one."""
        if text := card.parameters.get(kind):
            self.sets[kind].setdefault(self._named(text, instance), []).append(members)

    def _instance(self, name: str) -> int:
        """Returns the number of the instance of that name, or 0 if there is none."""
        return next((n for n, own in enumerate(self.instances) if folded(own) == folded(name)), 0)

    def _set_members(self, card: Card, instance: int) -> Ints:
        """Returns the labels that an *NSET or an *ELSET lists."""
        if (name := card.parameters.get("INSTANCE")) and not (instance := self._instance(name)):
            raise InputError(f"there is no instance {quoted(name)}.")
        offset, found = instance * LABELS, [np.empty(0, dtype=int)]
        if card.keyword == "NSET" and "ELSET" in card.parameters:
            chosen = self._members("ELSET", [card.required("ELSET")], instance)
            found += [rows[np.isin(rows[:, 0], chosen), 1:].ravel() for _, rows in self.elements]
        elif "GENERATE" in card.parameters:
            for first, last, step in card.reals(3).clip(0, 2**31).astype(int):
                if last < first:
                    raise InputError(f"it is truncated or damaged: a range runs {first} to {last}.")
                found.append(self._range(card.keyword, offset + first, offset + last, step or 1))
        elif _has_names(card):
            words = [word for line in card.lines() for word in line]
            found.append(self._members(card.keyword, words, instance))
        else:
            found.append(offset + numbers(card.data.replace(",", " "), int))
        return np.concatenate(found)

    def _range(self, kind: str, first: int, last: int, step: int) -> Ints:
        """Returns the labels of a range. One that is far longer than any mesh means "all"."""
        if (last - first) // step < 10**7:
            return np.arange(first, last + 1, step)
        lists = (
            [n for n, _ in self.nodes] if kind == "NSET" else [r[:, 0] for _, r in self.elements]
        )
        labels = np.concatenate([np.empty(0, dtype=int), *lists])
        return labels[(labels >= first) & (labels <= last) & ((labels - first) % step == 0)]

    def _members(self, kind: str, words: list[str], instance: int) -> Ints:
        """Returns the labels that words stand for: labels and sets, perhaps as INSTANCE.word."""
        labels, lists = [], []
        for word in words:
            owner, (prefix, dot, rest) = instance, word.partition(".")
            if dot and self._instance(prefix):
                owner, word = self._instance(prefix), rest
            if re.fullmatch(r"[0-9]{1,9}", word):
                labels.append(owner * LABELS + int(word))
            elif (name := _Name(owner, folded(word))) in self.sets[kind]:
                lists += self.sets[kind][name]
            else:
                raise InputError(f"no *{kind} before it has the name {quoted(word)}.")
        return np.concatenate([np.array(labels, dtype=int), *lists])

    def listing(self) -> Listing:
        """Returns the mesh, with positions in place of labels."""
        labels, points = (np.concatenate(arrays) for arrays in zip(*self.nodes, strict=True))
        labels, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        if (moved := np.any(points != points[first][inverse], axis=1)).any():
            raise InputError(f"it defines node {labels[inverse[moved][0]] % LABELS} in two places.")
        points = points[first]
        index = self._index(labels)
        parts = index.parts
        names = self._labels()
        node_sets = {}
        for name, lists in self.sets["NSET"].items():
            nodes = sx.positions(labels, np.unique(np.concatenate(lists)))
            node_sets[name] = nodes[nodes >= 0]
        for name, lists in self.sets["ELSET"].items():
            members = list(index.find(np.concatenate(lists)))
            if name in node_sets and members:
                # Abaqus/CAE writes both kinds of set for a region. It does for a side too, whose
                # elements are then those that touch it.
                held = [np.isin(p.nodes[r, : p.shape.corners], node_sets[name]) for p, r in members]
                if all(corners.all() for corners in held):
                    del node_sets[name]
                elif all(corners.any(axis=1).all() for corners in held):
                    continue
            if not _HELPER_SET.fullmatch(self.spellings[name]):
                for part, rows in members:
                    part.sets[names[name]] = rows
        sides = []
        for name, faces in self.surfaces.items():
            with blame(f"the surface {quoted(self.spellings[name])}"):
                for face, chosen in faces:
                    found = faces_of(face, list(index.find(chosen)), parts, len(points))
                    sides += [Elements.all_in(names[name], *facets) for facets in found]
        named = {names[name]: nodes for name, nodes in node_sets.items()}
        return Listing(points, parts + sides, named, self.notes)

    def _index(self, labels: Ints) -> Index:
        """Returns the elements, with their nodes as positions among these sorted labels."""
        parts, ids = [], []
        for shape, rows in self.elements:
            if shape is not None and len(rows):
                if (nodes := sx.positions(labels, rows[:, 1:])).min() < 0:
                    element, node = rows[nodes.min(axis=1).argmin(), 0], rows[:, 1:][nodes < 0][0]
                    raise InputError(
                        f"element {element % LABELS} has the node "
                        f"{node % LABELS}, which no *NODE defines."
                    )
                parts.append(Elements(shape, nodes))
                ids.append(rows[:, 0])
        if not parts:
            raise InputError("it is truncated or has no cells: it lists no *ELEMENT of a mesh.")
        listed = np.concatenate([np.empty(0, dtype=int), *self.listed])
        lost = listed[~np.isin(listed, np.concatenate([rows[:, 0] for _, rows in self.elements]))]
        if len(lost):
            self.notes.append(
                f"its sets list elements that it does not define, such as {lost[0] % LABELS}. "
                "Does the file lack some cells?"
            )
        return Index(parts, ids)

    def _labels(self) -> dict[_Name, Label]:
        """Returns the label of each set. It has its instance in front if it is not unique."""
        uses, labels = Counter(name.text for name in self.spellings), {}
        for name, text in self.spellings.items():
            if name.instance and uses[name.text] > 1:
                text = f"{self.instances[name.instance]}.{text}"
            unnamed = re.fullmatch(r"Physical(?:Line|Surface|Volume)([0-9]{1,9})", text)  # by Gmsh
            labels[name] = Label(text, int(unnamed[1])) if unnamed else Label(text)
        return labels


def _has_names(card: Card) -> bool:
    """Tells whether the data of a set have more than labels."""
    return re.search(r"[^\d\s,]", card.data) is not None


def _moved(points: Floats, placement: Floats) -> Floats:
    """Translates points by the first row, and then turns them about the axis in the second."""
    if len(placement) > 0:
        points = points + placement[0, :3]
    if len(placement) > 1 and placement[1, 6]:
        start, end, degrees = placement[1, :3], placement[1, 3:6], placement[1, 6]
        turn = Rotation.from_rotvec(degrees * (end - start) / np.linalg.norm(end - start), True)
        points = start + turn.apply(points - start)
    return points
