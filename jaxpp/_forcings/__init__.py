"""Whatever drives a model besides its rates, one file for each. Importing a file registers it."""

from . import brownian, impulses, jumps, regimes

__all__ = ["brownian", "impulses", "jumps", "regimes"]
