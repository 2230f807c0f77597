"""Makes `mpirun -n 8 python -m mifem_dolfinx.run …` the same as `mifem run …`."""

import sys

from mifem_dolfinx.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
