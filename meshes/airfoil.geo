// A NACA 0012 of chord 1 in a far field of radius 20: quadrilaterals in its boundary layer, and triangles outside.
// `size` is that of the cells at the far field. At mid-chord they are 200 times shorter, and the first is 1e-5 high.
DefineConstant[ size = 3 ];
Mesh.MeshSizeMax = size;

// From the trailing edge over the top to the nose and back, closer together at both ends.
count = 2 * Max(8, Round(100 * Pi / size));
For i In {0 : count - 1}
  x = (1 + Cos(2 * Pi * i / count)) / 2;
  y = 0.6 * (0.2969 * Sqrt(x) - 0.126 * x - 0.3516 * x^2 + 0.2843 * x^3 - 0.1036 * x^4);
  Point(i + 1) = {x, 2 * i < count ? y : -y, 0, size / 200};
EndFor
For i In {1 : count}
  Line(i) = {i, i % count + 1};
EndFor
Transfinite Curve{1 : count} = 2;

far = count + 1;
Point(far) = {0.5, 0, 0};
Point(far + 1) = {20.5, 0, 0, size};
Point(far + 2) = {-19.5, 0, 0, size};
Circle(far) = {far + 1, far, far + 2};
Circle(far + 1) = {far + 2, far, far + 1};
Curve Loop(1) = {far, far + 1};
Curve Loop(2) = {1 : count};
Plane Surface(1) = {1, 2};

Field[1] = BoundaryLayer;
Field[1].CurvesList = {1 : count};
Field[1].FanPointsList = {1};
Field[1].Size = 1e-5;
Field[1].Ratio = 1.3;
Field[1].Thickness = 0.02;
Field[1].Quads = 1;
BoundaryLayer Field = 1;

Physical Curve("airfoil", 1) = {1 : count};
Physical Curve("farfield", 2) = {far, far + 1};
Physical Surface("air", 1) = {1};
