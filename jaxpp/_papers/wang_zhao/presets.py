"""The parameters of Wang and Zhao's three examples."""

from functools import cache

from ..paper import Preset
from .model import WangZhao


@cache
def presets() -> dict[str, Preset]:
    base = WangZhao(e=0.5, d1=0.1, alpha=0.2, a=0.6, b=0.07, d2=0.05, d=0.2, k=1, beta=0.1)
    examples = [((0.004, 0.01, 0.01), 500.0), ((0.45, 1.5, 8), 200.0), ((9.2, 2, 9), 50.0)]
    found = [
        Preset(
            f"wang-zhao/fig{i}",
            base.replace(sigma_sq=sigma_sq),
            (0.1, 0.1, 0.1),
            t1,
            0.05 if i == 1 else 0.02,
            f"Example 5.{i}. t1 and dt are ours.",
        )
        for i, (sigma_sq, t1) in enumerate(examples, 1)
    ]
    stems = ("wang-zhao/fig", "wang-zhao/example5.")
    return {f"{stem}{i}": entry for stem in stems for i, entry in enumerate(found, 1)}
