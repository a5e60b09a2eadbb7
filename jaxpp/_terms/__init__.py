"""Everything that drives a model besides its rates: noise, jumps, delays, impulses and regimes.

Each kind is a `Forcing` (forcing.py), and those that act during a run are `Term`s (term.py).
Importing a module registers its forcing. The order of the imports is the order in which the terms
act within a step, so a change of it would change the paths that a seed gives.
"""

from .._terms import brownian, impulses, proportional_jumps, regimes

# isort: split
from .._terms import coloured_noise, delays, seasons, white_noise

# isort: split
from .._terms import general, kernels

# isort: split
# Demographic noise comes last, since its step starts from the state that all other noise has left.
from .._terms import demographic

__all__ = [
    "brownian",
    "coloured_noise",
    "delays",
    "demographic",
    "general",
    "impulses",
    "kernels",
    "proportional_jumps",
    "regimes",
    "seasons",
    "white_noise",
]
