"""The hierarchy of tagged DOLFINx meshes, built from a Gmsh geometry or from a user's mesh."""
