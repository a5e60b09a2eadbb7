"""Wang and Zhao's model, presets, theorems, claims and figures."""

from ..paper import Paper
from . import claims
from .model import WangZhao
from .presets import presets

PAPER = Paper(
    "wang-zhao",
    "Wang and Zhao",
    WangZhao,
    presets,
    claims.claims,
    claims.conditions,
    panels=claims.panels,
    log_scales={"quiet": True},
)
