"""States, species, forcings and a typed table of parameters."""
