"""The option `seasons=`, by which a user states how the rates repeat in time.

It changes no equation. The long-run studies read it, so as to average over whole periods.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._checks import positive_number, real_array, unknown_name_error
from .._parameters import Parameter, Rule
from .._tracing.rates import Rates
from .forcing import Forcing, ModelDraft, Record, Table, Traits, Values, all_functions, register


@dataclass(frozen=True)
class Seasons:
    """How a model's rates repeat in time, for the option `seasons=`.

    Invasion rates and long-run averages must be taken over whole periods. jaxpp usually finds the
    period from the rate functions. State it if a study says that it cannot, as for a rate that is
    read from a table. Stating it changes no path of `simulate`.

    Args:
        period: The time after which the rates repeat, or the name of the parameter that holds it.
        edges: The times within a period at which a rate changes abruptly, such as the first and
            the last day of a breeding season.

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
    """Holds a model's `Seasons`. The period is None if none were stated."""

    period: float | str | None = None
    edges: tuple[float, ...] = ()
    options: ClassVar = ("seasons",)

    @property
    def traits(self) -> Traits:
        return Traits(
            active=self.period is not None, deterministic_options={}, random=False, in_arrays=True
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        if given is None:
            return type(self)()
        if not isinstance(given, Seasons):
            raise ValueError(f"seasons must be a Seasons(period, edges), but got {given!r}.")
        edges = np.ravel(real_array("edges", given.edges))
        if not np.isfinite(edges).all():
            raise ValueError(f"edges must be finite times, but got {given.edges!r}.")
        period = given.period
        if not isinstance(period, str):
            period = positive_number("period", period)
        return type(self)(period, tuple(edges.tolist()))

    def parameters(self, states: Sequence[str], earlier: Table) -> list[Parameter]:
        if isinstance(self.period, str) and self.period not in earlier:
            raise unknown_name_error("parameter as the period of seasons", self.period, earlier)
        return []

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        if not any(function.reads_time for function in all_functions(rates, others)):
            raise ValueError("seasons is for rates that depend on t, and none does. Leave it out.")
        return self

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        if isinstance(self.period, str):
            yield Rule(self.period, values[self.period] > 0, "> 0, as it is the seasons' period")

    def stated_period(self, values: Values) -> float | None:
        """The period at these parameters, or None if the user has stated none."""
        return float(values[self.period]) if isinstance(self.period, str) else self.period

    def record(self) -> Record:
        if self.period is None:
            return {}
        return {"seasons": {"period": self.period, "edges": list(self.edges)}}

    def restored(self, record: Record) -> Self:
        stored = record.get("seasons")
        return type(self)(stored["period"], tuple(stored["edges"])) if stored else type(self)()
