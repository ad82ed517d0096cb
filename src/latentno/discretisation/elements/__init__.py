"""Lagrange finite elements: the weak form, its assembly, and the reference solver."""
