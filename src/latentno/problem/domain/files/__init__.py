"""Domains from files: meshes of other programs, and STEP."""
