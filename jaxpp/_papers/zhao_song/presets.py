"""The parameters of Zhao and Song's four figures."""

from functools import cache

from ..paper import Preset
from .model import ZhaoSong


@cache
def presets() -> dict[str, Preset]:
    first = ZhaoSong(
        r=5.9, beta=0.375, q=1.5, p=1, m=1, n=0.081,
        alpha=1.2, b=0.58, d1=0.26, d2=0.32, a1=0.01, a2=0.13,
    )  # fmt: skip
    second = ZhaoSong(
        r=0.75, beta=0.15, q=0.9, p=0.4, m=0.8, n=0.5,
        alpha=0.9, b=0.4, d1=0.34, d2=0.12, a1=0.1, a2=0.6,
    )  # fmt: skip
    note = "t1 and dt are ours."
    caption = (
        " The text gives figure 1's parameters, the caption figure 3's; we follow the caption."
    )
    high, low = (10.0, 10.0, 12.0), (3.0, 3.6, 3.2)
    found = [
        Preset("zhao-song/fig1", first, high, 20.0, 0.002, note),
        Preset("zhao-song/fig2", first.replace(sigma=(0.4, 0.45, 0.375)), high, 20.0, 0.002, note),
        Preset("zhao-song/fig3", second, low, 100.0, 0.02, note),
        Preset(
            "zhao-song/fig4",
            second.replace(sigma=(0.2, 0.42, 0.25)),
            low,
            100.0,
            0.02,
            note + caption,
        ),
    ]
    return {entry.name: entry for entry in found}
