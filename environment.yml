# `make setup` installs these packages into .venv. For an environment of your own:
#   conda env create -f environment.yml && conda activate mifem && pip install --no-deps .
name: mifem
channels:
  - conda-forge
  - nodefaults
# scripts/setup.sh reads this list as text, so it stays last, with one package on each line.
dependencies:
  - python=3.12
  - pip
  - fenics-dolfinx=0.11
  - mpich
  - mpi4py
  - petsc=*=real_*
  - petsc4py
  - python-gmsh>=4.15.2
  # Gmsh's geometry kernel would otherwise bring VTK, Qt and FFmpeg.
  - occt=*=novtk*
  - libblas=*=*openblas
  # The dependencies in pyproject.toml
  - jinja2>=3.1
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5
  - numba>=0.61
  - numpy>=2
  - psutil>=6
  - rich>=13
  - scipy>=1.15
  - threadpoolctl>=3.5
  # For compressed XDMF, and Exodus in NetCDF-4
  - h5py>=3.11
