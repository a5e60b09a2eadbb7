"""What Wu and Yuan print and draw, beside what is computed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import plot
from ..._execution.moments import mean_and_se
from ..._plots.style import retitle
from ..._studies.solution import Solution
from ..._studies.threshold import threshold
from ..._text import format_values, plus_minus
from ..paper import (
    ALL_DIE,
    ALL_PERSIST,
    Claim,
    Preset,
    Row,
    condition,
    fates,
    printed_number,
    statement,
)
from .kappa import check_kappa
from .model import WuYuan
from .presets import presets
from .theorems import persistence_bounds, wu_yuan_theorems


def claims() -> Iterator[Claim]:
    second, third, fourth = (presets()[f"wu-yuan/fig{i}"] for i in (2, 3, 4))
    model = third.model
    found, bounds = (
        wu_yuan_theorems(model),
        persistence_bounds(model, published=True, kappa=0.4),
    )
    yield Claim(
        "Figure 1: R0; equilibrium",
        "not printed",
        f"{format_values(found.R0)}; {format_values(found.equilibrium)}",
        "",
    )
    yield printed_number(
        "Figure 2: 2 r, σ1²", "1.2, 1.44", [2 * second.model.r, second.model.sigma1**2]
    )
    yield fates("Figure 2", "all die out", second, ALL_DIE)
    for name, printed in (("c1", "0.324658"), ("c2", "0.014658")):
        yield Claim(
            f"Figure 3: {name}",
            printed,
            f"{format_values(getattr(found, name))} with θ = 2, λ = 1",
            "θ and λ are not printed",
        )
    yield printed_number("Figure 3: r − σ1²/2 − H1", "0.475", found.prey_rate)
    yield printed_number("Figure 3: r x̃_* / a", "2.2708", model.r * bounds.lower[0] / model.a)
    yield printed_number("Figure 3: x upper", "3.1667", bounds.upper[0])
    yield printed_number("Figure 3: x upper, as first printed", "3.1663", bounds.upper[0])
    yield printed_number("Figure 3: x lower", "0.5677", bounds.lower[0])
    yield printed_number("Figure 3: y upper", "0.4318", bounds.upper[1])
    yield printed_number("Figure 3: y lower", "0.0909", bounds.lower[1])
    yield printed_number("Figure 3: η1, z upper", "25.9094", bounds.upper[2])
    yield printed_number("Figure 3: η2, z lower", "1.3727", bounds.lower[2])
    yield fates("Figure 3", "all persist", third, ALL_PERSIST)
    yield fates("Figure 4, with λ = 1", "all die out", fourth, ALL_DIE)
    for number, preset in ((3, third), (4, fourth)):
        check = check_kappa(
            preset.model, 0.4, u0=preset.u0, t1=6000.0, dt=preset.dt, burn_in=1000.0, paths=512
        )
        simulated = plus_minus(check.second_moment, check.second_moment_se)
        yield statement(
            f"Figure {number}: ⟨x²⟩ ≤ κ", "κ = 0.4", f"⟨x²⟩ = {simulated}", check.bounds_it
        )
    for number, printed, preset, name, bracket in (
        (3, "Theorem 4.1 needs 1.095", third, "sigma1", (0.5, 1.1)),
        (4, "not printed", fourth, "jump_rate", (0.5, 3.0)),
    ):
        root = threshold(preset.model, "predator", name, bracket, t1=2000.0, dt=0.25)
        what = f"Figure {number}: {name} at which the predator is lost"
        yield Claim(what, printed, plus_minus(root.value, root.se), "")


def conditions(model: WuYuan) -> Iterator[Row]:
    found, excess = wu_yuan_theorems(model), model.sigma1**2 - 2 * model.r
    yield condition("R0 > 1", found.R0, found.R0 > 1, "coexistence without noise")
    yield condition("Theorem 4.1: sigma1^2 - 2 r > 0", excess, found.all_die, "all die")
    both = [found.c1, found.c2]
    yield condition("Theorem 5.1: c1, c2 > 0 (theta = 2)", both, found.bounded, "claimed bounded")
    rate = found.prey_rate
    yield condition("L = r - sigma1^2/2 - H1 > 0", rate, rate > 0, "the prey persists")


def measured(model: WuYuan, solution: Solution, kappa: float | None) -> Iterator[Row]:
    """⟨x²⟩ beside κ, and each bound beside its simulated average."""
    kappa, sound = 0.4 if kappa is None else kappa, np.asarray(solution.status) == 0
    average, se = mean_and_se(np.asarray(solution.time_average)[sound])
    square, square_se = map(float, mean_and_se(np.asarray(solution.second_moment)[sound, 0]))
    remark = f"above kappa = {kappa:g}" if square - 3 * square_se > kappa else ""
    yield "simulated", "<x^2>", plus_minus(square, square_se), remark
    kinds: dict[str, dict[str, Any]] = {"derived": {}, "tight": {"tight": True}}
    kinds[f"published, kappa = {kappa:g}"] = {"published": True, "kappa": kappa}
    for label, options in kinds.items():
        bounds = persistence_bounds(model, **options)
        for i, state in enumerate(model.states):
            low, high = float(bounds.lower[i]), float(bounds.upper[i])
            span = " to ".join("?" if np.isnan(x) else f"{x:.5g}" for x in (low, high))
            slack = 3 * se[i] + 1e-3 * average[i]
            outside = average[i] + slack < low or average[i] - slack > high
            note = "the simulated average is outside" if outside else ""
            yield "bound", f"<{state}>, {label}", span, "conditions fail" if "?" in span else note


def panels(preset: Preset, solution: Solution, axes: list[Any]) -> bool:
    if float(solution.log_final.mean()) < -10:
        return False
    bounds = persistence_bounds(preset.model, published=True, kappa=0.4)
    for ax, state in zip(axes, solution.states, strict=True):
        plot.running_average(solution, state, ax=ax, bounds=bounds)
        retitle(ax, "with the published bounds, κ = 0.4")
    return True
