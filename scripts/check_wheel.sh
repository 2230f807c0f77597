#!/bin/sh
# Runs `make run` and `make test` on the wheel's DOLFINx, in a new clone of the last commit.
#
#   sh scripts/check_wheel.sh [--oldest] [arguments of pytest]
#
# With --oldest, it uses the oldest versions that pyproject.toml allows.
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM
git clone --quiet "$root" "$scratch/clone"
cd "$scratch/clone"

unset PYTHONDONTWRITEBYTECODE # The tests start Python many times.
export DOLFINX=wheel XDG_CACHE_HOME="$scratch/cache"
if [ "${1:-}" = --oldest ]; then
    shift
    make setup
    .venv/bin/python -m scripts.oldest
fi

# Make hands ARGS to a shell, so each argument is quoted.
arguments=
for argument in "$@"; do
    arguments="$arguments '$(printf '%s' "$argument" | sed "s/'/'\\\\''/g")'"
done
make run
make test ARGS="$arguments"
