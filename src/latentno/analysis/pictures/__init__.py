"""Pictures of meshes, and of fields on them."""
