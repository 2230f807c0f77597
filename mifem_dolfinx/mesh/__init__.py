"""Gmsh geometry in, a hierarchy of tagged DOLFINx meshes out."""
