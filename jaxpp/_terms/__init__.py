"""Whatever drives a model besides its rates, one file for each. Importing a file registers it."""

from . import brownian, impulses, proportional_jumps, regimes

# isort: split
from . import coloured_noise, delays, seasons, white_noise

# isort: split
from .._terms import general, kernels

# isort: split
from .._terms import (
    demographic,  # last, since its step takes the state that all other noise has left
)

__all__ = [
    "brownian",
    "coloured",
    "delays",
    "demographic",
    "general",
    "impulses",
    "jumps",
    "kernels",
    "regimes",
    "seasons",
    "white",
]
