"""How the observed responses relate to Gaussian errors: families, layers and sufficient statistics."""
