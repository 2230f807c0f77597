"""Computes the quantities of a batch of samples on one level, by PETSc or by batched kernels."""
