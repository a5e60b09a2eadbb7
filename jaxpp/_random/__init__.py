"""Keys, the generator and Poisson counts."""
