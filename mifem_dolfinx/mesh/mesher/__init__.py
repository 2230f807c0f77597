"""Runs Gmsh in child processes, where a script can neither change a file nor harm its caller.

The caller reads a file into a `source`, and opens a `session` on it, directly or through `shape`
and `reading`. The children run `server`, `overlay`, `model`, `meshing` and `cad`, which import
nothing heavier than Gmsh and NumPy.
"""
