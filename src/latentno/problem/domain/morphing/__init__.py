"""Working out how one mesh moves with the inputs of its shape."""
