"""The default recipe on a mesh: a trunk learned from the residual, and networks on its span."""
