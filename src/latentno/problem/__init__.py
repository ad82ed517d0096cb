"""What the user states: the file schema, expressions and priors. Knows no network."""
