"""Puts a surrogate to use: explores it, optimises its inputs, and ranks them."""
