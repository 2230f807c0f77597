#!/bin/sh
# Builds .venv with DOLFINx, PETSc, MPICH and Gmsh, or says what the machine lacks.
set -eu

fail() {
    printf 'make setup: %s\n' "$1"
    exit 1
}

suitable() {
    "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

candidates() {
    printf '%s\n' python3.12 python3.13 python3 python3.14 python
    for python in "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python; do
        printf '%s\n' "$python"
    done
    uv python find --system '>=3.12' 2>/dev/null || true
}

find_python() {
    candidates | while IFS= read -r python; do
        if suitable "$python"; then
            printf '%s\n' "$python"
            break
        fi
    done
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel exists for Linux on x86-64 only, and this is $(uname -sm).
Get DOLFINx 0.11 from conda or Docker and run 'pip install .' there: see docs/install.md."

compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null ||
    fail "no C compiler ($compiler), which FEniCSx needs to compile forms.
On Debian or Ubuntu: apt-get install build-essential"

if [ -n "${PYTHON:-}" ] || ! suitable .venv/bin/python; then
    python=${PYTHON:-$(find_python)}
    suitable "$python" ||
        fail "found no Python 3.12 or later with its venv module${PYTHON:+ at $PYTHON}.
Install one (uv python install 3.12, pyenv install 3.12, or apt-get install python3-venv
python3-dev), or name it: make setup PYTHON=/path/to/python"
    echo "Creating .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
fi

.venv/bin/python -c 'import os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_config_var("INCLUDEPY") + "/Python.h"))' ||
    fail "this Python has no C headers, which FEniCSx needs to compile forms.
On Debian or Ubuntu: apt-get install python3-dev"

echo "Installing DOLFINx, PETSc, MPICH and Gmsh (about a minute)"
.venv/bin/python -m pip install --quiet --no-compile --editable '.[wheels,formats,serve,dev]' ||
    fail "pip failed, for the reason above. If it found no wheel for this Python or C library,
try another (make setup PYTHON=python3.12), or conda or Docker: see docs/install.md."

# Python compiles what it imports, unless it is told not to. Some packages hold templates that fail.
if [ -n "${PYTHONDONTWRITEBYTECODE:-}" ]; then
    .venv/bin/python -W ignore -m compileall -qq -j 0 .venv/lib mifem_dolfinx || true
fi

.venv/bin/python -c 'import gmsh' ||
    fail "Gmsh lacks the system library named above. On Debian or Ubuntu:
apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
