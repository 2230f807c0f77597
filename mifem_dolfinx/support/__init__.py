"""Utilities for files, caches, the compiler and the process, free of any mathematics."""
