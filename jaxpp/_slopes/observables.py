"""The quantities of which a sensitivity can be taken, path by path."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._checks import choice
from .._execution.run import Run
from .._model.model import Model
from .._model.published import bounds_of
from .._persistence.invasion import Invasion
from .._persistence.rate_jobs import controlled_invasion_rates, map_invasions, nan_if_failed
from .._tracing.fingerprint import Fingerprint
from .._tracing.function import TracedFunction

_BY_STATE = ("time_average", "second_moment", "final", "log_final", "lower_margin", "upper_margin")
NAMES = (*_BY_STATE, "invasion_rate", "extinction_probability")


class PathStatistics(NamedTuple):
    """What a user's function sees of one path: arrays of shape (states,) or (species,)."""

    time_average: Any
    second_moment: Any
    final: Any
    log_final: Any
    extinction_time: Any
    extinct: Any


def _entries(result: Any) -> list[Any]:
    return (
        list(result.values())
        if isinstance(result, Mapping)
        else list(jnp.ravel(jnp.asarray(result)))
    )


@dataclass(frozen=True)
class Observable:
    """A job with outputs of shape (paths, labels), NaN on failed paths."""

    of: str | TracedFunction
    dim: str
    labels: tuple[str, ...]
    smooth: bool = True  # a path's value has no steps, so that its tangent is unbiased
    invasions: tuple[Invasion, ...] = ()
    kappa: float | None = None

    def _own(self, statistics: PathStatistics) -> Array:
        assert isinstance(self.of, TracedFunction)
        return jnp.array(self.of(*(x for field in statistics for x in field)), float)

    def record(self, model: Model) -> Any:
        if not isinstance(self.of, TracedFunction):
            return self.of
        u, times = 0.3 + 0.7 * jnp.arange(len(model.states)), 5.0 + jnp.arange(len(model.species))
        example = PathStatistics(u, 1.5 * u**2, 1.1 * u, jnp.log(1.1 * u), times, times > 5)
        names = [str(i) for i in range(sum(map(len, example)))]
        return {"fingerprint": Fingerprint([(self.of, names)], lambda: self._own(example))}

    def __call__(self, run: Run, indices: Array) -> Array:
        if self.invasions:
            return map_invasions(
                self.invasions, run, lambda rare: controlled_invasion_rates(rare, indices)
            )
        if isinstance(self.of, str):
            powers = 2 if self.of == "second_moment" else 1
            run = run.with_outputs(
                highest_moment=powers, first_passages=self.of == "extinction_probability"
            )
        outcome = run.outcomes(indices)
        fields = (getattr(outcome, name) for name in PathStatistics._fields[:-1])
        times = outcome.extinction_time
        statistics = PathStatistics(*fields, None if times is None else jnp.isfinite(times))  # type: ignore[call-arg]
        if isinstance(self.of, TracedFunction):
            values = jax.vmap(self._own)(statistics)
        elif self.of == "extinction_probability":
            # A path that has crossed counts as crossed, even if it fails later.
            not_crossed = nan_if_failed(outcome.status, jnp.zeros(statistics.extinct.shape))
            return jnp.where(statistics.extinct, 1.0, not_crossed)
        elif self.of.endswith("_margin"):
            bounds = bounds_of(run.model, self.kappa)
            average = statistics.time_average
            values = average - bounds.lower if self.of == "lower_margin" else bounds.upper - average
        else:
            values = getattr(statistics, self.of)
        return nan_if_failed(outcome.status, values)


def _users_own(model: Model, function: Callable[[PathStatistics], Any]) -> Observable:
    n, labels = len(model.states), list[str]()

    def build(*fields: Array) -> Array:
        try:
            result = function(PathStatistics(*fields[:-1], fields[-1] > 0))  # type: ignore[call-arg]
            entries = jnp.asarray(_entries(result), float)
        except (IndexError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(
                f"of must be a JAX function of one path's {', '.join(PathStatistics._fields)}, "
                f"such as lambda s: s.time_average[0] / s.time_average[2], but it raised: {error}"
            ) from error
        if entries.ndim != 1 or not entries.size:
            raise ValueError("of must return a number, a vector, or a dict of numbers.")
        labels[:] = map(str, result if isinstance(result, Mapping) else range(len(entries)))
        return entries

    shapes = [(n,)] * 4 + [(len(model.species),)] * 2
    traced = TracedFunction(build, shapes, [True] * 6, [function], "of")
    smooth = not traced.steps() and max(traced.reads(), default=0) < 4 * n
    return Observable(traced, "output", tuple(labels), smooth=smooth)


def build_observable(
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
        bounds_of(model, kappa)
    if of in _BY_STATE:
        return Observable(of, "state", model.states, kappa=kappa)
    if of == "extinction_probability":
        return Observable(of, "species", tuple(model.species), smooth=False)
    names = tuple(species or model.species)
    invasions = tuple(Invasion.of(model, name, burn_in=burn_in) for name in names)
    return Observable(of, "species", names, invasions=invasions)
