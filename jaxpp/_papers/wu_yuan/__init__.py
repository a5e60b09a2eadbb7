"""Wu and Yuan's predator with two stages, under Brownian noise and jumps.

Xiaomei Wu and Sanling Yuan, "Dynamics Behavior of a Stochastic Predator-Prey Model with Stage
Structure for Predator and Lévy Jumps".
"""

from ..paper import Paper
from . import analysis, claims, regions  # noqa: F401 (importing regions registers it)
from .model import WuYuan
from .presets import presets

PAPER = Paper(
    name="wu-yuan",
    authors="Wu and Yuan",
    model=WuYuan,
    presets=presets,
    claims=claims.claims,
    conditions=analysis.conditions,
    measured=analysis.averages_beside_bounds,
    panels=claims.draw_published_bounds,
)
