"""Where each paper's sufficient conditions hold."""

from typing import Any

from jax import Array

from .._models.model import Model
from .._models.wang_zhao import WangZhao
from .._models.zhao_song import ZhaoSong
from .scope import NotCoveredError
from .wang_zhao import wang_zhao_theorems
from .wu_yuan import persistence_bounds, wu_yuan_theorems
from .zhao_song import zhao_song_theorems


def published_claims(model: Model, kappa: Any = None) -> dict[str, Array]:
    """By what the paper claims there; empty for a model that no paper covers."""
    claims = {}
    if kappa is not None:
        valid = persistence_bounds(model, published=True, kappa=kappa).lower_valid
        claims[f"Theorem 5.2: predator persists (kappa = {kappa:g})"] = valid[..., 2]
    try:
        if isinstance(model, ZhaoSong):
            return {"Theorem 2: stable equilibrium": zhao_song_theorems(model).published_stable}
        if isinstance(model, WangZhao):
            staged = wang_zhao_theorems(model)
            return {
                "Theorem 3.1: all persist": staged.ergodic,
                "Theorem 4.1: predator dies": staged.predator_dies,
                "Theorem 4.2: all die": staged.all_die,
            }
        found = wu_yuan_theorems(model)
    except NotCoveredError:
        return {}
    return {
        "Theorem 4.1: all die": found.all_die,
        "Theorem 5.2: prey persists": found.prey_rate > 0,
    } | claims
