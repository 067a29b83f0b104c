// The pipe of girth_weld.py, in metres: gmsh -3 pipe.geo
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, -0.016, 0, 0, 0.032, 0.020};
Cylinder(2) = {0, 0, -0.016, 0, 0, 0.032, 0.016};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
bore() = Surface In BoundingBox{-0.017, -0.017, -1, 0.017, 0.017, 1};
ends() = Surface In BoundingBox{-1, -1, -1, 1, 1, -0.015};
ends() += Surface In BoundingBox{-1, -1, 0.015, 1, 1, 1};
outside() = Surface{:};
outside() -= {bore(), ends()};
Physical Surface("outside") = {outside()};
Physical Volume("steel") = {3};
Mesh.MeshSizeMin = 0.008;
Mesh.MeshSizeMax = 0.008;
Mesh.ElementOrder = 2;
