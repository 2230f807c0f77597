"""(level, a batch of ω) → quantities, by PETSc or by the batched kernels."""
