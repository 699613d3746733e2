// The unit ball. Another cell size: gmsh -3 -setnumber size 0.1 ball.geo
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.2 ];
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;

Sphere(1) = {0, 0, 0, 1};

Physical Surface("surface", 1) = {1};
Physical Volume("domain", 1) = {1};
