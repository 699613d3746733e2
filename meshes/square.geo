// The unit square. Another cell size: gmsh -2 -setnumber size 0.02 square.geo
DefineConstant[ size = 0.05 ];
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;

Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Curve("bottom", 1) = {1};
Physical Curve("right", 2) = {2};
Physical Curve("top", 3) = {3};
Physical Curve("left", 4) = {4};
Physical Curve("walls", 5) = {1:4};
Physical Surface("domain", 1) = {1};
