// A ring as four quarters, each a structured mesh, so that no version of Gmsh has a choice.
Point(1) = {0, 0, 0};
For n In {0:3}
  Point(10 + n) = {0.01 * Cos(n * Pi / 2), 0.01 * Sin(n * Pi / 2), 0};
  Point(20 + n) = {Cos(n * Pi / 2), Sin(n * Pi / 2), 0};
  Line(30 + n) = {10 + n, 20 + n};
EndFor
For n In {0:3}
  next = (n + 1) % 4;
  Circle(10 + n) = {10 + n, 1, 10 + next};
  Circle(20 + n) = {20 + n, 1, 20 + next};
  Curve Loop(n + 1) = {30 + n, 20 + n, -(30 + next), -(10 + n)};
  Plane Surface(n + 1) = {n + 1};
EndFor
Transfinite Curve{10:13, 20:23} = 4;
Transfinite Curve{30:33} = 4 Using Progression 1.5;
Transfinite Surface{:};
Physical Curve("well") = {10:13};
Physical Curve("far") = {20:23};
