"""Losses, the optimiser, the choice of sizes and the training loop."""
