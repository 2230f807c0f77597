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

# What a caller's own session may have changed, and a script is likely to.
_OPTIONS = {
    "General.Terminal": 0, "General.Verbosity": 1, "General.AbortOnError": 1,
    "General.NumThreads": 1,
    "Mesh.ElementOrder": 1, "Mesh.SecondOrderLinear": 0, "Mesh.HighOrderOptimize": 0,
    "Mesh.RecombineAll": 0, "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.Algorithm": 6, "Mesh.Algorithm3D": 1,
    "Mesh.MeshSizeMin": 0, "Mesh.MeshSizeMax": 1e22, "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0, "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeExtendFromBoundary": 1,
}  # fmt: skip

_STRING = r'"(?:[^"\\\n]|\\.)*"'


def read_script(path: Path) -> str:
    """The text of a `.geo` file, made fit to run from any folder and inside this process."""
    text = without(decode(read_bytes(path, MOST_SCRIPT_BYTES)), "Exit|Save")

    def absolute(match: re.Match[str]) -> str:
        return f'{match[1]}"{resolve(path.absolute().parent, match[2])}"'

    text = re.sub(r'(\b(?:Include|Merge|ShapeFromFile)\s*\(?\s*)"([^"\n]*)"', absolute, text)
    return re.sub(r"\bCurrentDir(ectory)?\b", lambda _: f'"{path.absolute().parent}/"', text) + "\n"


def without(script: str, commands: str) -> str:
    """Blanks the statements that start with one of these words, and keeps the line numbers."""
    statement = rf"\b(?:{commands})\b(?:{_STRING}|[^;\"])*;"
    pattern = rf"({_STRING}|//[^\n]*|/\*.*?(?:\*/|\Z))|{statement}"
    return re.sub(pattern, lambda m: m[1] or "\n" * m[0].count("\n"), script, flags=re.DOTALL)


def read_mesh(path: Path) -> bytes:
    """The bytes of a `.msh` file, checked: Gmsh would crash on half a mesh, and run other text."""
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


@contextmanager
def opened(content: str | bytes) -> Iterator[None]:
    """A script's text or a mesh's bytes as the current model. Gmsh's errors are `InputError`s."""
    with _scratch_model(), TemporaryDirectory(prefix="mifem-") as folder:
        path = Path(folder) / ("input.geo" if isinstance(content, str) else "input.msh")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with _errors_raised(path):
            gmsh.open(str(path))  # unlike merge, it forgets the macros of earlier scripts
        with _errors_raised(path):
            yield


@contextmanager
def _errors_raised(path: Path) -> Iterator[None]:
    """Gmsh only logs them. If it threw, it would stay locked, with half a script left to run."""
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
    """An empty, silent Gmsh model. A caller's own session gets its model and options back."""
    ours = not gmsh.isInitialized()
    if ours:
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
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in options.items():
                gmsh.option.setNumber(name, value)
