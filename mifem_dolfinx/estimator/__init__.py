"""Index sets, sample allocation and the error bar. It knows no finite elements and no MPI."""
