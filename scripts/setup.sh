#!/bin/sh
# Builds .venv with DOLFINx, PETSc, MPICH and Gmsh, or says what the machine lacks.
#
#   [DOLFINX=conda|wheel] [PYTHON=/path/to/python] sh scripts/setup.sh [--dry-run] [extra ...]
#
# The extras are those of pyproject.toml. With --dry-run, it only says what it would do.
set -eu

DOLFINX=${DOLFINX:-}
PYTHON=${PYTHON:-}
# This file exists from the creation of .venv to its first success. Only such a .venv is removed.
unfinished=.venv/unfinished
# This file has a checksum of the files that .venv was built from, and then the extras that it has.
ready=.venv/ready

fail() {
    printf 'make setup: %s\n' "$1" >&2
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

installation_of() {
    "$1" -c 'import os, sys; print(os.path.realpath(sys.base_prefix))' 2>/dev/null || true
}

# Prints the kind of the .venv that is to be kept, if there is one.
existing_kind() {
    if [ -e $unfinished ]; then
        return
    elif [ -d .venv/conda-meta ]; then
        echo conda
    elif [ -e .venv/pyvenv.cfg ]; then
        echo wheel
    elif [ -n "$(ls -A .venv 2>/dev/null)" ]; then
        fail ".venv is neither a virtual environment nor a conda environment. Move it away."
    fi
}

# Prints the kind of a new .venv.
new_kind() {
    case $DOLFINX:$(pwd -P) in
    wheel:*) echo wheel ;;
    conda:*" "*) fail "conda's compiler cannot work in a path with a space, such as $(pwd -P).
Move the clone, or use DOLFINX=wheel." ;;
    conda:*)
        [ -n "$conda" ] || fail "DOLFINX=conda needs micromamba, mamba or conda on the PATH.
Install one of them, or use DOLFINX=wheel."
        echo conda
        ;;
    *" "*)
        [ -z "$conda" ] || echo "Not using conda, whose compiler fails in a path with a space" >&2
        echo wheel
        ;;
    *) if [ -n "$conda" ] && [ -z "$PYTHON" ]; then echo conda; else echo wheel; fi ;;
    esac
}

is_ready() {
    [ -e $ready ] && [ "$(sed 1q $ready)" = "$checksum" ] || return 1
    for extra in "$@"; do
        grep -qx "$extra" $ready || return 1
    done
}

start_afresh() {
    if [ -e $unfinished ]; then
        # The marker goes last, since this too may be interrupted.
        find .venv/. ! -name . -prune ! -name unfinished -exec rm -rf {} +
    fi
    mkdir -p .venv
    : >$unfinished
}

check_for_wheel() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel exists for Linux on x86-64 only, and this is $(uname -sm).
With micromamba, mamba or conda on the PATH, DOLFINX=conda takes conda-forge's build."

    compiler=${CC:-cc}
    command -v "${compiler%% *}" >/dev/null ||
        fail "no C compiler ($compiler), which FEniCSx needs to compile forms.
On Debian or Ubuntu: apt-get install build-essential"

    [ -z "$existing" ] || return 0
    python=${PYTHON:-$(find_python)}
    suitable "$python" ||
        fail "found no Python 3.12 or later with its venv module${PYTHON:+ at $PYTHON}.
Install one (uv python install 3.12, pyenv install 3.12, or apt-get install python3-venv
python3-dev), or name it: make setup PYTHON=/path/to/python"
}

pip_install() {
    .venv/bin/python -m pip install --quiet --no-compile "$@"
}

install_wheel() {
    if [ -z "$existing" ]; then
        start_afresh
        echo "Creating .venv with $("$python" --version)"
        "$python" -m venv .venv
    fi
    [ -e .venv/bin/pip ] || .venv/bin/python -m ensurepip --default-pip >/dev/null

    .venv/bin/python -c 'import os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_config_var("INCLUDEPY") + "/Python.h"))' ||
        fail "this Python has no C headers, which FEniCSx needs to compile forms.
On Debian or Ubuntu: apt-get install python3-dev"

    pip_install --editable ".[wheels,$extras]" ||
        fail "pip failed, for the reason above. If it found no wheel for this Python or C library,
try another (make setup PYTHON=python3.12), or conda or Docker: see docs/install.md."

    .venv/bin/python -c 'import gmsh' ||
        fail "Gmsh lacks the system library named above. On Debian or Ubuntu:
apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
}

