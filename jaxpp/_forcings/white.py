"""White noise on a parameter: one Brownian motion in every equation in which that stands."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import numeric
from .._parameters import NONNEGATIVE, Parameter, Slope
from .._rates import ladder, linearity, wide
from .._rates.rates import Rates
from .._rates.wide import Wide
from .fluctuations import WhiteNoise, of_kind, require_own
from .forcing import Block, Draft, Forcing, Shock, Stretch, Table, Values, register, safe_root

_ANYWHERE = 0.73  # a slope in a linear parameter is the same at all values; at 0 terms would vanish


def _ratio(a: Wide, b: Wide) -> Array:
    """1 where b is 0."""
    empty = b.mantissa == 0
    found = Wide(a.mantissa / jnp.where(empty, 1, b.mantissa), a.exponent - b.exponent, False)
    return jnp.where(empty, 1, found.at())


def _keeping(groups: Any, numbers: Any, before: Sequence[Any], after: Sequence[Any]) -> list[Any]:
    """`after`, scaled so that each group of states has the sum that it had."""
    found, ends = list(after), [numbers.wide(x) for x in (before, after)]
    for group in groups:
        factor = _ratio(*(wide.add(*(state[i] for i in group)) for state in ends))
        for i in group:
            found[i] = numbers.tidy(numbers.times(found[i], factor))
    return found


class _Flow:
    """du = intensity · L(u) dB, where L is the slope of the drift in one parameter.

    A state moves in its logarithm, unless the parameter is in its inflow, which can take it past 0.
    """

    def __init__(self, stretch: Stretch, name: str) -> None:
        self.stretch, self.numbers, self.name = stretch, stretch.numbers, name
        self.grows, self.fed, _ = linearity.degrees(stretch.rates, [name]) > 0
        self.intensity = stretch.p[f"{name}_intensity"]

    def loads(self, u: Sequence[Any]) -> list[Any]:
        """For each state, L / u if it moves in its logarithm, and else L."""
        numbers, stretch = self.numbers, self.stretch

        def rates(value: Array) -> Any:
            return numbers.drift(u, stretch.t, stretch.derived({**stretch.p, self.name: value}))

        pair = jax.jvp(rates, (jnp.asarray(_ANYWHERE),), (jnp.ones(()),))
        growth, inflow = jax.tree.map(
            lambda x, slope: x if slope.dtype == jax.dtypes.float0 else slope, *pair
        )
        growth = [jnp.where(numbers.is_zero(i, u[i]), 0, x) for i, x in enumerate(growth)]
        return [
            numbers.plus(numbers.times(x, g), f) if fed else g
            for x, g, f, fed in zip(u, growth, inflow, self.fed, strict=True)
        ]

    def moved(self, u: Sequence[Any], terms: Sequence[tuple[Any, Any, Any]]) -> list[Any]:
        """By each term: loads, their weight, and the time over which Itô's correction acts."""
        numbers, found = self.numbers, list(u)
        for i in np.flatnonzero(self.grows | self.fed).tolist():
            if self.fed[i]:
                parts = [numbers.times(x[i], self.intensity * weight) for x, weight, _ in terms]
                found[i] = numbers.tidy(reduce(numbers.plus, parts, u[i]))
            else:
                each = [(self.intensity * x[i], weight, h) for x, weight, h in terms]
                log = sum(x * (weight - x * h / 2) for x, weight, h in each)
                found[i] = numbers.tidy(numbers.grown(u[i], log))
        return found

    def step(self, u: Sequence[Any], dw: Array) -> list[Any]:
        """Platen's explicit step of weak order 2."""
        h, here = self.stretch.h, self.loads(u)
        root = safe_root(h)
        three = jax.vmap(lambda by: self.loads(self.moved(u, [(here, by, h)])))
        loads = three(jnp.stack([dw, root, -root]))
        end, up, down = (jax.tree.map(lambda x, k=k: x[k], loads) for k in range(3))
        bend = (dw * dw - h) / jnp.where(root > 0, root, 1)
        terms = [(here, dw / 2, h / 2), (end, 0 * dw, h / 2)]
        after = self.moved(u, [*terms, (up, (dw + bend) / 4, 0), (down, (dw - bend) / 4, 0)])
        return _keeping(linearity.conserved(self.stretch.rates, self.name), self.numbers, u, after)


