"""Takes the environment that runs this script back to the lower bounds in `pyproject.toml`.

`sh scripts/check_wheel.sh --oldest` calls it in a new environment, and then runs the tests.
"""

import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path
from typing import Any

from packaging.requirements import Requirement
from packaging.version import Version

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"
TESTED_EXTRAS = ("wheels", "formats", "serve", "dev")


def lower_bound(requirement: Requirement) -> Version:
    """Returns the oldest version that a requirement allows."""
    bounds = [Version(s.version) for s in requirement.specifier if s.operator in (">=", "==", "~=")]
    if not bounds:
        raise ValueError(
            f'pyproject.toml: "{requirement}" has no lower bound. Give it one with >=.'
        )
    return max(bounds)


def lower_bounds(project: dict[str, Any]) -> dict[str, Version]:
    """Returns the oldest allowed version of each package that the tests install."""
    extras = [line for extra in TESTED_EXTRAS for line in project["optional-dependencies"][extra]]
    requirements = sorted(map(Requirement, project["dependencies"] + extras), key=lower_bound)
    # Of two bounds on one package, the higher comes last and is kept.
    return {requirement.name: lower_bound(requirement) for requirement in requirements}


def main() -> None:
    project = tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]
    python = lower_bound(Requirement(f"python{project['requires-python']}"))
    if sys.version_info[:2] != python.release[:2]:
        sys.exit(f"The oldest Python is {python}. Name one with PYTHON=/path/to/python{python}.")

    bounds = lower_bounds(project)
    pins = [f"{name}=={bound}" for name, bound in sorted(bounds.items())]
    # The newest versions leave behind packages that nothing needs, whose conflicts are harmless.
    options = ["--no-compile", "--only-binary=:all:", "--no-warn-conflicts"]
    if subprocess.call([sys.executable, "-m", "pip", "install", *options, *pins]):
        sys.exit("The lower bounds cannot be installed together. Raise the one that pip names.")
    if others := [name for name, bound in bounds.items() if Version(version(name)) != bound]:
        sys.exit(f"These are not at their lower bounds: {', '.join(others)}.")
    print("Installed:", *pins)


if __name__ == "__main__":
    main()
