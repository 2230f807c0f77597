"""Abaqus input files as people type them and as Abaqus/CAE writes them."""

import pytest

from mifem_dolfinx import InputError
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.geometry import load_geometry

NODES = "*Node\n1, 0., 0.\n2, 1., 0.\n3, 2., 0.\n4, 0., 1.\n5, 1., 1.\n6, 2., 1.\n"
PLATE = NODES + "*Element, type=CPS4R, elset=Plate\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"


def read(folder, text, encoding="utf-8"):
    (folder / "job.inp").write_bytes(text.encode(encoding))
    return load_geometry(folder / "job.inp").coarsest


def sizes(mesh):
    """The length or area of each group."""
    rows = {g: mesh.cells[m] if dim == 2 else m for dim, _, g, m, _ in mesh.groups if dim}
    return pytest.approx({name: sx.volumes(mesh.points[r]).sum() for name, r in rows.items()})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_a_typed_file_with_sets_of_every_kind(tmp_path, encoding):
    (tmp_path / "Mesh").mkdir()
    (tmp_path / "Mesh/nodes.inp").write_text("1,,\n2, 1.D0\n** more\n3,2,0,\n4,0,1\n5,1,1\n6,2,1\n")
    text = """*HEADING
        *node, nset=every
        *Include, input=mesh\\nodes.inp
        *ELEMENT, TYPE=dc2d4,
          ELSET="Stahl, weiß"
        1, 1, 2,
          5, 4
        ** a comment among the data
        2, 2, 3,
          6, 5
        *element, type=MASS, elset=weight
        9, 1
        *ELSET, ELSET=first
        1,
        *Nset, nset=bottom, generate
        1, 3
        *NSET, NSET=corner
        6
        *NSET, NSET=bend
        BOTTOM, Corner
        *Surface, name=middle
        First, s2
        *Surface, name=free
        first,
        *Surface, name=top, type=node
        4, 1.
        5, 1.
        *Step
        *Node Output
        *End Step"""
    mesh = read(tmp_path, text.replace("\n", "\r\n"), encoding)
    regions = {"Stahl, weiß": 2, "first": 1}
    assert sizes(mesh) == regions | {
        "every": 6,
        "bottom": 2,
        "bend": 3,
        "middle": 1,
        "free": 3,
        "top": 1,
    }
    assert mesh.notes == ("2 quadrilaterals were split into triangles.",)
    with pytest.raises(InputError, match="is a point"):
        mesh.group("corner", [1])
    with pytest.raises(InputError, match="has no group 1"):
        mesh.group(1, [1, 2])


def test_the_two_sets_that_cae_writes_for_a_region_or_a_side_are_one_group(tmp_path):
    sets = "*Nset, nset=Plate, generate\n1, 6, 1\n*Nset, nset=end\n3, 6\n*Elset, elset=end\n2\n"
    mesh = read(tmp_path, PLATE + sets)
    assert [(group.name, group.dim) for group in mesh.groups] == [("end", 1), ("Plate", 2)]


def test_a_collapsed_quadrilateral_is_a_triangle(tmp_path):
    text = PLATE.replace("3, 6, 5", "3, 5, 5") + "*Nset, nset=rim, generate\n1, 5\n"
    assert sizes(read(tmp_path, text)) == {"Plate": 1.5, "rim": 4 + 2**0.5}


def test_two_instances_of_a_part_keep_their_sets_apart_and_are_not_tied(tmp_path):
    mesh = read(
        tmp_path,
        f"""*Part, name=P\n{PLATE}*End Part\n*Assembly, name=A
        *Instance, name=P-1, part=P\n*End Instance
        *Instance, name=P-2, part=P\n2., 0., 0.\n*End Instance
        *Nset, nset=ends, instance=P-1\n1, 4\n*Nset, nset=ends\nP-2.3, P-2.6
        *Tie, name=T\n*End Assembly\n""",
    )
    assert sizes(mesh) == {"P-1.Plate": 2, "P-2.Plate": 2, "ends": 2}
    assert mesh.points[mesh.group("ends", [1]).members].max() == 4
    assert all(
        word in str(mesh.notes) for word in ("ties", "2 separate pieces", "4 nodes coincide")
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLATE + "*NGEN\n1, 3\n", r"line 11, \*NGEN: this keyword is not read"),
        (PLATE.replace("CPS4R", "U1"), 'the type "U1" are not read'),
        (PLATE.replace("2., 1.", "<width>, 1."), r'line 1, \*NODE: "<width>" is not a number'),
        (PLATE.replace("6, 5", "7, 5"), "element 2 has the node 7"),
        (PLATE.replace("2, 2, 3", "1, 2, 3"), "element 1 more than once"),
        (PLATE + "*Node\n6, 3., 1.\n", "node 6 in two places"),
        (PLATE.replace("2, 5, 4", "2, 4, 5"), r"quadrilateral at \(0.5, 0.5, 0\) crosses itself"),
        (PLATE[:-4], "not every element has 4 nodes"),
        (PLATE + "*Elem", "ends within the keyword on line 11"),
        (PLATE[:-14], "seems truncated"),
        ("*Part, name=P\n" + PLATE, r"truncated: \*END PART is missing"),
        (PLATE + "*Surface, name=S\nPlate, S5\n", 'a quadrilateral has no face "S5"'),
        (PLATE + "*Elset, elset=A\nB\x1b\n", r'has the name "B\\x1b"'),
        (PLATE + "*Include, input=lost.inp\n", '"lost.inp": there is no such file'),
        (PLATE + "*Include, input=job.inp\n", "includes itself"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (PLATE.replace("CPS4R", "DCAX4"), "axisymmetric"),
        (PLATE + "*Elset, elset=A\n2, 3\n", "does not define, such as 3"),
        (PLATE + "*Elset, elset=A\n2", "without a line break"),
        (f"*Part, name=P\n{PLATE}*End Part\n", "its only part"),
    ],
)
def test_what_may_be_wrong_gets_a_warning(tmp_path, text, warning):
    assert warning in read(tmp_path, text).notes[0]
