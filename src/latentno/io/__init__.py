"""Data files, run folders and export."""
