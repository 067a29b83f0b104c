// The bracket of heated_part.py, in metres: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.1, 0.08, 0.015};
Box(2) = {0.035, 0.035, 0, 0.1, 0.1, 0.015};
Cylinder(3) = {0.0175, 0.0175, 0, 0, 0, 0.015, 0.009};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
Physical Surface("heater") = Surface In BoundingBox{-1, 0.079, -1, 1, 0.081, 1};
Physical Surface("bore") = Surface In BoundingBox{0.005, 0.005, -1, 0.03, 0.03, 1};
Physical Volume("steel") = {4};
Mesh.MeshSizeMax = 0.007;
Mesh.MeshSizeFromCurvature = 14;
