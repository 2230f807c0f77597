name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

env:
  UCX_TLS: self,sm,tcp  # MPICH's UCX can abort on the network devices of hosted runners

jobs:
  conda:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Install the libraries of PyVista
        run: sudo apt-get update && sudo apt-get install --yes libegl1 libgl1-mesa-dri libosmesa6
      - run: .ci/run
      - run: make test-all ARGS="-m slow"

  wheel:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        check: [check_wheel.sh, check_wheel.sh --oldest, check_installs.sh]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install the libraries of Gmsh and PyVista
        run: |
          sudo apt-get update
          sudo apt-get install --yes libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libosmesa6
      - run: sh scripts/${{ matrix.check }}

  platforms:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, ubuntu-24.04-arm]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: make run DOLFINX=conda RANKS=2

  docker:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile --target run -t mifem .
      - run: docker build -f docker/Dockerfile --target lab -t mifem-lab .
      - name: Run as another user, on two ranks
        run: |
          mkdir results
          docker run --rm --shm-size 512m --user "$(id -u)" -v "$PWD/results:/data" mifem \
            mpirun -n 2 mifem run darcy --rtol 1e-2 --output darcy
          test -s results/darcy/report.html
      - name: Run the tests, with the demos
        run: |
          docker run --rm --shm-size 512m -v "$PWD:/src" -w /src mifem-lab \
            sh -c 'python3 -m pip install ".[formats,dev]" && python3 -m pytest -m "not slow"'
