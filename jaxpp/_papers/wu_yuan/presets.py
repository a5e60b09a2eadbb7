"""The parameters of Wu and Yuan's four figures."""

from functools import cache

from ..paper import Preset
from .model import WuYuan


@cache
def presets() -> dict[str, Preset]:
    quiet = WuYuan(r=0.6, a=0.15, b=0.1, m=0.5, k=0.3, D=0.3, d1=0.03, d2=0.02, jump_rate=1.0)
    loud = quiet.replace(sigma_sq=(1.44, 0.25, 0.01), gamma=(0.001, 0.002, 0.03))
    mild = quiet.replace(sigma_sq=(0.25, 0.0001, 0.0001), gamma=(0.001, 0.01, 0.01))
    jumpy = mild.replace(gamma=(0.3, 0.11, 0.1))
    note = "The paper gives no jump rate, start or step: jump_rate=1, u0 and dt are ours."
    found = [
        Preset(f"wu-yuan/fig{i}", model, (1.0, 1.0, 1.0), t1, 0.125, note + more)
        for i, model, t1, more in [
            (1, quiet, 2000.0, ""),
            (2, loud, 500.0, ""),
            (3, mild, 2000.0, " So is t1."),
            (4, jumpy, 2000.0, " So is t1."),
        ]
    ]
    return {entry.name: entry for entry in found}
