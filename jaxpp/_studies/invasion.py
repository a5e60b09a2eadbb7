"""A species' long-run growth rate when rare."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import choice, is_traced, whole
from .._engine.plan import Start, Status
from .._engine.rarity import RARE
from .._model.model import Model, form_of
from .._model.published import Published
from .._running.preflight import preflight
from .._running.run import Run, build_run
from .._running.tiles import map_paths
from .._text import Summary, plus_minus
from .simulate import warn_of_failures

# The exponent of a species that is neither resident nor invader, which no run can climb back from.
_ABSENT = -(2**23)


class Estimate(Summary, eqx.Module):
    """A Monte Carlo mean and its standard error. Both are NaN if any of the paths `failed`."""

    value: Array
    se: Array
    failed: Array

    def _summary(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return f"Estimate(value={self.value}, se={self.se})"
        failed = f", {self.failed} failed paths" if self.failed else ""
        return f"Estimate({plus_minus(float(self.value), float(self.se))}{failed})"


def unless_failed(status: Array, values: Array) -> Array:
    """NaN, in value and derivative, on the rows of failed paths."""
    return values * jnp.where(status == 0, 1.0, jnp.nan).reshape(-1, *[1] * (values.ndim - 1))


@dataclass(frozen=True)
class Invasion:
    """Which species is rare, and which are present. Runs differ only in their start."""

    species: str
    residents: tuple[str, ...]
    default_burn_in: bool

    @staticmethod
    def of(model: Model, species: Any, residents: Any = None, burn_in: Any = None) -> "Invasion":
        species = choice("species", species, form_of(model).members)
        others = [name for name in model.species if name != species]
        if residents is None:
            # An impulse can stock a species that would not last by itself.
            sure = isinstance(model, Published) and not any(x.series for x in form_of(model).active)
            lost = model._dependants.get(species, ()) if sure else ()
            residents = [name for name in others if name not in lost]
        listed = [residents] if isinstance(residents, str) else residents
        return Invasion(
            species, tuple(choice("resident", r, others) for r in listed), burn_in is None
        )

    def prepared(self, run: Run) -> Run:
        mantissa, exponent = map(list, run.start[:2])
        for name, states in run.form.members.items():
            for i in states if name not in self.residents else ():
                invades = name == self.species
                mantissa[i] = np.float64(invades)
                exponent[i] = np.int32(RARE if invades else _ABSENT)
        clock = run.clock
        clock = clock.with_burn_in(clock.steps // 5 if self.default_burn_in else clock.burn_steps)
        held = tuple(np.bool_(name == self.species) for name in run.form.members)
        run = run.replace(start=Start(mantissa, exponent, held), clock=clock)
        return run.planned(statistics=False, growth_rate=True)

    def on_paths(self, run: Run, paths: int) -> tuple[Array, Array]:
        return map_paths(log_slopes, self.prepared(run), paths)


def log_slopes(prepared: Run, indices: Array) -> tuple[Array, Array]:
    """The job that gives each path's log slope of the rare species, and its status."""
    outcome = prepared.outcomes(indices)
    assert outcome.growth_rate is not None
    rates = jnp.where(jnp.stack(prepared.start.held), outcome.growth_rate, 0).sum(axis=1)
    return unless_failed(outcome.status, rates), outcome.status


def for_each(invasions: Sequence[Invasion], run: Run, job: Callable[[Run], Any]) -> Any:
    """`job` on each prepared run, from one compiled copy, stacked on the last axis."""
    prepared = [invasion.prepared(run) for invasion in invasions]
    if len(prepared) == 1:
        return jax.tree.map(lambda x: x[..., None], job(prepared[0]))
    starts = jax.tree.map(lambda *xs: jnp.stack(xs), *(one.start for one in prepared))
    results = lax.map(lambda start: job(prepared[0].replace(start=start)), starts)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)


def default_start(model: Model, u0: Any) -> Any:
    return np.ones(len(form_of(model).states)) if u0 is None else u0


def invasion_rate(
    model: Model,
    species: str,
    t1: float,
    dt: float,
    *,
    paths: int = 400,
    burn_in: float | None = None,
    u0: Any = None,
    residents: Sequence[str] | None = None,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
) -> Estimate:
    """lim ln(total of `species`) / t while it is held rare. Works under jit, vmap and grad.

    The species is too rare to affect the residents.

    Args:
        model: a `Model`.
        species: the name of the invader.
        t1, dt, paths: as in `simulate`.
        burn_in: the slope is taken after it. By default a fifth of t1; rounded down to a multiple
            of 32 steps.
        u0: (states,), the residents' start; ones by default.
        residents: the species that are present; by default all others.
        seed, key, scheme, sampler: as in `simulate`.

    Returns:
        An `Estimate`.

    >>> import jaxpp as pp
    >>> rate = pp.invasion_rate(pp.preset("wu-yuan/fig3").model, "predator", t1=500.0, dt=0.25)
    >>> round(float(rate.value), 2)
    0.01
    """
    invasion = Invasion.of(model, species, residents, burn_in)
    run = build_run(
        model, u0=default_start(model, u0), t1=t1, dt=dt,
        burn_in=0.0 if burn_in is None else burn_in, seed=seed, key=key,
        scheme=scheme, sampler=sampler,
    )  # fmt: skip
    paths = whole("paths", paths, minimum=2)
    rates, status = invasion.on_paths(preflight(run), paths)
    if not is_traced(status) and np.any(np.asarray(status) == Status.INVALID):
        raise ValueError(
            f"The species {species!r} cannot be held rare, as it is stocked, has an inflow "
            "that does not come from its own states, or has rates per head without a limit at 0. "
            "It has no invasion rate."
        )
    warn_of_failures(status)
    return Estimate(rates.mean(), rates.std(ddof=1) / paths**0.5, jnp.sum(status != 0))
