"""Wang and Zhao's prey with two stages, under Brownian noise.

Rongyan Wang and Wencai Zhao, "Extinction and Stationary Distribution of a Stochastic Predator-Prey
Model with Holling II Functional Response and Stage Structure of Prey".
"""

from ..paper import Paper
from . import claims
from .model import WangZhao
from .presets import presets

PAPER = Paper(
    name="wang-zhao",
    authors="Wang and Zhao",
    model=WangZhao,
    presets=presets,
    claims=claims.claims,
    conditions=claims.conditions,
    panels=claims.draw_histograms,
    # Without noise the prey can grow without bound, since only the predator limits it.
    log_scales={"quiet": True},
)
