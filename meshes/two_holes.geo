// The plate (-2, 2)^2 with two holes of radius 0.5. Another cell size: gmsh -2 -setnumber size 0.04 two_holes.geo
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.08 ];
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;

Point(1) = {-2, -2, 0}; Point(2) = {2, -2, 0}; Point(3) = {2, 2, 0}; Point(4) = {-2, 2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {-1, 0, 0, 0.5};
Circle(6) = {1, 0, 0, 0.5};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5};
Curve Loop(3) = {6};
Plane Surface(1) = {1, 2, 3};

Physical Curve("walls", 1) = {1:4};
Physical Curve("holes", 2) = {5, 6};
Physical Surface("domain", 1) = {1};
