"""Says how wrong a prediction is."""
