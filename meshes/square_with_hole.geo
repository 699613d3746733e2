// The unit square without (0.4, 0.6)^2. Another cell size: gmsh -2 -setnumber size 0.025 square_with_hole.geo
DefineConstant[ size = 0.05 ];
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;

Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Point(5) = {0.4, 0.4, 0}; Point(6) = {0.6, 0.4, 0}; Point(7) = {0.6, 0.6, 0}; Point(8) = {0.4, 0.6, 0};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 5};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("walls", 1) = {1:4};
Physical Curve("hole", 2) = {5:8};
Physical Surface("domain", 1) = {1};
