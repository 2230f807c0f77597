import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from mifem_dolfinx.support.stack import require_stack

require_stack()

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def python():
    """Runs Python with the given arguments in new processes, under mpirun for several ranks."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    mpirun = shutil.which("mpirun", path=search)

    # A script imports the helpers, and the package from this tree even if another is installed.
    helpers = {"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2]))}

    def run(*arguments, ranks=1, cwd=None, **environment):
        launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
        return subprocess.run(
            [*launcher, sys.executable, *map(str, arguments)],
            env=os.environ | helpers | {name: str(value) for name, value in environment.items()},
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=240,
            check=False,
        )

    return run


@pytest.fixture(scope="session")
def cli(python):
    return lambda line, **keywords: python("-m", "mifem_dolfinx.run", *line.split(), **keywords)


@pytest.fixture(scope="session")
def mifem_command(python):
    script = "import sys; from mifem_dolfinx.cli.main import main; sys.exit(main())"
    return lambda line, **keywords: python("-c", script, *line.split(), **keywords)