def _loads_on_host(stretch: Stretch, name: str) -> np.ndarray:
    """L / u of each state that moves in its logarithm."""
    rates, ends = stretch.rates, []
    for value in (0.0, 1.0):
        p = {**stretch.p, name: 0 * stretch.p[name] + value}
        ends.append(ladder.plain_rates(rates, stretch.u, 0.0, p, ladder.derived_values(rates, p)))
    return np.nan_to_num(ends[1][0] - ends[0][0])


@register
@dataclass(frozen=True)
class White(Forcing):
    names: tuple[str, ...] = ()  # those that start with _ come from typed equations, and stay
    options: ClassVar = ("fluctuations",)
    stream: ClassVar = 2_198_790_816
    order: ClassVar = 1.0  # 2 for one such noise alone; several need not commute

    @property
    def active(self) -> bool:
        return bool(self.names)

    def configure(self, option: str, given: Any, draft: Draft) -> Self:
        found = of_kind(WhiteNoise, given)
        for name, x in found.items():
            draft.values[f"{name}_intensity"] = numeric(f"{name}_intensity", x.intensity)
        return type(self)(tuple(sorted({*found, *(x for x in self.names if x[0] == "_")})))

    def parameters(self, states: Sequence[str], earlier: Table) -> list[Parameter]:
        require_own(self.names, earlier)
        kind = self.name, NONNEGATIVE, Slope.NOISE
        return [
            Parameter(f"{name}_intensity", *kind, rank=5, switchable=True) for name in self.names
        ]

    def check(self, rates: Rates, varied: Iterable[str]) -> None:
        for names in [*([name] for name in self.names), self.names]:
            found = linearity.degrees(rates, names)
            if found.max() > 1 or found[2].any():
                raise ValueError(
                    f"The model is not linear in {' and '.join(names)}, so WhiteNoise has no "
                    "meaning there. In fluctuations, give it OrnsteinUhlenbeck(speed, volatility)."
                )
            if not found.any() and names[0] not in rates.source.delays:
                raise ValueError(f"fluctuations names {names[0]}, which no rate reads. Drop it.")

    def disturbs(self, values: Values, state: int) -> bool:
        return False

    def features(self, values: Values) -> list[str]:
        return [f"white noise on {name}" for name in self.names if name[0] != "_"]

    def record(self) -> dict[str, Any]:
        return {"white_noise": list(self.names)} if self.active else {}

    @classmethod
    def restore(cls, record: Values) -> Self:
        return cls(tuple(record.get("white_noise", ())))

    def varies(self, variants: Sequence[Values]) -> Sequence[str]:
        return self.names

    def draw(self, block: Block, memory: None) -> tuple[list[Array], None]:
        return [block.increments(self.stream + k) for k in range(len(self.names))], None

    def shocks(self, block: Block, draws: list[Array], memory: None) -> list[Shock]:
        pairs = zip(self.names, draws, strict=True)
        return [Shock(None, dw * (block.p[f"{name}_intensity"] > 0)) for name, dw in pairs]

    def move(self, stretch: Stretch, u: Sequence[Any], draws: list[Array]) -> Sequence[Any]:
        for name, dw in zip(self.names, draws, strict=True):
            u = _Flow(stretch, name).step(u, dw)
        return u

    def mend(self, numbers: Any, before: Sequence[Any], after: Sequence[Any]) -> list[Any]:
        """Under this noise the drift's small errors in a conserved sum would add up."""
        return _keeping(linearity.conserved(numbers.rates), numbers, before, after)

    def variance(self, stretch: Stretch, shares: Mapping[int, Any]) -> Any:
        total = 0.0
        for name in self.names:
            if stretch.numbers is None:
                loads: Any = _loads_on_host(stretch, name)
            else:
                flow, numbers = _Flow(stretch, name), stretch.numbers
                loads = flow.loads(stretch.u)
                own = [
                    x if fed else u for x, u, fed in zip(loads, stretch.u, flow.fed, strict=True)
                ]
                ratios = map(_ratio, numbers.wide(own), numbers.wide(stretch.u))
                loads = [r if fed else x for r, x, fed in zip(ratios, loads, flow.fed, strict=True)]
            load = sum(x * loads[i] for i, x in shares.items())
            total += (stretch.p[f"{name}_intensity"] * load) ** 2
        return total