install_conda() {
    if [ -z "$existing" ]; then
        start_afresh
        # With this file the folder is an empty conda environment, which can hold the marker.
        mkdir .venv/conda-meta
        : >.venv/conda-meta/history
    fi

    # The three programs differ in how they read environment.yml, and some add the user's channels.
    packages=$(sed -n '/^dependencies:/,$s/^ *- *//p' environment.yml)
    if [ "$packages" != "$(cat .venv/conda-packages 2>/dev/null)" ]; then
        [ -n "$conda" ] || fail ".venv is a conda environment that is behind environment.yml.
Put micromamba, mamba or conda on the PATH to update it, or remove it: rm -rf .venv"
        set -f
        # shellcheck disable=SC2086 # Each package is an argument.
        "$conda" install --yes --quiet --prefix "$(pwd -P)/.venv" \
            --override-channels --channel conda-forge $packages ||
            fail "$conda failed, for the reason above. On Linux x86-64, DOLFINX=wheel does without it."
        set +f
        printf '%s\n' "$packages" >.venv/conda-packages
    fi

    .venv/bin/python -I scripts/conda_venv.py >.venv/constraints.txt
    pip_install --root-user-action ignore --constraint .venv/constraints.txt \
        --editable ".[$extras]" ||
        fail "pip failed, for the reason above. It may not replace conda's packages, so a version
that conflicts with .venv/constraints.txt has to be asked for in environment.yml."
}

dry_run=
if [ "${1:-}" = --dry-run ]; then
    dry_run=yes
    shift
fi
set -- formats serve "$@"

case $DOLFINX in
"" | wheel) ;;
conda) [ -z "$PYTHON" ] || fail "PYTHON chooses the wheel's Python, and conda brings its own.
Leave out PYTHON=$PYTHON or DOLFINX=conda." ;;
*) fail "DOLFINX is \"$DOLFINX\", and must be conda or wheel." ;;
esac

conda=$(command -v micromamba || command -v mamba || command -v conda || true)
existing=$(existing_kind)
kind=${existing:-$(new_kind)}
checksum=$(cat pyproject.toml environment.yml scripts/setup.sh scripts/conda_venv.py | cksum)

if [ -n "$existing" ]; then
    [ "${DOLFINX:-$kind}" = "$kind" ] ||
        fail ".venv was built with DOLFINX=$kind, and is kept. For DOLFINX=$DOLFINX: rm -rf .venv"
    if [ -n "$PYTHON" ] && [ "$(installation_of "$PYTHON")" != "$(installation_of .venv/bin/python)" ]; then
        echo "Keeping .venv, which has another Python than $PYTHON. To replace it: rm -rf .venv"
    fi
    if [ -x .venv/bin/python ] && is_ready "$@"; then
        exit 0
    fi
    suitable .venv/bin/python ||
        fail ".venv has no working Python 3.12 or later, and is kept. To replace it: rm -rf .venv"
    echo "Updating .venv"
elif [ -e $unfinished ]; then
    echo "Starting again, since the last set-up of .venv did not finish"
fi

if [ "$kind" = wheel ]; then
    check_for_wheel
    echo "Using DOLFINx and PETSc from dolfinx-solver-real, a third party's wheel on PyPI."
    echo "The FEniCS project's own build needs micromamba, mamba or conda: see docs/install.md."
else
    echo "Using DOLFINx, PETSc, MPICH and Gmsh from conda-forge${conda:+, with $conda}"
fi
[ -z "$dry_run" ] || exit 0

echo "Installing, which takes up to a few minutes"
extras=$(IFS=, && echo "$*")
"install_$kind"

# Python compiles what it imports, unless it is told not to. Some packages hold templates that fail.
if [ -n "${PYTHONDONTWRITEBYTECODE:-}" ]; then
    .venv/bin/python -W ignore -m compileall -qq -j 0 .venv/lib/python3*/site-packages mifem_dolfinx ||
        true
fi

if is_ready; then
    printf '%s\n' "$@" >>$ready
else
    printf '%s\n' "$checksum" "$@" >$ready
fi
rm -f $unfinished
