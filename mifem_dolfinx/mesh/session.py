"""Opens a `.geo` or `.msh` file in a scratch model of Gmsh."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import gmsh

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.support.files import decode, read_bytes, resolve
from mifem_dolfinx.support.process import handlers_kept, variables_kept

MOST_SCRIPT_BYTES = 100_000_000
MOST_MESH_BYTES = 4_000_000_000
_HEADER_BYTES = 1 << 16  # Comments may come before the format.

# These options are set for each scratch model and restored afterwards. A caller that uses Gmsh
# itself may have changed them, and a script is likely to.
_OPTIONS = {
    "General.Terminal": 0, "General.Verbosity": 1, "General.AbortOnError": 1,
    "General.NumThreads": 1,
    "Mesh.ElementOrder": 1, "Mesh.SecondOrderLinear": 0, "Mesh.HighOrderOptimize": 0,
    "Mesh.RecombineAll": 0, "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.Algorithm": 6, "Mesh.Algorithm3D": 1,
    "Mesh.MeshSizeMin": 0, "Mesh.MeshSizeMax": 1e22, "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0, "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeExtendFromBoundary": 1, "Mesh.LcIntegrationPrecision": 1e-9,
    "Mesh.ScalingFactor": 1, "Mesh.SwitchElementTags": 0,
}  # fmt: skip

_STRING = r'"(?:[^"\\\n]|\\.)*"'


def read_script(path: Path) -> str:
    """Returns the text of a `.geo` file, made fit to run from any folder and inside this process.

    Its paths become absolute, and its Exit and Save statements are removed.
    """
    text = without_statements(decode(read_bytes(path, MOST_SCRIPT_BYTES)), "Exit|Save")

    def absolute(match: re.Match[str]) -> str:
        return f'{match[1]}"{resolve(path.absolute().parent, match[2])}"'

    text = re.sub(r'(\b(?:Include|Merge|ShapeFromFile)\s*\(?\s*)"([^"\n]*)"', absolute, text)
    return re.sub(r"\bCurrentDir(ectory)?\b", lambda _: f'"{path.absolute().parent}/"', text) + "\n"


def without_statements(script: str, commands: str) -> str:
    """Blanks the statements that start with one of `commands`, and keeps the line numbers.

    `commands` is a regular expression, such as "Exit|Save".
    """
    statement = rf"\b(?:{commands})\b(?:{_STRING}|[^;\"])*;"
    pattern = rf"({_STRING}|//[^\n]*|/\*.*?(?:\*/|\Z))|{statement}"
    return re.sub(pattern, lambda m: m[1] or "\n" * m[0].count("\n"), script, flags=re.DOTALL)


def read_mesh(path: Path) -> bytes:
    """Returns the bytes of a `.msh` file, after checking that they are a whole mesh.

    Gmsh would crash on a truncated mesh, and would run any other text as a script.
    """
    data = read_bytes(path, MOST_MESH_BYTES)
    if not re.match(rb"\$MeshFormat\s+[\d.]+ +1 ", data):  # not binary
        data = decode(data).lstrip().encode() + b"\n"
    if not data.startswith((b"$MeshFormat", b"$Comments")):
        raise InputError("it is not a Gmsh mesh: it does not start with $MeshFormat.")
    for section in ("Nodes", "Elements"):
        if (
            f"$End{section}".encode() not in data
            and f"$EndParametric{section}".encode() not in data
        ):
            raise InputError(
                f"it is truncated or has no {section.lower()}: $End{section} is missing."
            )
    return data


def tags_each_element(mesh: bytes) -> bool:
    """Tells whether a mesh has format 2, in which each element names its physical group.

    Gmsh would give such a group all of the element's entity, which other programs leave at 0.
    """
    return re.search(rb"\$MeshFormat\s+2", mesh[:_HEADER_BYTES]) is not None


@contextmanager
def opened(content: str | bytes, groups_as_entities: bool = False) -> Iterator[None]:
    """Makes a script's text or a mesh's bytes Gmsh's current model for the length of the block.

    With `groups_as_entities`, each physical group of a mesh that `tags_each_element` becomes the
    entity of that number. Gmsh's errors are raised as `InputError`.
    """
    with _scratch_model(), TemporaryDirectory(prefix="mifem-") as folder:
        path = Path(folder) / ("input.geo" if isinstance(content, str) else "input.msh")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        gmsh.option.setNumber("Mesh.SwitchElementTags", groups_as_entities)
        with _errors_raised(path):
            gmsh.open(str(path))  # unlike merge, it forgets the macros of earlier scripts
        with _errors_raised(path):
            yield


@contextmanager
def _errors_raised(path: Path) -> Iterator[None]:
    """Raises the first error that Gmsh logs or throws in the block as an `InputError`.

    Gmsh is set to only log the errors of a script. If it threw them, it would stay locked, with
    half a script left to run.
    """
    gmsh.logger.start()
    try:
        yield
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises nothing more specific
            raise
        raise InputError(f"Gmsh rejects it: {error}.") from None
    finally:
        errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
        gmsh.logger.stop()
        if errors:
            cause = errors[0].partition(":")[2].replace(f"'{path}', ", "").replace(str(path), "it")
            raise InputError(f"Gmsh rejects it: {' '.join(cause.split()).rstrip('.')}.") from None


@contextmanager
def _scratch_model() -> Iterator[None]:
    """Provides an empty, silent Gmsh model.

    A caller that has initialised Gmsh itself gets its model and options back afterwards.
    """
    started_here = not gmsh.isInitialized()
    if started_here:
        with handlers_kept(), variables_kept("PATH", "PYTHONPATH"):
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    model = gmsh.model.getCurrent()
    options = {name: gmsh.option.getNumber(name) for name in _OPTIONS}
    try:
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("mifem_dolfinx")
        yield
    finally:
        if started_here:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in options.items():
                gmsh.option.setNumber(name, value)
