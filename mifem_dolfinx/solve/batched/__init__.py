"""The tuned solver: Numba kernels that work on `LANES` samples in every instruction."""
