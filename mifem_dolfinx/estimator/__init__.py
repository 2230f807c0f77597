"""Indices, samplers, moments, schedules and error bars. Knows no finite elements and no MPI."""
