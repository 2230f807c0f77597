// The unit cube as 2 x 2 x 2 cubes, each cut into the six tetrahedra around its long diagonal.
// Refinement keeps their shape. "probe" is (1/2,1)^3.

// Grid point (i, j, k) is number 1 + i + 3j + 9k, so a step along an axis adds one of these.
step[] = {1, 3, 9};
For p In {1:27}
  Point(p) = {((p - 1) % 3) / 2, (Floor((p - 1) / 3) % 3) / 2, Floor((p - 1) / 9) / 2};
EndFor

// The triangle on the points a < b < c is number f. Neighbours share it and its lines.
Macro Facet
  f = 10000 * a + 100 * b + c;
  If (!Exists(face~{f}))
    face~{f} = 1;
    lines[] = {100 * a + b, 100 * b + c, 100 * a + c};
    For m In {0:2}
      n = lines[m];
      If (!Exists(line~{n})) line~{n} = 1; Line(n) = {Floor(n / 100), n % 100}; EndIf
    EndFor
    Curve Loop(f) = {lines[0], lines[1], -lines[2]};
    Plane Surface(f) = {f};
  EndIf
  faces[] += f;
Return

// A tetrahedron is a path through a cube that takes one step along each axis.
origins[] = {1, 2, 4, 5, 10, 11, 13, 14};
For cube In {0:7}
  For path In {0:5}
    v0 = origins[cube];
    v1 = v0 + step[path % 3];
    v2 = v1 + step[(path + 1 + Floor(path / 3)) % 3];
    v3 = v0 + 13;
    faces[] = {};
    a = v0; b = v1; c = v2; Call Facet;
    a = v0; b = v1; c = v3; Call Facet;
    a = v0; b = v2; c = v3; Call Facet;
    a = v1; b = v2; c = v3; Call Facet;
    Surface Loop(1 + path + 6 * cube) = faces[];
    Volume(1 + path + 6 * cube) = {1 + path + 6 * cube};
  EndFor
EndFor

// One tetrahedron per volume: every node is a point above, with exact coordinates.
Transfinite Curve{:} = 2;
Transfinite Surface{:};

e = 0.01;
Physical Volume("domain") = Volume{:};
Physical Volume("probe") = {43:48};
Physical Surface("left") = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
Physical Surface("right") = Surface In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, 1 + e};
Physical Surface("front") = Surface In BoundingBox{-e, -e, -e, 1 + e, e, 1 + e};
Physical Surface("back") = Surface In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, 1 + e};
Physical Surface("bottom") = Surface In BoundingBox{-e, -e, -e, 1 + e, 1 + e, e};
Physical Surface("top") = Surface In BoundingBox{-e, -e, 1 - e, 1 + e, 1 + e, 1 + e};
