"""The rows that `jaxpp analyze` shows for a `WuYuan`: the theorems' conditions, and the bounds."""

from collections.abc import Iterator

import numpy as np

from ..._execution.moments import mean_and_se
from ..._studies.solution import Solution
from ..._text import plus_minus
from ..paper import Row, condition_row
from .bounds import persistence_bounds
from .kappa import SURE_EXCESS, prey_second_moment
from .model import WuYuan
from .presets import PRINTED_KAPPA
from .theorems import wu_yuan_theorems

# A simulated average may also pass a bound by this fraction of itself, for the time step's bias.
_STEP_BIAS_ALLOWANCE = 1e-3


def conditions(model: WuYuan) -> Iterator[Row]:
    """Say which of the theorems' conditions this model meets."""
    theorems = wu_yuan_theorems(model)
    yield condition_row("R0 > 1", theorems.R0, theorems.R0 > 1, then="coexistence without noise")
    yield condition_row(
        "Theorem 4.1: sigma1^2 - 2 r > 0",
        model.sigma1**2 - 2 * model.r,
        theorems.all_die,
        then="all die",
    )
    yield condition_row(
        "Theorem 5.1: c1, c2 > 0 (theta = 2)",
        [theorems.c1, theorems.c2],
        theorems.bounded,
        then="claimed bounded",
    )
    yield condition_row(
        "L = r - sigma1^2/2 - H1 > 0",
        theorems.prey_rate,
        theorems.prey_rate > 0,
        then="the prey persists",
    )


def _bound_row(quantity: str, lower: float, upper: float, average: float, se: float) -> Row:
    """Show a pair of bounds, with a remark if they fail or the simulated average breaks them."""
    allowance = SURE_EXCESS * se + _STEP_BIAS_ALLOWANCE * average
    if np.isnan(lower) or np.isnan(upper):
        remark = "conditions fail"
    elif average + allowance < lower or average - allowance > upper:
        remark = "the simulated average is outside"
    else:
        remark = ""
    interval = " to ".join("?" if np.isnan(end) else f"{end:.5g}" for end in (lower, upper))
    return "bound", quantity, interval, remark


def averages_beside_bounds(model: WuYuan, solution: Solution, kappa: float | None) -> Iterator[Row]:
    """Compare the simulated ⟨x²⟩ with κ, and each state's average with each kind of bound."""
    if kappa is None:
        kappa = PRINTED_KAPPA
    second_moment, second_moment_se = prey_second_moment(solution)
    exceeds_kappa = second_moment - SURE_EXCESS * second_moment_se > kappa
    remark = f"above kappa = {kappa:g}" if exceeds_kappa else ""
    yield "simulated", "<x^2>", plus_minus(second_moment, second_moment_se), remark

    succeeded = np.asarray(solution.status) == 0
    averages, ses = mean_and_se(np.asarray(solution.time_average)[succeeded])

    def rows(kind: str, published: bool = False, tight: bool = False) -> Iterator[Row]:
        bounds = persistence_bounds(
            model, published=published, kappa=kappa if published else None, tight=tight
        )
        for index, state in enumerate(model.states):
            lower = float(bounds.lower[index])
            upper = float(bounds.upper[index])
            yield _bound_row(f"<{state}>, {kind}", lower, upper, averages[index], ses[index])

    # The published bounds come last, since they refuse some models that the others cover.
    yield from rows("derived")
    yield from rows("tight", tight=True)
    yield from rows(f"published, kappa = {kappa:g}", published=True)
