"""Chunks of samples over MPI ranks, and what the ranks' machines can hold."""
