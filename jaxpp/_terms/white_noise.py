"""White noise on a parameter: one Brownian motion in every equation in which that stands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import real_array
from .._parameters import NONNEGATIVE, DerivativeKind, Parameter
from .._tracing import host_rates, linearity
from .._tracing.rates import Rates
from .fluctuations import WhiteNoise, is_jump_rate, of_kind, require_own
from .forcing import ModelDraft, Profile, Record, Table, Traits, Values, name_of, readers, register
from .term import Block, Density, Draws, MartingaleIncrement, MoveResult, Substep, Term, safe_root
from .totals import with_totals_of

_ANYWHERE = 0.73  # a slope in a linear parameter is the same at all values; at 0 terms would vanish


class _Flow:
    """du = intensity · L(u) dB, where L is the slope of the drift in one parameter.

    A state moves in its logarithm, unless the parameter is in its inflow, which can take it past 0.
    """

    def __init__(self, step: Substep, name: str) -> None:
        self.step, self.arithmetic, self.name = step, step.arithmetic, name
        self.grows, self.has_inflow, _ = linearity.degrees(step.rates, [name]) > 0
        self.intensity = step.p[f"{name}_intensity"]

    def loads(self, u: Sequence[Any]) -> list[Any]:
        """For each state, L / u if it moves in its logarithm, and else L."""
        numbers, step = self.arithmetic, self.step

        def rates(value: Array) -> Any:
            return numbers.drift(u, step.t, step.renewed({**step.p, self.name: value}))

        pair = jax.jvp(rates, (jnp.asarray(_ANYWHERE),), (jnp.ones(()),))
        growth, inflow = jax.tree.map(
            lambda x, slope: x if slope.dtype == jax.dtypes.float0 else slope, *pair
        )
        growth = [jnp.where(numbers.is_zero(i, u[i]), 0, x) for i, x in enumerate(growth)]
        return [
            numbers.plus(numbers.times(x, g), f) if fed else g
            for x, g, f, fed in zip(u, growth, inflow, self.has_inflow, strict=True)
        ]

    def moved(self, u: Sequence[Any], terms: Sequence[tuple[Any, Any, Any]]) -> list[Any]:
        """By each term: loads, their weight, and the time over which Itô's correction acts."""
        numbers, found = self.arithmetic, list(u)
        for i in np.flatnonzero(self.grows | self.has_inflow).tolist():
            if self.has_inflow[i]:
                parts = [numbers.times(x[i], self.intensity * weight) for x, weight, _ in terms]
                found[i] = numbers.tidy(reduce(numbers.plus, parts, u[i]))
            else:
                each = [(self.intensity * x[i], weight, h) for x, weight, h in terms]
                log = sum(x * (weight - x * h / 2) for x, weight, h in each)
                found[i] = numbers.tidy(numbers.grown(u[i], log))
        return found

    def advanced(self, u: Sequence[Any], dw: Array) -> list[Any]:
        """Platen's explicit step of weak order 2."""
        h, here = self.step.h, self.loads(u)
        root = safe_root(h)
        end, up, down = (self.loads(self.moved(u, [(here, by, h)])) for by in (dw, root, -root))
        bend = (dw * dw - h) / jnp.where(root > 0, root, 1)
        terms = [(here, dw / 2, h / 2), (end, 0 * dw, h / 2)]
        after = self.moved(u, [*terms, (up, (dw + bend) / 4, 0), (down, (dw - bend) / 4, 0)])
        return with_totals_of(
            linearity.conserved_groups(self.step.rates, self.name), self.arithmetic, u, after
        )


def _loads_on_host(step: Substep, name: str) -> np.ndarray:
    """L / u of each state that moves in its logarithm."""
    rates, ends = step.rates, []
    for value in (0.0, 1.0):
        p = {**step.p, name: 0 * step.p[name] + value}
        ends.append(
            host_rates.plain_rates(
                rates, np.asarray(step.u), 0.0, p, host_rates.derived_values(rates, p)
            )
        )
    return np.nan_to_num(ends[1][0] - ends[0][0])


