// A slanted hole through a square membrane, with a bead in it. Lengths are in nm.
SetFactory("OpenCASCADE");
Geometry.OCCBoundsUseStl = 1;  // tight bounding boxes, to pick regions by
Box(1) = {-6, -6, -8, 12, 12, 16};
Box(2) = {-6, -6, -1.5, 12, 12, 3};
Cylinder(3) = {-1, 0, -3, 2, 0, 6, 1.4};
BooleanIntersection(4) = {Volume{3}; Delete;}{Volume{2};};
Sphere(5) = {0.1, 0.3, 0, 0.5};
// Neighbouring regions must share their surfaces.
BooleanFragments{Volume{1, 2, 4, 5}; Delete;}{}

bead() = Volume In BoundingBox{-0.5, -0.3, -0.6, 0.7, 0.9, 0.6};
hole() = Volume In BoundingBox{-3, -3, -1.6, 3, 3, 1.6};
nitride() = Volume In BoundingBox{-7, -7, -1.6, 7, 7, 1.6};
baths() = Volume{:};
baths() -= nitride();
nitride() -= hole();
hole() -= bead();
Physical Volume("baths") = baths();
Physical Volume("hole") = hole();
Physical Volume("nitride") = nitride();
Physical Volume("bead") = bead();

ground() = Surface In BoundingBox{-7, -7, 7.9, 7, 7, 8.1};
electrode() = Surface In BoundingBox{-7, -7, -8.1, 7, 7, -7.9};
outside() = Abs(CombinedBoundary{Volume{:};});
outside() -= Abs(Boundary{Volume{nitride()};});
sides() = outside();
sides() -= {ground(), electrode()};
lining() = Abs(Boundary{Volume{hole()};});
lining() -= {Abs(Boundary{Volume{baths()};}), Abs(Boundary{Volume{bead()};})};
Physical Surface("ground") = ground();
Physical Surface("electrode") = electrode();
Physical Surface("sides") = sides();
Physical Surface("lining") = lining();

// The solver refines where it must, but cannot improve the shapes: curve them here.
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
Mesh.MeshSizeFromCurvature = 14;
Mesh.MeshSizeMax = 3;
