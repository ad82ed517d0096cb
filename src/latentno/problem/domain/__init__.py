"""Where a problem lives: a box, a shape or a mesh file, and the meshes of each."""
