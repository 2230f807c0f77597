#!/bin/sh
# Installs the last commit as a wheel, as an sdist and from its git URL, each into a new
# environment, and runs every built-in from another folder.
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$root" clone
# The wheel needs a Python that compiles with the system's compiler, which this set-up finds.
(cd clone && DOLFINX=wheel sh scripts/setup.sh)
python=$scratch/clone/.venv/bin/python
"$python" -m venv builder
builder/bin/pip install --quiet build
builder/bin/python -m build --outdir dist clone >/dev/null

for source in "file://$(echo "$scratch"/dist/*.whl)" "file://$(echo "$scratch"/dist/*.tar.gz)" \
    "git+file://localhost$scratch/clone"; do
    echo "$source"
    "$python" -m venv --clear user
    user/bin/pip install --quiet "mifem_dolfinx[wheels] @ $source"
    user/bin/mifem --version
    for problem in square lshape cube darcy cookies eigel; do
        user/bin/mpirun -n 2 user/bin/mifem run "$problem" --rtol 1e-2 --output "out/$problem" >log
        grep '^E\[' log
        test -s "out/$problem/report.html"
    done
    rm -r out
done
