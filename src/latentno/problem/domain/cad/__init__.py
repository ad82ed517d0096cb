"""Meshing shapes and STEP files with OpenCASCADE and Netgen, which run in a process of their own."""