@register
@dataclass(frozen=True)
class ParameterWhiteNoise(Term):
    names: tuple[str, ...] = ()  # those that start with _ come from typed equations, and stay
    options: ClassVar = ("fluctuations",)
    stream: ClassVar = 2_198_790_816

    @property
    def traits(self) -> Traits:
        return Traits(
            active=bool(self.names),
            features=[f"white noise on {name}" for name in self.names if name[0] != "_"],
            weak_order=1.0,  # 2 for one such noise alone; several need not commute
            varies=self.names,
            moves=True,
            keeps_totals=True,
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        found = of_kind(WhiteNoise, given)
        for name, x in found.items():
            draft.values[f"{name}_intensity"] = real_array(f"{name}_intensity", x.intensity)
        return type(self)(tuple(sorted({*found, *(x for x in self.names if x[0] == "_")})))

    def parameters(self, states: Sequence[str], earlier: Table) -> list[Parameter]:
        for name in filter(is_jump_rate, self.names):
            raise ValueError(
                f"{name} is the rate of a jump, for which WhiteNoise has no meaning. In "
                "fluctuations, give it OrnsteinUhlenbeck(speed, volatility, log=True)."
            )
        require_own(self.names, earlier)
        kind = name_of(self), NONNEGATIVE, DerivativeKind.NOISE
        return [
            Parameter(f"{name}_intensity", *kind, rank=5, switchable=True) for name in self.names
        ]

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        for name in (
            x for y in readers(rates, others)[1:] for x in self.names if x in y.used_parameters
        ):
            raise ValueError(
                f"{name} stands in a noise, a jump or a signed line, so WhiteNoise has no meaning "
                "there. In fluctuations, give it OrnsteinUhlenbeck(speed, volatility)."
            )
        for names in [*([name] for name in self.names), self.names]:
            found = linearity.degrees(rates, names)
            if found.max() > 1 or found[2].any():
                raise ValueError(
                    f"The model is not linear in {' and '.join(names)}, so WhiteNoise has no "
                    "meaning there. In fluctuations, give it OrnsteinUhlenbeck(speed, volatility)."
                )
            if not found.any() and names[0] not in rates.source.delays:
                raise ValueError(f"fluctuations names {names[0]}, which no rate reads. Drop it.")
        return self

    def profile(self, values: Values, rates: Rates) -> Profile:
        return Profile()

    def record(self) -> Record:
        return {"white_noise": list(self.names)} if self.names else {}

    def restored(self, record: Record) -> Self:
        return type(self)(tuple(record.get("white_noise", ())))

    def draw(self, block: Block, memory: None) -> Draws:
        return Draws([block.increments(self.stream + k) for k in range(len(self.names))])

    def martingale_increments(
        self, step: Substep, draws: Sequence[Array]
    ) -> list[MartingaleIncrement]:
        pairs = zip(self.names, draws, strict=True)
        return [
            MartingaleIncrement(None, dw * (step.p[f"{name}_intensity"] > 0)) for name, dw in pairs
        ]

    def move(
        self, step: Substep, u: Sequence[Density], draws: list[Array], memory: None
    ) -> MoveResult:
        for name, dw in zip(self.names, draws, strict=True):
            u = _Flow(step, name).advanced(u, dw)
        return MoveResult(u)

    def variance(self, step: Substep, shares: Mapping[int, Any]) -> Any:
        total = 0.0
        for name in self.names:
            if step.arithmetic is None:
                loads: Any = _loads_on_host(step, name)
            else:
                flow, numbers = _Flow(step, name), step.arithmetic
                loads = flow.loads(step.u)
                rows = zip(loads, step.u, flow.has_inflow, strict=True)
                loads = [numbers.ratio(x, u) if fed else x for x, u, fed in rows]
            load = sum(x * loads[i] for i, x in shares.items())
            total += (step.p[f"{name}_intensity"] * load) ** 2
        return total
