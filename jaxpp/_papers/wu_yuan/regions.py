"""Answer the studies that ask for a paper's bounds, or for the regions in which it makes claims."""

from jax import Array

from ..._model.published import bounds_of, claimed_regions
from .bounds import Bounds, persistence_bounds
from .model import WuYuan
from .theorems import wu_yuan_theorems


@bounds_of.register
def _bounds(model: WuYuan, kappa: float | None) -> Bounds:
    return persistence_bounds(model, published=kappa is not None, kappa=kappa)


@claimed_regions.register
def _regions(model: WuYuan, kappa: float | None) -> dict[str, Array]:
    theorems = wu_yuan_theorems(model)
    regions = {
        "Theorem 4.1: all die": theorems.all_die,
        "Theorem 5.2: prey persists": theorems.prey_rate > 0,
    }
    if kappa is not None:
        has_lower_bound = _bounds(model, kappa).lower_valid[..., model.states.index("z")]
        regions[f"Theorem 5.2: predator persists (kappa = {kappa:g})"] = has_lower_bound
    return regions
