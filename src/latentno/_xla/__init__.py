"""Compilation, and rewrites of traced programs that XLA can vectorise."""
