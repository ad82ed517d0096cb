"""Each way to build, size and train an operator."""
