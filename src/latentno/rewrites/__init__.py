"""Rewrites of traced JAX programs. They keep the results, and make the CPU code faster."""
