// The unit square as 2 x 2 squares, each cut along its falling diagonal: 8 triangles.
//
//   7---8---9      "diagonal" runs from point 7 to point 3,
//   | \ | \ |      "probe" is the upper right square.
//   4---5---6
//   | \ | \ |
//   1---2---3

For j In {0:2}
  For i In {0:2}
    Point(1 + i + 3*j) = {i/2, j/2, 0};
  EndFor
EndFor

// Lines and surfaces are numbered after the lower left point p of their square.
For j In {0:2}
  For i In {0:2}
    p = 1 + i + 3*j;
    If (i < 2) Line(10 + p) = {p, p + 1}; EndIf
    If (j < 2) Line(20 + p) = {p, p + 3}; EndIf
  EndFor
EndFor

For j In {0:1}
  For i In {0:1}
    p = 1 + i + 3*j;
    Line(30 + p) = {p + 1, p + 3};
    Curve Loop(10 + p) = {10 + p, 30 + p, -(20 + p)};
    Curve Loop(20 + p) = {21 + p, -(13 + p), -(30 + p)};
    Plane Surface(10 + p) = {10 + p};
    Plane Surface(20 + p) = {20 + p};
  EndFor
EndFor

// One triangle per surface: every node is a point above, with exact coordinates.
Transfinite Curve{:} = 2;
Transfinite Surface{:};

Physical Surface("domain") = Surface{:};
Physical Surface("probe") = {15, 25};
Physical Curve("diagonal") = {32, 34};
Physical Curve("left") = {21, 24};
Physical Curve("right") = {23, 26};
Physical Curve("bottom") = {11, 12};
Physical Curve("top") = {17, 18};
