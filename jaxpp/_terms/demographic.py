"""Demographic noise, √(δ_i u_i) dV_i, with a step that is exact and ends at 0 when it should."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from .._checks import per_state
from .._parameters import NONNEGATIVE, Parameter
from .._random.keys import fine_uniform
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .forcing import ModelDraft, Profile, Table, Traits, Values, name_of, register
from .term import Block, Density, Draws, MartingaleIncrement, MoveResult, Substep, Term, safe_root


def _delta(i: int) -> str:
    return f"demographic{i + 1}"


def _per_head(delta: Any, x: Wide) -> Array:
    """δ / u; 0 where u is."""
    top, empty = Wide.of(delta), x.mantissa == 0
    ratio = jnp.where(empty, 0, top.mantissa / jnp.where(empty, 1, x.mantissa))
    return Wide(ratio, top.exponent - x.exponent, False).density()


@register
@dataclass(frozen=True)
class Demographic(Term):
    present: bool = False
    options: ClassVar = ("demographic",)
    stream: ClassVar = 4_293_499_397

    @property
    def traits(self) -> Traits:
        return Traits(
            active=self.present,
            features=["demographic noise"] * self.present,
            weak_order=1.0,
            moves=True,
            needs_free_exponents=True,
            absorbs=True,
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        if given is not None:
            entries = per_state(option, given, draft.states, scalar=True)
            draft.values.update({_delta(i): x for i, x in enumerate(entries)})
        return type(self)(given is not None)

    def parameters(self, states: Sequence[str], earlier: Table) -> list[Parameter]:
        names = map(_delta, range(len(states) * self.present))
        kind: dict[str, Any] = {"group": "demographic", "rank": 5, "switchable": True}
        return [Parameter(name, name_of(self), NONNEGATIVE, **kind) for name in names]

    def profile(self, values: Values, rates: Rates) -> Profile:
        loud = [values[_delta(i)] > 0 for i in range(len(rates.states))]
        return Profile(disturbs=loud, empties=loud)

    def draw(self, block: Block, memory: None) -> Draws:
        def draws(i: int) -> list[Array]:
            key = block.keys(self.stream + 3 * i + 2)[0]
            wait = -jnp.log(fine_uniform(key, block.length.shape)) * block.length
            return [*(block.increments(self.stream + 3 * i + k) for k in (0, 1)), wait]

        return Draws(block.each(draws))

    def martingale_increments(self, step: Substep, draws: Any) -> list[MartingaleIncrement]:
        return [
            MartingaleIncrement(i, along * (step.p[_delta(i)] > 0))
            for i, (along, *_) in enumerate(draws)
        ]

    def move(self, step: Substep, u: Sequence[Density], draws: Any, memory: None) -> MoveResult:
        """Feller's diffusion is absorbed if an exponential variable exceeds 2 u / (δ h).

        If not, it moves as the squared distance of a plane Brownian motion from what is left.
        Noise that multiplies u only changes its pace, for which 1 / u is averaged over both ends.
        """
        numbers, found = step.arithmetic, []
        ends = zip(numbers.wide(step.u), numbers.wide(u), strict=True)
        for i, (pair, (along, across, wait)) in enumerate(zip(ends, draws, strict=True)):
            pace = jnp.minimum(sum(_per_head(step.p[_delta(i)], x) for x in pair) / 8, 1e30)
            pace = numbers.once(pace)
            left = 1 - 2 * wait * pace
            factor = (safe_root(left) + safe_root(pace) * along) ** 2 + pace * across**2
            found.append(
                numbers.tidy(numbers.times(u[i], numbers.once(jnp.where(left > 0, factor, 0))))
            )
        return MoveResult(found)

    def variance(self, step: Substep, shares: Mapping[int, Any]) -> Any:
        if step.arithmetic is None:  # its step is exact, however loud the noise
            return 0.0
        u = step.arithmetic.wide(step.u)
        return sum(x**2 * _per_head(step.p[_delta(i)], u[i]) for i, x in shares.items())
