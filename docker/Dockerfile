# From the top of the repository:
#   docker build -f docker/Dockerfile --target run -t mifem .
#   docker build -f docker/Dockerfile --target lab -t mifem-lab .

# The image has DOLFINx, PETSc with hypre, MPICH and Gmsh, which pip leaves alone.
FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0 AS base
WORKDIR /opt/mifem
COPY pyproject.toml README.md LICENSE ./
COPY meshes meshes
COPY mifem_dolfinx mifem_dolfinx
RUN python3 -m pip install --no-cache-dir .
# Any user can run it, and finds the kernels of the default run compiled.
ENV XDG_CACHE_HOME=/var/cache/mifem
RUN mifem run && chmod -R a+rwX "$XDG_CACHE_HOME"

FROM base AS lab
# PyVista draws in software.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libegl1 libgl1-mesa-dri libosmesa6 \
    && rm -rf /var/lib/apt/lists/*
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[demos]"
COPY demos /demos
WORKDIR /demos
EXPOSE 8888
CMD ["jupyter", "lab", "--ip=0.0.0.0", "--no-browser", "--allow-root"]

FROM base AS run
WORKDIR /data
CMD ["mifem", "run"]
