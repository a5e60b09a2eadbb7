"""The parameters of Zhao and Song's four figures: two examples, each without and with noise."""

from dataclasses import replace
from functools import cache

from ..paper import Preset
from .model import ZhaoSong

_NOTE = "t1 and dt are ours."
_NOTE_ON_FIGURE_4 = (
    f"{_NOTE} The text gives figure 1's parameters, the caption figure 3's; we follow the caption."
)


def _figures_1_and_2() -> tuple[Preset, Preset]:
    model = ZhaoSong(
        r=5.9,
        beta=0.375,
        q=1.5,
        p=1,
        m=1,
        n=0.081,
        alpha=1.2,
        b=0.58,
        d1=0.26,
        d2=0.32,
        a1=0.01,
        a2=0.13,
    )
    first = Preset("zhao-song/fig1", model, u0=(10.0, 10.0, 12.0), t1=20.0, dt=0.002, note=_NOTE)
    with_noise = model.replace(sigma=(0.4, 0.45, 0.375))
    return first, replace(first, name="zhao-song/fig2", model=with_noise)


def _figures_3_and_4() -> tuple[Preset, Preset]:
    model = ZhaoSong(
        r=0.75,
        beta=0.15,
        q=0.9,
        p=0.4,
        m=0.8,
        n=0.5,
        alpha=0.9,
        b=0.4,
        d1=0.34,
        d2=0.12,
        a1=0.1,
        a2=0.6,
    )
    third = Preset("zhao-song/fig3", model, u0=(3.0, 3.6, 3.2), t1=100.0, dt=0.02, note=_NOTE)
    with_noise = model.replace(sigma=(0.2, 0.42, 0.25))
    return third, replace(third, name="zhao-song/fig4", model=with_noise, note=_NOTE_ON_FIGURE_4)


@cache
def presets() -> dict[str, Preset]:
    """Return the four presets by their names."""
    return {preset.name: preset for preset in (*_figures_1_and_2(), *_figures_3_and_4())}
