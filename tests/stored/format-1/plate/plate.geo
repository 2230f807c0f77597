// A plate with a round core. This is a script that Gmsh runs: its mesh is level 0, so keep it coarse.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.3;

Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.5, 0, 0.3};
BooleanFragments{ Surface{1, 2}; Delete; }{}  // makes the two share their interface

// The problem file refers to these names.
e = 0.001;
Physical Surface("plate") = Surface{:};
Physical Surface("core") = {2};
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right") = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
