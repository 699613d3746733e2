// The channel (0, 4) x (-1, 1) without a disc of radius 0.25 round (1.2, 0). At the disc the cells are a third as large.
DefineConstant[ size = 0.1 ];
Mesh.MeshSizeMin = 0;
Mesh.MeshSizeMax = size;

Point(1) = {0, -1, 0, size}; Point(2) = {4, -1, 0, size}; Point(3) = {4, 1, 0, size}; Point(4) = {0, 1, 0, size};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Point(5) = {1.2, 0, 0};
Point(6) = {1.45, 0, 0, size / 3}; Point(7) = {1.2, 0.25, 0, size / 3};
Point(8) = {0.95, 0, 0, size / 3}; Point(9) = {1.2, -0.25, 0, size / 3};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("walls", 1) = {1, 3};
Physical Curve("obstacle", 2) = {5:8};
Physical Curve("inlet", 3) = {4};
Physical Curve("outlet", 4) = {2};
Physical Surface("domain", 1) = {1};
