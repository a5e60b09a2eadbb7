"""What Wang and Zhao print, draw and require, beside what we compute.

The strings of digits are the paper's own, whether they are right or not.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ... import plot
from ..._studies.histogram import stationary_histogram
from ..._studies.solution import Solution
from ..._text import format_values
from ..comparison import ALL_DIE, ALL_PERSIST, NOT_PRINTED, compare_fates, compare_numbers
from ..paper import Claim, Preset, Row, condition_row
from .model import WangZhao
from .presets import presets
from .theorems import wang_zhao_theorems

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _example_1(preset: Preset) -> Iterator[Claim]:
    yield compare_numbers("Example 5.1: R0^S", "3.586", wang_zhao_theorems(preset.model).R0S)
    yield compare_fates("Example 5.1", "all persist", preset, ALL_PERSIST)

    # Two counter-examples to Theorem 3.1, whose condition reads neither the start nor k.
    more_prey = replace(preset, u0=(1, 1, 0.1))
    yield compare_fates("Theorem 3.1 from u0 = (1, 1, 0.1)", "all persist", more_prey, ALL_PERSIST)
    poor_food = replace(preset, model=preset.model.replace(k=0.1))
    yield compare_fates("Theorem 3.1 with k = 0.1", "all persist", poor_food, ALL_PERSIST)


def _example_2(preset: Preset) -> Iterator[Claim]:
    theorems = wang_zhao_theorems(preset.model)
    gain = preset.model.k * preset.model.a
    loss = theorems.predator_margin + gain
    yield compare_numbers("Example 5.2: k a, d + σ3²/2", "0.6, 4.2", [gain, loss])
    yield compare_fates("Example 5.2", "the predator dies out", preset, {"predator": "dies out"})
    computed = f"{format_values(theorems.rho)}; {format_values(theorems.prey_exponent)}"
    yield Claim("Example 5.2: ϱ; prey's exponent", NOT_PRINTED, computed)


def _example_3(preset: Preset) -> Iterator[Claim]:
    theorems = wang_zhao_theorems(preset.model)
    rho_without_noise = wang_zhao_theorems(preset.model.deterministic()).rho
    yield compare_numbers("Example 5.3: R1", "6.67", theorems.R1)
    yield compare_numbers("Example 5.3: ϱ's first term", "0.475", rho_without_noise)
    yield compare_numbers("Example 5.3: ϱ's noise term", "1.910", rho_without_noise - theorems.rho)
    yield compare_numbers("Example 5.3: ϱ", "-1.435", theorems.rho)
    yield Claim("Example 5.3: prey's exponent", NOT_PRINTED, format_values(theorems.prey_exponent))
    yield compare_fates("Example 5.3", "all die out", preset, ALL_DIE)


def claims() -> Iterator[Claim]:
    """Compute each number and outcome that the paper prints, for `jaxpp reproduce`."""
    yield from _example_1(presets()["wang-zhao/fig1"])
    yield from _example_2(presets()["wang-zhao/fig2"])
    yield from _example_3(presets()["wang-zhao/fig3"])


def conditions(model: WangZhao) -> Iterator[Row]:
    """Say which of the theorems' conditions this model meets, for `jaxpp analyze`."""
    theorems = wang_zhao_theorems(model)
    yield condition_row("R1 > 1", theorems.R1, theorems.R1 > 1, then="the prey grows without noise")
    yield condition_row(
        "Theorem 3.1: R0S > 1", theorems.R0S, theorems.ergodic, then="claimed ergodic"
    )
    yield condition_row(
        "Theorem 4.1: d + sigma3^2/2 - k a > 0",
        theorems.predator_margin,
        theorems.predator_dies,
        then="the predator dies",
    )
    yield condition_row("Theorem 4.2: rho < 0", theorems.rho, theorems.all_die, then="all die")
    yield condition_row(
        "prey's exact exponent < 0",
        theorems.prey_exponent,
        theorems.prey_exponent < 0,
        then="the prey dies",
    )


def draw_histograms(preset: Preset, solution: Solution, axes: Sequence["Axes"]) -> bool:
    """Draw each state's distribution in figure 1, the only one in which the species live on."""
    if preset.name != "wang-zhao/fig1":
        return False
    histogram = stationary_histogram(preset.model, preset.u0, 2 * preset.t1, preset.dt, paths=128)
    for ax, state in zip(axes, solution.states, strict=True):
        plot.histogram(histogram, state, ax=ax)
    return True
