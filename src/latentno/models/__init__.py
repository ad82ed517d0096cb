"""The networks, and the latent and vanilla operators built from them."""
