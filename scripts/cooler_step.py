"""Writes demos/cooler.step, a finned cooler in millimetres whose faces have names.

python -m scripts.cooler_step
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import gmsh

STEP = Path(__file__).parents[1] / "demos" / "cooler.step"
WIDTH, DEPTH, BASE, FIN, HEIGHT, FINS = 60, 40, 6, 4, 30, 4
PAD, PAD_HEIGHT = 20, 3


def build() -> list[str]:
    """Builds a plate with fins on it and a pad under it, and returns the name of each face."""
    occ, pitch = gmsh.model.occ, (WIDTH - FIN) / (FINS - 1)
    boxes = [occ.addBox(n * pitch, 0, BASE, FIN, DEPTH, HEIGHT - BASE) for n in range(FINS)]
    corner = (WIDTH - PAD) / 2, (DEPTH - PAD) / 2, -PAD_HEIGHT
    boxes.append(occ.addBox(*corner, PAD, PAD, PAD_HEIGHT))
    occ.fuse([(3, occ.addBox(0, 0, 0, WIDTH, DEPTH, BASE))], [(3, box) for box in boxes])
    occ.synchronize()
    heights = [round(occ.getCenterOfMass(*face)[2], 6) for face in gmsh.model.getEntities(2)]
    return ["chip" if z == -PAD_HEIGHT else "air" if z > 0 else "" for z in heights]


def exported() -> str:
    """Returns the STEP file. Gmsh writes no names of faces, so they are put in as CAD has them."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setString("Geometry.OCCSTEPModelName", "cooler")
    gmsh.option.setString("Geometry.OCCSTEPTimeStamp", "2026-01-01T00:00:00")
    names = iter(build())
    with TemporaryDirectory() as scratch:
        gmsh.write(f"{scratch}/cooler.step")
        text = Path(scratch, "cooler.step").read_text()
    gmsh.finalize()
    text = re.sub(r"Open CASCADE STEP translator [\d. ]+", "cooler", text)
    return re.sub(r"ADVANCED_FACE\(''", lambda _: f"ADVANCED_FACE('{next(names)}'", text)


if __name__ == "__main__":
    STEP.write_text(exported())
