"""Meshing shapes and STEP files with OpenCASCADE and Netgen, in a process of their own."""
