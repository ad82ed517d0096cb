"""Fourier and Legendre bases on a box, and the Galerkin form of a problem in them."""
