"""The parameters of Wu and Yuan's four figures."""

from functools import cache

from ..._model.model import Model
from ..paper import Preset
from .model import WuYuan

PRINTED_KAPPA = 0.4
"""The value that the paper takes for κ, its supposed bound on the long-run average of x²."""


def _preset(figure: int, model: Model, printed_t1: float | None = None) -> Preset:
    note = "The paper gives no jump rate, start or step: jump_rate=1, u0 and dt are ours."
    if printed_t1 is None:
        note += " So is t1."
    t1 = printed_t1 or 2000.0
    return Preset(f"wu-yuan/fig{figure}", model, u0=(1.0, 1.0, 1.0), t1=t1, dt=0.125, note=note)


@cache
def presets() -> dict[str, Preset]:
    """Return the four presets by their names."""
    no_noise = WuYuan(r=0.6, a=0.15, b=0.1, m=0.5, k=0.3, D=0.3, d1=0.03, d2=0.02, jump_rate=1.0)
    # The paper prints the squares of the noise intensities.
    strong_noise = no_noise.replace(sigma_sq=(1.44, 0.25, 0.01), gamma=(0.001, 0.002, 0.03))
    weak_noise = no_noise.replace(sigma_sq=(0.25, 0.0001, 0.0001), gamma=(0.001, 0.01, 0.01))
    large_jumps = weak_noise.replace(gamma=(0.3, 0.11, 0.1))
    figures = [
        _preset(1, no_noise, printed_t1=2000.0),
        _preset(2, strong_noise, printed_t1=500.0),
        _preset(3, weak_noise),
        _preset(4, large_jumps),
    ]
    return {preset.name: preset for preset in figures}
