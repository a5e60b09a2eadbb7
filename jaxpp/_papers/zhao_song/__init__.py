"""Zhao and Song's predator with two stages, under noise that vanishes at the equilibrium.

Shufen Zhao and Minghui Song, "A Stochastic Predator-Prey System with Stage Structure for Predator".
"""

from ..paper import Paper
from . import claims
from .model import ZhaoSong
from .presets import presets

PAPER = Paper(
    name="zhao-song",
    authors="Zhao and Song",
    model=ZhaoSong,
    presets=presets,
    claims=claims.claims,
    conditions=claims.conditions,
    # Most paths return to the equilibrium, and the few that lose the prey must not set the scale.
    log_scales={"noisy": False},
)
