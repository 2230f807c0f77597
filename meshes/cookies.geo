// The unit square with eight discs of radius 0.13 around a small square in its middle.
// The discs are "disc1" to "disc8", row by row from the lower left; the small square is "probe".

h = 0.1;

Macro Frame // the square (a, b)^2, with points, lines and loop numbered from n
  Point(n) = {a, a, 0, h};     Point(n + 1) = {b, a, 0, h};
  Point(n + 2) = {b, b, 0, h}; Point(n + 3) = {a, b, 0, h};
  For k In {0:3}
    Line(n + k) = {n + k, n + (k + 1) % 4};
  EndFor
  Curve Loop(n) = {n:n + 3};
Return

n = 100; a = 0;   b = 1;   Call Frame;
n = 200; a = 0.4; b = 0.6; Call Frame;
Plane Surface(200) = {200};
Physical Surface("probe", 9) = {200};

disc = 0;
For j In {0:2}
  For i In {0:2}
    If (i != 1 || j != 1)
      disc += 1;
      n = 10 * disc; x = 0.2 + 0.3 * i; y = 0.2 + 0.3 * j;
      Point(n + 4) = {x, y, 0, h};
      For k In {0:3}
        Point(n + k) = {x + 0.13 * Cos(k * Pi / 2), y + 0.13 * Sin(k * Pi / 2), 0, h};
      EndFor
      For k In {0:3}
        Circle(n + k) = {n + k, n + 4, n + (k + 1) % 4};
      EndFor
      Curve Loop(n) = {n:n + 3};
      Plane Surface(n) = {n};
      Physical Surface(Sprintf("disc%g", disc), disc) = {n};
    EndIf
  EndFor
EndFor

Plane Surface(100) = {100, 200, 10:80:10};
Physical Surface("dough", 10) = {100};
