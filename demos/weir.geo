// A layer of sand under a weir, with a sheet pile below its middle. Lengths are in metres.
size = 5;
Point(1) = {-20, -10, 0, size};
Point(2) = {20, -10, 0, size};
Point(3) = {20, 0, 0, size};
Point(4) = {6, 0, 0, size};
Point(5) = {0.5, 0, 0, size};
Point(6) = {0, -5, 0, size / 2};  // the tip of the pile
Point(7) = {-0.5, 0, 0, size};
Point(8) = {-6, 0, 0, size};
Point(9) = {-20, 0, 0, size};
For p In {1:9}
  Line(p) = {p, p % 9 + 1};
EndFor
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};

Physical Surface("sand") = {1};
Physical Curve("upstream") = {8};
Physical Curve("downstream") = {3};
Physical Curve("apron") = {4};  // the underside of the weir, behind the pile
