"""Locates the built-in problem files and their geometries, and copies them for the user."""

import re
from pathlib import Path

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.problem.values import choice

BUILTINS = ("square", "lshape", "cube", "darcy", "flowcell", "cookies", "eigel")
MESHES = ("square", "lshape", "cube", "cookies")
_TEMPLATE = "plate"


def problem_path(name: str) -> Path:
    """Returns the path of a built-in problem file."""
    return Path(__file__).parent / "files" / f"{name}.toml"


def mesh_path(name: str) -> Path:
    """Returns the path of a built-in geometry.

    The folder `meshes/` lies inside an installed package, and beside the package in a checkout.
    """
    package = Path(__file__).parents[1]
    root = package if (package / "meshes").is_dir() else package.parent
    return root / "meshes" / f"{name}.geo"


def write_copy(builtin: str | None, folder: Path) -> list[Path]:
    """Copies a problem file and its geometry into `folder`, and returns the new paths.

    The problem is the named built-in or, for None, a template that shows every key. No existing
    file is overwritten.
    """
    name = _TEMPLATE if builtin is None else choice("BUILTIN", builtin, BUILTINS)
    text, geometry = problem_path(name).read_text(encoding="utf-8"), name
    if line := re.search(r'^builtin = "(\w+)"', text, re.MULTILINE):
        text, geometry = text.replace(line[0], f'file = "{name}.geo"'), line[1]
    files = {
        folder / f"{name}.toml": text,
        folder / f"{name}.geo": mesh_path(geometry).read_text(encoding="utf-8"),
    }
    for path in files:
        if path.exists():
            raise InputError(f"{path}: it exists already, and is left as it is.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_text(content, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder}: it cannot be written: {error.strerror}.") from None
    return list(files)
