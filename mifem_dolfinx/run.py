"""`mpirun -n 8 python -m mifem_dolfinx.run …` is `mifem run …`."""

import sys

from mifem_dolfinx.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
