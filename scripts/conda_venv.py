"""Makes the conda environment that runs this script behave like a virtual environment.

It prints, as constraints for pip, the versions of the Python packages that conda has installed.
"""

import json
import sys
import sysconfig
import venv
from collections.abc import Iterator
from importlib.metadata import Distribution
from pathlib import Path

# FFCx calls conda's C compiler by its bare name, which only activation would put on the PATH.
# Python runs this line of a .pth file whenever it starts.
_PATH_HOOK = (
    "import os, sys; first = os.path.join(sys.prefix, 'bin') + os.pathsep; "
    "path = os.environ.get('PATH', os.defpath); "
    "os.environ['PATH'] = first + path.removeprefix(first)\n"
)


def adapt(prefix: Path) -> None:
    """Adds `bin/activate`, and lets Python find its compiler and ignore the user's packages."""
    builder = venv.EnvBuilder()
    builder.setup_scripts(builder.ensure_directories(str(prefix)))
    # Without this file, a NumPy under ~/.local would come before conda's.
    (prefix / "pyvenv.cfg").write_text("include-system-site-packages = false\n")
    Path(sysconfig.get_path("purelib"), "conda_compiler.pth").write_text(_PATH_HOOK)


def constraints(prefix: Path) -> Iterator[str]:
    """Yields `name==version` for each Python package in conda's records of the environment."""
    for record in sorted(prefix.glob("conda-meta/*.json")):
        for file in json.loads(record.read_bytes()).get("files", []):
            folder = prefix / Path(file).parent
            is_metadata = file.endswith((".dist-info/METADATA", ".egg-info/PKG-INFO"))
            if is_metadata and folder.parent.name == "site-packages" and folder.exists():
                package = Distribution.at(folder)
                yield f"{package.name}=={package.version}"


if __name__ == "__main__":
    adapt(Path(sys.prefix))
    print(*constraints(Path(sys.prefix)), sep="\n")
