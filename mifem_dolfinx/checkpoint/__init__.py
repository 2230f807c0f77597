"""Keeps the samples of a run in its output folder, so that the same command resumes it."""
