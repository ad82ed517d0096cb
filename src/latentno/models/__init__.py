"""Networks, settings, and the contract that every operator meets."""
