"""Demographic noise: du_i = √(δ_i u_i) dV_i, with an independent Brownian motion for each state.

This is Feller's branching diffusion, or the Cox–Ingersoll–Ross process without drift. It has an
exact transition, which includes the chance of being absorbed at 0. With E a standard exponential
variable and W₁, W₂ independent Brownian increments over the step h, let r = u − δ h E / 2. Then

    u → 0                                       if r <= 0, which has the chance exp(−2 u / (δ h));
    u → (√r + W₁ √δ / 2)² + (W₂ √δ / 2)²        otherwise.

The code divides all this by u, since u itself may lie beyond the range of a float.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from .._checks import per_state
from .._parameters import NONNEGATIVE, Parameter
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .column_step import BrownianDraws
from .forcing import (
    OTHER_FORCING_RANK,
    ModelDraft,
    Profile,
    Table,
    Traits,
    Values,
    name_of,
    register,
)
from .numerics import safe_root
from .term import Block, Density, Draws, MartingaleIncrement, MoveResult, Substep, Term

# δ / (4 u) is capped here, so that it stays finite in float32. Absorption is then certain anyway.
_LARGEST_RELATIVE_VARIANCE = 1e30


def _delta_name(i: int) -> str:
    return f"demographic{i + 1}"


def _variance_of_log(delta: Array, density: Wide) -> Array:
    """δ / u, or 0 where u is 0."""
    numerator = Wide.of(delta)
    is_empty = density.mantissa == 0
    mantissa = jnp.where(is_empty, 0, numerator.mantissa / jnp.where(is_empty, 1, density.mantissa))
    return Wide(mantissa, numerator.exponent - density.exponent, False).density()


@register
@dataclass(frozen=True)
class Demographic(Term):
    """Demographic noise on every state. Results store the names of this class and of its field."""

    present: bool = False
    options: ClassVar = ("demographic",)
    stream: ClassVar = 4_293_499_397  # State i draws from the three streams from `stream + 3 i`.

    @property
    def traits(self) -> Traits:
        return Traits(
            active=self.present,
            features=["demographic noise"] if self.present else [],
            weak_order=1.0,
            moves=True,
            needs_free_exponents=True,
            absorbs=True,
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        if given is not None:
            for i, delta in enumerate(per_state(option, given, draft.states, scalar=True)):
                draft.values[_delta_name(i)] = delta
        return type(self)(present=given is not None)

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        if not self.present:
            return
        for i in range(len(states)):
            yield Parameter(
                _delta_name(i),
                name_of(self),
                NONNEGATIVE,
                group="demographic",
                rank=OTHER_FORCING_RANK,
                switchable=True,
            )

    def profile(self, values: Values, rates: Rates) -> Profile:
        is_noisy = [values[_delta_name(i)] > 0 for i in range(len(rates.states))]
        return Profile(disturbs=is_noisy, empties=is_noisy)

    def draw(self, block: Block, memory: None) -> Draws:
        def draw_for_state(i: int) -> BrownianDraws:
            return BrownianDraws.for_absorption(block, self.stream + 3 * i)

        return Draws(block.for_each_state(draw_for_state))

    def move(
        self, step: Substep, u: Sequence[Density], draws: Sequence[BrownianDraws], memory: None
    ) -> MoveResult:
        arithmetic = step.arithmetic
        before_other_noise = arithmetic.wide(step.u)
        after_other_noise = arithmetic.wide(u)
        moved = []
        for i, (along, across, exponential) in enumerate(draws):
            assert across is not None and exponential is not None
            # Noise that multiplies u during the step only changes the speed of this diffusion. So
            # δ / (4 u) is averaged over the densities before and after that other noise.
            delta = step.p[_delta_name(i)]
            before = _variance_of_log(delta, before_other_noise[i])
            after = _variance_of_log(delta, after_other_noise[i])
            variance = jnp.minimum((before + after) / 8, _LARGEST_RELATIVE_VARIANCE)
            variance = arithmetic.once(variance)

            remaining = 1 - 2 * exponential * variance  # r / u
            first_coordinate = safe_root(remaining) + safe_root(variance) * along
            factor = first_coordinate**2 + variance * across**2
            factor = arithmetic.once(jnp.where(remaining > 0, factor, 0))
            moved.append(arithmetic.tidy(arithmetic.times(u[i], factor)))
        return MoveResult(moved)

    def martingale_increments(
        self, step: Substep, draws: Sequence[BrownianDraws]
    ) -> Iterator[MartingaleIncrement]:
        for i, drawn in enumerate(draws):
            yield MartingaleIncrement(i, jnp.where(step.p[_delta_name(i)] > 0, drawn.along, 0))

    def variance(self, step: Substep, fractions: Mapping[int, Any]) -> Any:
        if step.is_on_host:
            return 0.0  # The transition is exact at any step, however loud the noise.
        u = step.arithmetic.wide(step.u)
        return sum(
            fraction**2 * _variance_of_log(step.p[_delta_name(i)], u[i])
            for i, fraction in fractions.items()
        )
