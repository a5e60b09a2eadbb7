"""Functions that users write, turned into checked programs with an identity."""
