"""The quantities of which a sensitivity can be taken, path by path."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from .._checks import choice
from .._models.model import Model
from .._simulation.request import Request
from .invasion import Invasion, for_each, log_slopes, unless_failed
from .wu_yuan import persistence_bounds

_BY_STATE = ("time_average", "second_moment", "final", "log_final", "lower_margin", "upper_margin")
NAMES = (*_BY_STATE, "invasion_rate", "extinction_probability")
_STEPS = frozenset("lt le gt ge eq ne floor ceil round sign argmax argmin is_finite rem".split())


class PathStatistics(NamedTuple):
    """What a user's function sees of one path: arrays of shape (states,) or (species,)."""

    time_average: Any
    second_moment: Any
    final: Any
    log_final: Any
    extinction_time: Any
    extinct: Any


def _equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _entries(result: Any) -> list[Any]:
    return (
        list(result.values())
        if isinstance(result, Mapping)
        else list(jnp.ravel(jnp.asarray(result)))
    )


def example_statistics(model: Model) -> PathStatistics:
    u, times = 0.3 + 0.7 * jnp.arange(len(model.states)), 5.0 + jnp.arange(len(model.species))
    return PathStatistics(u, 1.5 * u**2, 1.1 * u, jnp.log(1.1 * u), times, times > 5)


@dataclass(frozen=True)
class Observable:
    """A job with outputs of shape (paths, labels), NaN on failed paths."""

    of: str | Callable[[PathStatistics], Any]
    dim: str
    labels: tuple[str, ...]
    smooth: bool = True  # a path's value has no steps, so that its tangent is unbiased
    invasions: tuple[Invasion, ...] = ()
    kappa: float | None = None

    def own(self, statistics: PathStatistics) -> Array:
        assert callable(self.of)
        return jnp.asarray(_entries(self.of(statistics)), float)

    def __call__(self, request: Request, indices: Array) -> Array:
        if self.invasions:
            return for_each(self.invasions, request, lambda rare: log_slopes(rare, indices)[0])
        outcome = request.run(indices)
        assert outcome.extinction_time is not None
        fields = (getattr(outcome, name) for name in PathStatistics._fields[:-1])
        statistics = PathStatistics(*fields, jnp.isfinite(outcome.extinction_time))  # type: ignore[call-arg]
        if callable(self.of):
            values = jax.vmap(self.own)(statistics)
        elif self.of == "extinction_probability":
            values = statistics.extinct.astype(float)
        elif self.of.endswith("_margin"):
            bounds = persistence_bounds(
                request.model, published=self.kappa is not None, kappa=self.kappa
            )
            average = statistics.time_average
            values = average - bounds.lower if self.of == "lower_margin" else bounds.upper - average
        else:
            values = getattr(statistics, self.of)
        return unless_failed(outcome.status, values)


def _users_own(model: Model, function: Callable[[PathStatistics], Any]) -> Observable:
    example = example_statistics(model)
    try:
        result = function(example)
        entries = jnp.asarray(_entries(result), float)
        jaxpr = jax.make_jaxpr(function)(example).jaxpr
    except (IndexError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"of must be a JAX function of one path's {', '.join(PathStatistics._fields)}, such as "
            f"lambda s: s.time_average[0] / s.time_average[2], but it raised: {error}"
        ) from error
    if entries.ndim != 1 or not entries.size:
        raise ValueError("of must return a number, a vector, or a dict of numbers.")
    labels = result if isinstance(result, Mapping) else range(len(entries))
    equations = list(_equations(jaxpr))
    read = [*jaxpr.outvars, *(atom for eqn in equations for atom in eqn.invars)]
    steps = any(atom is events for atom in read for events in jaxpr.invars[-2:]) or any(
        eqn.primitive.name in _STEPS
        or (
            eqn.primitive.name == "convert_element_type"
            and np.dtype(eqn.params["new_dtype"]).kind != "f"
        )
        for eqn in equations
    )
    return Observable(function, "output", tuple(map(str, labels)), smooth=not steps)


def observable(
    model: Model, of: Any, species: list[str] | None, kappa: float | None, burn_in: Any
) -> Observable:
    if not callable(of):
        choice("of", of, NAMES)
    is_margin = of in ("lower_margin", "upper_margin")
    if species is not None and of != "invasion_rate":
        raise ValueError("species belongs to of='invasion_rate'. Leave it out.")
    if kappa is not None and not is_margin:
        raise ValueError("kappa belongs to of='lower_margin' and of='upper_margin'. Leave it out.")
    if callable(of):
        return _users_own(model, of)
    if is_margin:
        persistence_bounds(model, published=kappa is not None, kappa=kappa)
    if of in _BY_STATE:
        return Observable(of, "state", model.states, kappa=kappa)
    if of == "extinction_probability":
        return Observable(of, "species", tuple(model.species), smooth=False)
    names = tuple(species or model.species)
    invasions = tuple(Invasion.of(model, name, burn_in=burn_in) for name in names)
    return Observable(of, "species", names, invasions=invasions)
