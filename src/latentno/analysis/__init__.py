"""Metrics, uncertainty, calibration, studies and the report."""
