"""Zhao and Song's model, presets, theorems, claims and figures."""

from ..paper import Paper
from . import claims
from .model import ZhaoSong
from .presets import presets

PAPER = Paper(
    "zhao-song",
    "Zhao and Song",
    ZhaoSong,
    presets,
    claims.claims,
    claims.conditions,
    log_scales={"noisy": False},
)
