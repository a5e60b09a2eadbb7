"""What Wang and Zhao print and draw, beside what is computed."""

from collections.abc import Iterator
from typing import Any

from ... import plot
from ..._studies.histogram import stationary_histogram
from ..._studies.solution import Solution
from ..._text import format_values
from ..paper import (
    ALL_DIE,
    ALL_PERSIST,
    Claim,
    Preset,
    Row,
    condition,
    fates,
    printed_number,
)
from .model import WangZhao
from .presets import presets
from .theorems import wang_zhao_theorems


def claims() -> Iterator[Claim]:
    examples = [presets()[f"wang-zhao/fig{i}"] for i in (1, 2, 3)]
    first, second, third = (wang_zhao_theorems(preset.model) for preset in examples)
    yield printed_number("Example 5.1: R0^S", "3.586", first.R0S)
    yield fates("Example 5.1", "all persist", examples[0], ALL_PERSIST)
    yield fates(
        "Theorem 3.1 from u0 = (1, 1, 0.1)", "all persist", examples[0], ALL_PERSIST, u0=(1, 1, 0.1)
    )
    yield fates("Theorem 3.1 with k = 0.1", "all persist", examples[0], ALL_PERSIST, k=0.1)
    gain = examples[1].model.k * examples[1].model.a
    yield printed_number(
        "Example 5.2: k a, d + σ3²/2", "0.6, 4.2", [gain, second.predator_margin + gain]
    )
    yield fates("Example 5.2", "the predator dies out", examples[1], {"predator": "dies out"})
    yield Claim(
        "Example 5.2: ϱ; prey's exponent",
        "not printed",
        f"{format_values(second.rho)}; {format_values(second.prey_exponent)}",
        "",
    )
    yield printed_number("Example 5.3: R1", "6.67", third.R1)
    drift = wang_zhao_theorems(examples[2].model.deterministic()).rho
    yield printed_number("Example 5.3: ϱ's first term", "0.475", drift)
    yield printed_number("Example 5.3: ϱ's noise term", "1.910", drift - third.rho)
    yield printed_number("Example 5.3: ϱ", "-1.435", third.rho)
    yield Claim(
        "Example 5.3: prey's exponent", "not printed", format_values(third.prey_exponent), ""
    )
    yield fates("Example 5.3", "all die out", examples[2], ALL_DIE)


def conditions(model: WangZhao) -> Iterator[Row]:
    found = wang_zhao_theorems(model)
    yield condition("R1 > 1", found.R1, found.R1 > 1, "the prey grows without noise")
    yield condition("Theorem 3.1: R0S > 1", found.R0S, found.ergodic, "claimed ergodic")
    margin = found.predator_margin, found.predator_dies
    yield condition("Theorem 4.1: d + sigma3^2/2 - k a > 0", *margin, "the predator dies")
    yield condition("Theorem 4.2: rho < 0", found.rho, found.all_die, "all die")
    exponent = found.prey_exponent
    yield condition("prey's exact exponent < 0", exponent, exponent < 0, "the prey dies")


def panels(preset: Preset, solution: Solution, axes: list[Any]) -> bool:
    if preset.name != "wang-zhao/fig1":
        return False
    histogram = stationary_histogram(preset.model, preset.u0, 2 * preset.t1, preset.dt, paths=128)
    for ax, state in zip(axes, solution.states, strict=True):
        plot.histogram(histogram, state, ax=ax)
    return True
