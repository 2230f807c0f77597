// A section of 1000 m by 40 m through sand, clay and gravel. x is the easting and y the height.
west = 512000;
size = 25;
// The heights of the base, of the two interfaces and of the ground, at five stations.
heights[] = {80, 80, 80, 80, 80,  97, 95, 98, 100, 99,  104, 103, 104, 107, 108,  116, 117, 118, 119, 120};
For row In {0:3}
  For station In {0:4}
    Point(10 * row + station + 1) = {west + 250 * station, heights[5 * row + station], 0, size};
  EndFor
  For k In {10 * row + 1 : 10 * row + 4}
    Line(k) = {k, k + 1};
  EndFor
EndFor
For layer In {0:2}
  k = 10 * layer;
  Line(100 + layer) = {k + 1, k + 11};
  Line(200 + layer) = {k + 5, k + 15};
  Curve Loop(layer + 1) = {k + 1 : k + 4, 200 + layer, -(k + 14) : -(k + 11), -(100 + layer)};
  Plane Surface(layer + 1) = {layer + 1};
EndFor

Physical Surface("gravel") = {1};
Physical Surface("clay") = {2};
Physical Surface("sand") = {3};
Physical Curve("ground") = {31:34};
Physical Curve("river") = {102};
Physical Curve("upland") = {200};
