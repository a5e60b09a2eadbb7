"""The option `seasons=`, by which a user states how the rates repeat in time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._checks import positive_number, real_array, unknown_name_error
from .._parameters import Parameter, Rule
from .._tracing.rates import Rates
from .forcing import Forcing, ModelDraft, Record, Table, Traits, Values, readers, register


@dataclass(frozen=True)
class Seasons:
    """How a model's rates repeat in time, for the option `seasons=`.

    The long-run studies find this from the rate functions. State it where they say that they
    cannot, as for a table or a callback. It changes no path of `simulate`.

    Args:
        period: the time after which the rates repeat, or the name of the parameter that holds it.
        edges: the times within a period at which a rate jumps.

    >>> import jax.numpy as jnp, jaxpp as pp
    >>> model = pp.Model(lambda u, p, t: jnp.where(t % 365 < 100, 0.5, -0.1) - u,
    ...                  species={"s": ["x"]}, seasons=pp.Seasons(365, edges=[0, 100]))
    >>> round(float(pp.invasion_rate(model, "s").value), 2)
    0.06
    """

    period: float | str
    edges: Sequence[float] = ()


@register
@dataclass(frozen=True)
class Seasonal(Forcing):
    period: float | str | None = None
    edges: tuple[float, ...] = ()
    options: ClassVar = ("seasons",)

    @property
    def traits(self) -> Traits:
        return Traits(
            self.period is not None, deterministic_options={}, random=False, in_arrays=True
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        if given is None:
            return type(self)()
        if not isinstance(given, Seasons):
            raise ValueError(f"seasons must be a Seasons(period, edges), but got {given!r}.")
        edges = np.ravel(real_array("edges", given.edges))
        if not np.isfinite(edges).all():
            raise ValueError(f"edges must be finite times, but got {given.edges!r}.")
        named = isinstance(given.period, str)
        period = given.period if named else positive_number("period", given.period)
        return type(self)(period, tuple(edges.tolist()))

    def parameters(self, states: Sequence[str], earlier: Table) -> list[Parameter]:
        if isinstance(self.period, str) and self.period not in earlier:
            raise unknown_name_error("parameter as the period of seasons", self.period, earlier)
        return []

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        if not any(x.reads_time for x in readers(rates, others)):
            raise ValueError("seasons is for rates that depend on t, and none does. Leave it out.")
        return self

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        if isinstance(self.period, str):
            yield Rule(self.period, values[self.period] > 0, "> 0, as it is the seasons' period")

    def stated_period(self, values: Values) -> float | None:
        return float(values[self.period]) if isinstance(self.period, str) else self.period

    def record(self) -> Record:
        return (
            {"seasons": {"period": self.period, "edges": list(self.edges)}}
            if self.traits.active
            else {}
        )

    def restored(self, record: Record) -> Self:
        stored = record.get("seasons")
        return type(self)(stored["period"], tuple(stored["edges"])) if stored else type(self)()
