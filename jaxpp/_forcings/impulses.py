"""Impulses: harvest and stocking at fixed times."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import numeric, per_state
from .._parameters import NONNEGATIVE, POSITIVE, Parameter, Range, Rule, Slope
from .._rates import wide
from .._rates.wide import Wide
from .forcing import Draft, Forcing, Table, Values, register

_AMOUNTS = {"harvest": Range("a fraction, >= 0 and < 1", 0, 1), "stock": NONNEGATIVE}


@dataclass(frozen=True)
class Impulse:
    """u_i → (1 − harvest_i) u_i + stock_i at the times (phase + k) · period, for k = 0, 1, ...

    It is for the option `impulses=`. The parameters of a model's first impulse are named
    `impulse1_period`, `impulse1_phase`, `impulse1_harvest1`, `impulse1_stock1` and so on.

    Args:
        period: the time between two impulses; at least `dt`.
        harvest: (states,), the share that is removed.
        stock: (states,), the density that is added.
        phase: the time of the first impulse, in periods.

    >>> import jaxpp as pp
    >>> cull = pp.Impulse(5.0, harvest=(0, 0, 0.2))
    >>> float(pp.preset("wu-yuan/fig3").model.replace(impulses=cull).impulse1_harvest3)
    0.2
    """

    period: Any
    _: KW_ONLY
    harvest: Any = None
    stock: Any = None
    phase: Any = 1.0


def _places(step: Array, period: Array, phase: Array) -> tuple[Array, Array]:
    """Whether an impulse falls in each step, and where in it. The period is in steps."""

    def fired_by(k: Array) -> Array:
        # An impulse that rounding puts just past the end of a step belongs to that end.
        slack = 4 * jnp.finfo(period.dtype).eps * k
        return jnp.where(k > 0, jnp.maximum(jnp.floor((k + slack) / period - phase) + 1, 0), 0)

    before = fired_by(step)
    return fired_by(step + 1) > before, jnp.clip((before + phase) * period - step, 0, 1)


@register
@dataclass(frozen=True)
class Impulses(Forcing):
    count: int = 0
    options: ClassVar = ("impulses",)
    sudden: ClassVar = True
    random: ClassVar = False

    @property
    def active(self) -> bool:
        return self.count > 0

    @property
    def series(self) -> int:
        return self.count

    @property
    def _stems(self) -> list[str]:
        return [f"impulse{j + 1}_" for j in range(self.count)]

    def configure(self, option: str, given: Any, draft: Draft) -> Self:
        listed = [] if given is None else [given] if isinstance(given, Impulse) else given
        if not isinstance(listed, list | tuple) or not all(isinstance(x, Impulse) for x in listed):
            raise ValueError(f"impulses must be an Impulse or a list of them, but got {given!r}.")
        new, values, states = type(self)(len(listed)), draft.values, draft.states
        for stem, impulse in zip(new._stems, listed, strict=True):
            if impulse.harvest is None and impulse.stock is None:
                raise ValueError("An Impulse needs harvest, stock or both, one entry per state.")
            for part in ("period", "phase"):
                values[stem + part] = numeric(part, getattr(impulse, part))
            for part in _AMOUNTS:
                amounts = getattr(impulse, part)
                entries = per_state(
                    part, [0.0] * len(states) if amounts is None else amounts, states
                )
                values.update({f"{stem}{part}{i}": entry for i, entry in enumerate(entries, 1)})
        return new

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        for stem in self._stems:
            yield Parameter(stem + "period", self.name, POSITIVE, Slope.TIMING, rank=5)
            yield Parameter(stem + "phase", self.name, NONNEGATIVE, Slope.TIMING, rank=5)
            for part, limits in _AMOUNTS.items():
                for i in range(len(states)):
                    yield Parameter(f"{stem}{part}{i + 1}", self.name, limits, rank=5)

    def columns(self, states: Sequence[str]) -> list[list[str]]:
        kinds = [stem + part for stem in self._stems for part in _AMOUNTS]
        return [[f"{kind}{i + 1}" for i in range(len(states))] for kind in kinds]

    def step_rules(self, values: Values, h: Any, sampler: str) -> Iterator[Rule]:
        for stem in self._stems:
            period, phase = values[stem + "period"], values[stem + "phase"]
            holds = (period >= h * (1 - 1e-9)) & (period * (1 + phase) > h)
            yield Rule(stem + "period", holds, "so long that no two impulses fall in one step")

    def frequency(self, values: Values) -> float:
        return max(1 / float(np.min(values[stem + "period"])) for stem in self._stems)

    def slowest(self, values: Values) -> Any:
        """The wait for the first impulse, which a phase above 1 makes longer than the period."""
        waits = [values[stem + "period"] * values[stem + "phase"] for stem in self._stems]
        return max(np.max(x) for x in [*waits, *self.periods(values)])

    def periods(self, values: Values) -> list[float]:
        return [values[stem + "period"] for stem in self._stems]

    def disturbs(self, values: Values, state: int) -> Any:
        return sum(values[f"{stem}{x}{state + 1}"] for stem in self._stems for x in _AMOUNTS) != 0

    def quiet(self) -> Values:
        return {}

    def features(self, values: Values) -> list[str]:
        return ["impulses"] * self.active

    def record(self) -> dict[str, Any]:
        return {"impulses": self.count}

    @classmethod
    def restore(cls, record: Values) -> Self:
        return cls(record["impulses"])

    def cuts(self, steps: Array, p: Values, h: Any) -> list[tuple[Array, Array]]:
        return [_places(steps, p[stem + "period"] / h, p[stem + "phase"]) for stem in self._stems]

    def settle(
        self, state: Sequence[Wide], p: Values, cuts: Sequence[Array], memory: None
    ) -> tuple[Sequence[Wide], None]:
        for stem, fired in zip(self._stems, cuts, strict=True):
            state = [
                wide.add(
                    x.scaled(jnp.where(fired, 1 - p[f"{stem}harvest{i}"], 1)),
                    Wide.of(jnp.where(fired, p[f"{stem}stock{i}"], 0)),
                )
                for i, x in enumerate(state, 1)
            ]
        return state, None
