"""Wu and Yuan's model, presets, theorems, claims and figures."""

from ..paper import Paper
from . import claims
from .model import WuYuan
from .presets import presets

PAPER = Paper(
    "wu-yuan",
    "Wu and Yuan",
    WuYuan,
    presets,
    claims.claims,
    claims.conditions,
    claims.measured,
    claims.panels,
)
