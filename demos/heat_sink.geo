// A plate with three fins, and a chip under its middle. Lengths are in centimetres.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMin = 1.2;
Mesh.MeshSizeMax = 2;

Box(1) = {0, 0, 0, 5, 3, 0.6};
For fin In {0:2}
  Box(2 + fin) = {2.2 * fin, 0, 0.6, 0.6, 3, 2.4};
EndFor
BooleanUnion(5) = { Volume{1}; Delete; }{ Volume{2:4}; Delete; };
Rectangle(100) = {1.5, 0, 0, 2, 3};
BooleanFragments{ Volume{5}; Delete; }{ Surface{100}; Delete; }

e = 0.001;
air() = Surface{:};
air() -= Surface In BoundingBox{-e, -e, -e, 5 + e, 3 + e, e};
Physical Volume("metal") = Volume{:};
Physical Surface("chip") = Surface In BoundingBox{1.5 - e, -e, -e, 3.5 + e, 3 + e, e};
Physical Surface("air") = air();
