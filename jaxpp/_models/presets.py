"""The parameter sets of every figure and example in the three papers."""

from dataclasses import dataclass
from functools import cache

from .._checks import choice
from .._text import Summary
from .model import Model
from .wang_zhao import WangZhao
from .wu_yuan import WuYuan
from .zhao_song import ZhaoSong


@dataclass(frozen=True, repr=False)
class Preset(Summary):
    """A model with a start, a horizon and a step. `note` says what the paper leaves open."""

    name: str
    model: Model
    u0: tuple[float, ...]
    t1: float
    dt: float
    note: str

    def _summary(self) -> str:
        run = f"u0={self.u0}  t1={self.t1:g}  dt={self.dt:g}"
        return f"Preset {self.name}\n{self.model!r}\n  {run}\n  {self.note}"


def _wu_yuan() -> list[Preset]:
    quiet = WuYuan(r=0.6, a=0.15, b=0.1, m=0.5, k=0.3, D=0.3, d1=0.03, d2=0.02, jump_rate=1.0)
    loud = quiet.replace(sigma_sq=(1.44, 0.25, 0.01), gamma=(0.001, 0.002, 0.03))
    mild = quiet.replace(sigma_sq=(0.25, 0.0001, 0.0001), gamma=(0.001, 0.01, 0.01))
    jumpy = mild.replace(gamma=(0.3, 0.11, 0.1))
    note = "The paper gives no jump rate, start or step: jump_rate=1, u0 and dt are ours."
    return [
        Preset(f"wu-yuan/fig{i}", model, (1.0, 1.0, 1.0), t1, 0.125, note + more)
        for i, model, t1, more in [
            (1, quiet, 2000.0, ""),
            (2, loud, 500.0, ""),
            (3, mild, 2000.0, " So is t1."),
            (4, jumpy, 2000.0, " So is t1."),
        ]
    ]


def _zhao_song() -> list[Preset]:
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
    return [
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


def _wang_zhao() -> list[Preset]:
    base = WangZhao(e=0.5, d1=0.1, alpha=0.2, a=0.6, b=0.07, d2=0.05, d=0.2, k=1, beta=0.1)
    examples = [((0.004, 0.01, 0.01), 500.0), ((0.45, 1.5, 8), 200.0), ((9.2, 2, 9), 50.0)]
    return [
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


@cache
def _presets() -> dict[str, Preset]:
    return {entry.name: entry for entry in (*_wu_yuan(), *_zhao_song(), *_wang_zhao())}


def preset_names() -> tuple[str, ...]:
    """The names of the 11 presets."""
    return tuple(_presets())


def preset(name: str) -> Preset:
    """A paper's figure, such as "wu-yuan/fig3". "wang-zhao/example5.1" means its "fig1".

    >>> import jaxpp as pp
    >>> pp.preset("wu-yuan/fig2").t1
    500.0
    """
    examples = {f"wang-zhao/example5.{i}": f"wang-zhao/fig{i}" for i in (1, 2, 3)}
    name = choice("preset", name, [*_presets(), *examples])
    return _presets()[examples.get(name, name)]
