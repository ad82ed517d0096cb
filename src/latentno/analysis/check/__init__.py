"""Measures a model against the reference solver."""
