"""The formulas of the numerical schemes, for one step of one path.

Each density u obeys du = (u g + f) dt + noise, with a growth rate g and an inflow f that may depend
on all the densities and on the time.

The default scheme is a Strang splitting: half a step of drift, the noise of the whole step, and
another half step of drift. `drift_step` and `_noise_step` are its two parts, and both keep a
density positive. The Euler–Maruyama and Milstein schemes take drift and noise at once, in
`_explicit_step`, and can make a density negative.

Densities are added and multiplied through an `arithmetic`, because they may lie beyond the range of
a float. Read `plus(x, y)` as x + y, `times(x, a)` as a x, `grown(x, z)` as x exp(z), and `tidy(x)`
as x.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .._terms.term import Density, Kick
from .arithmetic import Densities, DensityArithmetic

# A log density may rise by at most this much in one step. float32 overflows at exp(88.7).
_LARGEST_LOG_GROWTH = 80.0
# A relative change from this size on counts as infinite. It is near the end of float32's range.
_INFINITE_CHANGE = 1e30

ParametersDuring = Callable[[Densities, Array | float], Values]
"""The parameters during a step of drift, from the state and the time since that step began."""


class Drift(NamedTuple):
    """A step of drift, as it was taken. Each sequence has one entry for each column.

    Attributes:
        h: The length of the step.
        start: The densities u before it.
        predicted: The predicted densities v.
        end: The corrected densities u′.
        growth: The growth rates g(u).
        inflow: The inflows f(u). A column that has no inflow has None.
        predicted_growth: The growth rates g(v).
        predicted_inflow: The inflows f(v).
    """

    h: Array
    start: Densities
    predicted: Densities
    end: Densities
    growth: Sequence[Array]
    inflow: Densities
    predicted_growth: Sequence[Array]
    predicted_inflow: Densities


def drift_step(
    arithmetic: DensityArithmetic,
    u: Densities,
    t: Array,
    h: Array,
    parameters: ParametersDuring,
    once: Callable[[Any], Any],
) -> Drift:
    """Take du = (u g + f) dt from t to t + h, by an exponential predictor and corrector.

        v  = exp(h g(u)) (u + h/2 f(u)) + h/2 f(u)
        u′ = exp(z) (u + c f(u)) + c f(v),    z = h/2 (g(u) + g(v)),    c = (h/2) / √(1 + z²/6)

    The step is of order 2. It keeps u positive where f ≥ 0, and lets an inflow fill a stage that
    starts at 0. `once` returns its argument, and may ask the compiler not to compute that twice.
    """
    first_growth, inflow = arithmetic.drift(u, t, parameters(u, 0.0))
    growth, inflow = once((first_growth, inflow))
    predicted = [
        drift_stage(arithmetic, i, u[i], h, growth[i] * h, inflow[i], inflow[i], corrects=False)
        for i in range(len(u))
    ]

    last_growth, predicted_inflow = arithmetic.drift(predicted, t + h, parameters(predicted, h))
    predicted_growth = once(last_growth)
    end = []
    for i in range(len(u)):
        if last_growth[i] is first_growth[i]:
            z = growth[i] * h  # The rate is constant, so the predictor's exp(z) serves again.
        else:
            z = (growth[i] + predicted_growth[i]) * (h / 2)
        end.append(
            drift_stage(arithmetic, i, u[i], h, z, inflow[i], predicted_inflow[i], corrects=True)
        )

    return Drift(
        h=h,
        start=u,
        predicted=predicted,
        end=end,
        growth=growth,
        inflow=inflow,
        predicted_growth=predicted_growth,
        predicted_inflow=predicted_inflow,
    )


def drift_stage(
    arithmetic: DensityArithmetic,
    i: int,
    density: Density,
    h: Array,
    z: Array,
    first_inflow: Density | None,
    last_inflow: Density | None,
    corrects: Array | bool,
) -> Density:
    """Return exp(z) (density + c first_inflow) + c last_inflow, for column i.

    The predictor has c = h/2. In the corrector, c = (h/2) tanh(z/2) / (z/2) would be exact for
    constant rates, and (h/2) / √(1 + z²/6) agrees with that to O(z⁴). A stage with constant rates
    therefore comes to rest at the right level, even where the step is coarse.
    """
    usable: Array | bool = True
    if arithmetic.guards_overflow:
        z, usable = _guard_log_growth(arithmetic, i, density, z)
    if first_inflow is None:
        return arithmetic.tidy(arithmetic.grown(density, z, usable))

    c = h / 2
    if corrects is not False:
        c = c * jnp.where(corrects, lax.rsqrt(1 + z * z / 6), 1)
    fed = arithmetic.plus(density, arithmetic.times(first_inflow, c))
    grown = arithmetic.grown(fed, z, usable)
    return arithmetic.tidy(arithmetic.plus(grown, arithmetic.times(last_inflow, c)))


def _guard_log_growth(
    arithmetic: DensityArithmetic, i: int, density: Density, z: Array
) -> tuple[Array, Array]:
    """Replace a log growth z that is huge or NaN by 0, and say whether the result can be used.

    An absent state may have such a rate per head, and simply stays absent. A state that is present
    fails the path.
    """
    is_absent = arithmetic.is_zero(i, density)
    is_ordinary = z < _LARGEST_LOG_GROWTH
    if arithmetic.rates.losses_reach_zero[i]:
        # A loss such as a fixed quota has the rate −inf per head once the state is at 0.
        is_ordinary &= ~is_absent | (z > -_LARGEST_LOG_GROWTH)
    return jnp.where(is_ordinary, z, 0), is_ordinary | is_absent


def combine_kicks(kicks: Sequence[Kick]) -> Kick:
    """Merge the kicks that the model's terms give one column.

    A kick is what a term's noise does to a density u in one step. In the split scheme it multiplies
    u by `factor` · exp(`log` − `loss` h). A part that a term does not need is None.
    """

    def merged(operation: Callable[..., Array], parts: list[Array | None]) -> Array | None:
        present = [part for part in parts if part is not None]
        return reduce(operation, present) if present else None

    return Kick(
        log=merged(add, [kick.log for kick in kicks]),
        loss=merged(add, [kick.loss for kick in kicks]),
        factor=merged(mul, [kick.factor for kick in kicks]),
        change=merged(add, [kick.change for kick in kicks]),
        absorbs=merged(jnp.logical_or, [kick.absorbs for kick in kicks]),
    )


def _multiplied(
    arithmetic: DensityArithmetic, i: int, density: Density, log: Array | None, factor: Array | None
) -> Density:
    """Return density · factor · exp(log), for column i. An absent state stays absent."""
    if factor is not None:
        would_be_nan = arithmetic.is_zero(i, density) & ~jnp.isfinite(factor)
        density = arithmetic.times(density, jnp.where(would_be_nan, 1, factor))
    if log is not None:
        density = arithmetic.grown(density, log)
    return density


def _noise_step(
    arithmetic: DensityArithmetic,
    u: Densities,
    t: Array,
    h: Array,
    p: Values,
    kicks: Sequence[Kick],
) -> Densities:
    """Take the noise alone: u′ = u · factor · exp(log − loss h).

    For proportional noise and N jumps of the relative size γ at the rate λ, this is the exact
    solution u exp(σ ΔW − (σ²/2 + λγ) h) (1 + γ)^N.
    """
    end = []
    for i, (density, kick) in enumerate(zip(u, kicks, strict=True)):
        log = kick.log
        if kick.loss is not None:
            log = -kick.loss * h if log is None else log - kick.loss * h
        end.append(arithmetic.tidy(_multiplied(arithmetic, i, density, log, kick.factor)))
    return end


def _explicit_step(
    arithmetic: DensityArithmetic,
    u: Densities,
    t: Array,
    h: Array,
    p: Values,
    kicks: Sequence[Kick],
) -> Densities:
    """Take drift and noise at once: u′ = (u + u ((g − loss) h + change) + f h) · factor · exp(log).

    The Euler–Maruyama scheme has the `change` σ ΔW for proportional noise, and Milstein's scheme
    adds σ² (ΔW² − h) / 2. The terms put the right one into their kicks.
    """
    growth, inflow = arithmetic.drift(u, t, p)
    end = []
    for i, (density, kick) in enumerate(zip(u, kicks, strict=True)):
        assert kick.change is not None  # The Brownian term always gives one.
        net_growth = growth[i] if kick.loss is None else growth[i] - kick.loss
        relative_change = net_growth * h + kick.change
        would_be_nan = arithmetic.is_zero(i, density) & ~(abs(relative_change) < _INFINITE_CHANGE)
        change = arithmetic.times(density, jnp.where(would_be_nan, 0, relative_change))
        if inflow[i] is not None:
            change = arithmetic.plus(change, arithmetic.times(inflow[i], h))
        moved = _multiplied(arithmetic, i, arithmetic.plus(density, change), kick.log, kick.factor)

        # Where the true solution can reach 0, a step that overshoots ends there.
        stops_at_zero: Array | bool = arithmetic.rates.losses_reach_zero[i]
        if not stops_at_zero and kick.absorbs is not None:
            stops_at_zero = kick.absorbs
        end.append(arithmetic.tidy(moved, floor=stops_at_zero))
    return end


class Scheme(NamedTuple):
    """A numerical scheme.

    Attributes:
        step: Takes (arithmetic, u, t, h, p, kicks), and returns the densities after the step.
        splits: Whether `step` takes the noise alone, and belongs between two half steps of drift.
        strong_order: The power of h with which a path's error falls, for proportional noise.
        weak_order: The power of h with which the bias of a mean falls, for proportional noise.
    """

    step: Callable[..., Densities]
    splits: bool
    strong_order: float
    weak_order: float


SCHEMES = {
    "split": Scheme(_noise_step, splits=True, strong_order=1.0, weak_order=2.0),
    "euler": Scheme(_explicit_step, splits=False, strong_order=0.5, weak_order=1.0),
    "milstein": Scheme(_explicit_step, splits=False, strong_order=1.0, weak_order=1.0),
}


def weak_order(structure: ModelStructure, scheme: str) -> float:
    """Return the power of the step with which the bias of a mean falls, for this model.

    To be safe, the order is taken to be 1 if the noise is not proportional, if a rate jumps at some
    density, or if a state can reach 0.
    """
    rates = structure.rates
    is_smooth = not (rates.switches_with_state or any(rates.losses_reach_zero))
    if not (is_smooth and rates.has_proportional_noise):
        return 1.0
    orders_of_terms = [forcing.traits.weak_order for forcing in structure.active]
    return min([SCHEMES[scheme].weak_order, *orders_of_terms])
