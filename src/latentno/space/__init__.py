"""Bases, quadrature and the Galerkin form of a problem. Knows no network."""
