"""Demographic noise, √(δ_i u_i) dV_i, with a step that is exact and ends at 0 when it should."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from .._checks import per_state
from .._parameters import NONNEGATIVE, Parameter
from .._random.keys import fine_uniform
from .._rates.rates import Rates
from .._rates.wide import Wide
from .forcing import Block, Draft, Forcing, Shock, Stretch, Table, Values, register, safe_root


def _delta(i: int) -> str:
    return f"demographic{i + 1}"


def _per_head(delta: Any, x: Wide) -> Array:
    """δ / u; 0 where u is."""
    top, empty = Wide.of(delta), x.mantissa == 0
    ratio = jnp.where(empty, 0, top.mantissa / jnp.where(empty, 1, x.mantissa))
    return Wide(ratio, top.exponent - x.exponent, False).density()


@register
@dataclass(frozen=True)
class Demographic(Forcing):
    present: bool = False
    options: ClassVar = ("demographic",)
    stream: ClassVar = 4_293_499_397
    absorbs: ClassVar = True
    order: ClassVar = 1.0

    @property
    def active(self) -> bool:
        return self.present

    def configure(self, option: str, given: Any, draft: Draft) -> Self:
        if given is not None:
            entries = per_state(option, given, draft.states, scalar=True)
            draft.values.update({_delta(i): x for i, x in enumerate(entries)})
        return type(self)(given is not None)

    def parameters(self, states: Sequence[str], earlier: Table) -> list[Parameter]:
        names = map(_delta, range(len(states) * self.present))
        kind: dict[str, Any] = {"group": "demographic", "rank": 5, "switchable": True}
        return [Parameter(name, self.name, NONNEGATIVE, **kind) for name in names]

    def empties(self, values: Values, rates: Rates, state: int) -> bool:
        return bool(values[_delta(state)] > 0)

    def disturbs(self, values: Values, state: int) -> Any:
        return values[_delta(state)] != 0

    def features(self, values: Values) -> list[str]:
        return ["demographic noise"] * self.present

    def draw(self, block: Block, memory: None) -> tuple[Any, None]:
        def draws(i: int) -> list[Array]:
            key = block.keys(self.stream + 3 * i + 2)[0]
            wait = -jnp.log(fine_uniform(key, block.length.shape)) * block.length
            return [*(block.increments(self.stream + 3 * i + k) for k in (0, 1)), wait]

        return block.each(draws), None

    def shocks(self, block: Block, draws: Any, memory: None) -> list[Shock]:
        return [Shock(i, along * (block.p[_delta(i)] > 0)) for i, (along, *_) in enumerate(draws)]

    def move(self, stretch: Stretch, u: Sequence[Any], draws: Any) -> list[Any]:
        """Feller's diffusion is absorbed if an exponential variable exceeds 2 u / (δ h).

        If not, it moves as the squared distance of a plane Brownian motion from what is left.
        Noise that multiplies u only changes its pace, for which 1 / u is averaged over both ends.
        """
        numbers, found = stretch.numbers, []
        ends = zip(numbers.wide(stretch.u), numbers.wide(u), strict=True)
        for i, (pair, (along, across, wait)) in enumerate(zip(ends, draws, strict=True)):
            pace = jnp.minimum(sum(_per_head(stretch.p[_delta(i)], x) for x in pair) / 8, 1e30)
            left = 1 - 2 * wait * pace
            factor = (safe_root(left) + safe_root(pace) * along) ** 2 + pace * across**2
            found.append(numbers.tidy(numbers.times(u[i], jnp.where(left > 0, factor, 0))))
        return found

    def variance(self, stretch: Stretch, shares: Mapping[int, Any]) -> Any:
        if stretch.numbers is None:  # its step is exact, however loud the noise
            return 0.0
        u = stretch.numbers.wide(stretch.u)
        return sum(x**2 * _per_head(stretch.p[_delta(i)], u[i]) for i, x in shares.items())
