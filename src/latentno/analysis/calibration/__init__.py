"""Recovers inputs from measurements."""
