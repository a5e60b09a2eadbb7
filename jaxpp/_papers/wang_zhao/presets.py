"""The parameters of Wang and Zhao's Examples 5.1 to 5.3, which are their figures 1 to 3."""

from functools import cache

from ..paper import Preset
from .model import WangZhao


def _example(number: int, sigma_sq: tuple[float, float, float], t1: float, dt: float) -> Preset:
    no_noise = WangZhao(e=0.5, d1=0.1, alpha=0.2, a=0.6, b=0.07, d2=0.05, d=0.2, k=1, beta=0.1)
    return Preset(
        name=f"wang-zhao/fig{number}",
        model=no_noise.replace(sigma_sq=sigma_sq),
        u0=(0.1, 0.1, 0.1),
        t1=t1,
        dt=dt,
        note=f"Example 5.{number}. t1 and dt are ours.",
    )


@cache
def presets() -> dict[str, Preset]:
    """Return the three presets, each under the name of its figure and that of its example."""
    examples = [
        _example(1, sigma_sq=(0.004, 0.01, 0.01), t1=500.0, dt=0.05),
        _example(2, sigma_sq=(0.45, 1.5, 8), t1=200.0, dt=0.02),
        _example(3, sigma_sq=(9.2, 2, 9), t1=50.0, dt=0.02),
    ]
    by_figure = {preset.name: preset for preset in examples}
    by_example = {preset.name.replace("fig", "example5."): preset for preset in examples}
    return by_figure | by_example
