"""Runs a trained operator on NumPy arrays."""
