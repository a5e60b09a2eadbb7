"""Impulses: harvest and stocking at fixed times."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import per_state, real_array
from .._parameters import NONNEGATIVE, POSITIVE, DerivativeKind, Parameter, Range
from .._tracing import wide
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .forcing import ModelDraft, Profile, Record, Table, Traits, Values, name_of, register
from .term import Term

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


@register
@dataclass(frozen=True)
class Impulses(Term):
    count: int = 0
    options: ClassVar = ("impulses",)

    @property
    def traits(self) -> Traits:
        return Traits(
            active=self.count > 0,
            features=["impulses"] * (self.count > 0),
            deterministic_options={},
            random=False,
            in_arrays=True,
            events=[(stem + "period", stem + "phase") for stem in self._stems],
            needs_free_exponents=True,
        )

    @property
    def _stems(self) -> list[str]:
        return [f"impulse{j + 1}_" for j in range(self.count)]

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        listed = [] if given is None else [given] if isinstance(given, Impulse) else given
        if not isinstance(listed, list | tuple) or not all(isinstance(x, Impulse) for x in listed):
            raise ValueError(f"impulses must be an Impulse or a list of them, but got {given!r}.")
        new, values, states = type(self)(len(listed)), draft.values, draft.states
        for stem, impulse in zip(new._stems, listed, strict=True):
            if impulse.harvest is None and impulse.stock is None:
                raise ValueError("An Impulse needs harvest, stock or both, one entry per state.")
            for part in ("period", "phase"):
                values[stem + part] = real_array(part, getattr(impulse, part))
            for part in _AMOUNTS:
                amounts = getattr(impulse, part)
                entries = per_state(
                    part, [0.0] * len(states) if amounts is None else amounts, states
                )
                values.update({f"{stem}{part}{i}": entry for i, entry in enumerate(entries, 1)})
        return new

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        for stem in self._stems:
            yield Parameter(stem + "period", name_of(self), POSITIVE, DerivativeKind.TIMING, rank=5)
            yield Parameter(
                stem + "phase", name_of(self), NONNEGATIVE, DerivativeKind.TIMING, rank=5
            )
            for part, limits in _AMOUNTS.items():
                for i in range(len(states)):
                    name, column = f"{stem}{part}{i + 1}", f"{stem}{part}1"
                    yield Parameter(name, name_of(self), limits, rank=5, column=column)

    def profile(self, values: Values, rates: Rates) -> Profile:
        # A phase above 1 makes the wait for the first impulse longer than the period.
        waits = [
            values[period] * np.maximum(values[phase], 1) for period, phase in self.traits.events
        ]
        amounts = [
            sum(values[f"{stem}{part}{i + 1}"] for stem in self._stems for part in _AMOUNTS)
            for i in range(len(rates.states))
        ]
        return Profile(slowest=np.max(waits), disturbs=np.not_equal(amounts, 0))

    def record(self) -> Record:
        return {"impulses": self.count}

    def restored(self, record: Record) -> Self:
        return type(self)(record["impulses"])

    def apply_events(
        self, state: Sequence[Wide], p: Values, fired: Sequence[Array]
    ) -> Sequence[Wide]:
        for stem, now in zip(self._stems, fired, strict=True):
            state = [
                wide.add(
                    x.scaled(jnp.where(now, 1 - p[f"{stem}harvest{i}"], 1)),
                    Wide.of(jnp.where(now, p[f"{stem}stock{i}"], 0)),
                )
                for i, x in enumerate(state, 1)
            ]
        return state
