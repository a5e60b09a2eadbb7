"""What Wu and Yuan print and draw, beside what we compute, for `jaxpp reproduce`.

The strings of digits are the paper's own, whether they are right or not.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ... import plot
from ..._plots.style import retitle
from ..._studies.solution import Solution
from ..._studies.threshold import threshold
from ..._text import format_values, plus_minus
from ..comparison import (
    ALL_DIE,
    ALL_PERSIST,
    NOT_PRINTED,
    compare_fates,
    compare_numbers,
    compare_statement,
)
from ..paper import Claim, Preset
from .bounds import persistence_bounds
from .kappa import check_kappa
from .presets import PRINTED_KAPPA, presets
from .theorems import wu_yuan_theorems

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Paths whose final log density is under this on average have died out, and no bound applies.
_LOG_DENSITY_OF_LOSS = -10


def _figure(number: int) -> Preset:
    return presets()[f"wu-yuan/fig{number}"]


def _figures_1_and_2() -> Iterator[Claim]:
    theorems = wu_yuan_theorems(_figure(1).model)
    computed = f"{format_values(theorems.R0)}; {format_values(theorems.equilibrium)}"
    yield Claim("Figure 1: R0; equilibrium", NOT_PRINTED, computed)

    model = _figure(2).model
    yield compare_numbers("Figure 2: 2 r, σ1²", "1.2, 1.44", [2 * model.r, model.sigma1**2])
    yield compare_fates("Figure 2", "all die out", _figure(2), ALL_DIE)


def _numbers_of_figure_3() -> Iterator[Claim]:
    model = _figure(3).model
    theorems = wu_yuan_theorems(model)
    for name, printed, value in (("c1", "0.324658", theorems.c1), ("c2", "0.014658", theorems.c2)):
        computed = f"{format_values(value)} with θ = 2, λ = 1"
        yield Claim(f"Figure 3: {name}", printed, computed, agrees="θ and λ are not printed")
    yield compare_numbers("Figure 3: r − σ1²/2 − H1", "0.475", theorems.prey_rate)

    bounds = persistence_bounds(model, published=True, kappa=PRINTED_KAPPA)
    x_lower, y_lower, z_lower = bounds.lower
    x_upper, y_upper, z_upper = bounds.upper
    yield compare_numbers("Figure 3: r x̃_* / a", "2.2708", model.r * x_lower / model.a)
    yield compare_numbers("Figure 3: x upper", "3.1667", x_upper)
    yield compare_numbers("Figure 3: x upper, as first printed", "3.1663", x_upper)
    yield compare_numbers("Figure 3: x lower", "0.5677", x_lower)
    yield compare_numbers("Figure 3: y upper", "0.4318", y_upper)
    yield compare_numbers("Figure 3: y lower", "0.0909", y_lower)
    yield compare_numbers("Figure 3: η1, z upper", "25.9094", z_upper)
    yield compare_numbers("Figure 3: η2, z lower", "1.3727", z_lower)


def _kappa_claim(figure: int) -> Claim:
    preset = _figure(figure)
    # The predator changes slowly, with d2 = 0.02, so a long-run average needs a long burn-in.
    check = check_kappa(
        preset.model,
        PRINTED_KAPPA,
        u0=preset.u0,
        t1=6000.0,
        dt=preset.dt,
        burn_in=1000.0,
        paths=512,
    )
    return compare_statement(
        f"Figure {figure}: ⟨x²⟩ ≤ κ",
        printed=f"κ = {PRINTED_KAPPA}",
        computed=f"⟨x²⟩ = {plus_minus(check.second_moment, check.second_moment_se)}",
        is_true=check.bounds_it,
    )


def _loss_of_predator(
    figure: int, parameter: str, bracket: tuple[float, float], printed: str
) -> Claim:
    root = threshold(_figure(figure).model, "predator", parameter, bracket, t1=2000.0, dt=0.25)
    what = f"Figure {figure}: {parameter} at which the predator is lost"
    return Claim(what, printed, plus_minus(root.value, root.se))


def claims() -> Iterator[Claim]:
    """Compute each number and outcome that the paper prints."""
    yield from _figures_1_and_2()
    yield from _numbers_of_figure_3()
    yield compare_fates("Figure 3", "all persist", _figure(3), ALL_PERSIST)
    yield compare_fates("Figure 4, with λ = 1", "all die out", _figure(4), ALL_DIE)
    yield _kappa_claim(figure=3)
    yield _kappa_claim(figure=4)
    yield _loss_of_predator(3, "sigma1", (0.5, 1.1), printed="Theorem 4.1 needs 1.095")
    yield _loss_of_predator(4, "jump_rate", (0.5, 3.0), printed=NOT_PRINTED)


def draw_published_bounds(preset: Preset, solution: Solution, axes: Sequence["Axes"]) -> bool:
    """Draw each state's running average between the bounds of Theorem 5.2, unless all died out."""
    if float(solution.log_final.mean()) < _LOG_DENSITY_OF_LOSS:
        return False
    bounds = persistence_bounds(preset.model, published=True, kappa=PRINTED_KAPPA)
    for ax, state in zip(axes, solution.states, strict=True):
        plot.running_average(solution, state, ax=ax, bounds=bounds)
        retitle(ax, f"with the published bounds, κ = {PRINTED_KAPPA}")
    return True
