// (-1,1)^2 without its lower right quadrant, as 12 squares of side 1/2: 24 triangles.
// They are right isosceles and share their longest edges in pairs, so that bisection
// keeps their shape. "probe" is (0,1/2)^2, which touches the re-entrant corner.

// Grid point (i, j) is number p. Lines and surfaces are numbered after their lower left point.
For j In {0:4}
  For i In {0:4}
    If (i <= 2 || j >= 2) Point(1 + i + 5*j) = {i/2 - 1, j/2 - 1, 0}; EndIf
  EndFor
EndFor

For j In {0:4}
  For i In {0:4}
    p = 1 + i + 5*j;
    If (i < 2 || (i < 4 && j >= 2)) Line(100 + p) = {p, p + 1}; EndIf
    If (j < 4 && (i <= 2 || j >= 2)) Line(200 + p) = {p, p + 5}; EndIf
  EndFor
EndFor

For j In {0:3}
  For i In {0:3}
    If (i < 2 || j >= 2)
      p = 1 + i + 5*j;
      Curve Loop(p) = {100 + p, 201 + p, -(105 + p), -(200 + p)};
      Plane Surface(p) = {p};
      // In each quadrant the diagonals point towards the corner.
      If (i < 2 && j >= 2)
        Transfinite Surface{p} = {p, p + 1, p + 6, p + 5} Left;
      Else
        Transfinite Surface{p} = {p, p + 1, p + 6, p + 5} Right;
      EndIf
    EndIf
  EndFor
EndFor

// Every node is a point above, with exact coordinates.
Transfinite Curve{:} = 2;

Physical Surface("domain") = Surface{:};
Physical Surface("probe") = {13};
