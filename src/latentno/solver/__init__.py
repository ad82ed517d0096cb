"""The reference solver. Knows no network."""
