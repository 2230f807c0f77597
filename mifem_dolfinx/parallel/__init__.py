"""Spreads chunks of samples over MPI ranks, and finds how much memory the ranks may take."""
