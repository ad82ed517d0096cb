"""The loop, the optimiser and the devices. Knows no recipe."""
