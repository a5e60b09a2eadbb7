"""The quantities of which `sensitivity` can take derivatives: its argument `of`.

Each gives one path a vector of numbers, such as the time average of every state. It is either one
of the built-in quantities, which are named by strings, or a function that the user has written.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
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
from .._solver.outcome import Outcome
from .._tracing.fingerprint import Fingerprint
from .._tracing.function import TracedFunction

# The distances from a time average to a paper's bounds on it.
_MARGINS = ("lower_margin", "upper_margin")
_BY_STATE = ("time_average", "second_moment", "final", "log_final", *_MARGINS)
_BUILT_IN = (*_BY_STATE, "invasion_rate", "extinction_probability")


class PathStatistics(NamedTuple):
    """What a function that is given to `sensitivity` as `of=` sees of one path.

    The arrays are in the order of `model.states` and of `model.species`.

    Attributes:
        time_average: The average of u over [burn_in, t1], (states,).
        second_moment: The average of u² over the same time, (states,).
        final: The densities at t1, (states,).
        log_final: Their natural logarithms, (states,).
        extinction_time: When each species first fell under its extinction threshold, or inf if it
            never did, (species,).
        extinct: Whether it did so by t1, (species,).
    """

    time_average: Array
    second_moment: Array
    final: Array
    log_final: Array
    extinction_time: Array
    extinct: Array


def _statistics_of(outcome: Outcome) -> PathStatistics:
    """Gather the statistics from a run that has recorded them all, with the paths first."""
    assert outcome.time_average is not None
    assert outcome.second_moment is not None
    assert outcome.extinction_time is not None
    return PathStatistics(
        time_average=outcome.time_average,
        second_moment=outcome.second_moment,
        final=outcome.final,
        log_final=outcome.log_final,
        extinction_time=outcome.extinction_time,
        extinct=jnp.isfinite(outcome.extinction_time),
    )


def _apply(function: TracedFunction, statistics: PathStatistics) -> Array:
    """Call a user's traced function, which takes each entry of each statistic as an argument."""
    entries: list[Array] = []
    for statistic in statistics:
        entries.extend(statistic)
    return jnp.array(function(*entries), float)


def _example_statistics(model: Model) -> PathStatistics:
    """Return arbitrary statistics. Stored results hold a function's value at them, so they stay."""
    u = 0.3 + 0.7 * jnp.arange(len(model.states))
    times = 5.0 + jnp.arange(len(model.species))
    return PathStatistics(
        time_average=u,
        second_moment=1.5 * u**2,
        final=1.1 * u,
        log_final=jnp.log(1.1 * u),
        extinction_time=times,
        extinct=times > 5,
    )


@dataclass(frozen=True)
class Observable:
    """A quantity that is measured on each path.

    Attributes:
        of: The name of a built-in quantity, or the user's function.
        dim: The dimension of the result over which its numbers run, such as "state".
        labels: A name for each of those numbers.
        smooth: Whether a path's value changes continuously with the parameters, so that its
            pathwise derivative is unbiased.
        invasions: For invasion rates, the invader and the residents of each.
        kappa: For a margin, the constant κ of the published bounds; None for the derived bounds.
    """

    of: str | TracedFunction
    dim: str
    labels: tuple[str, ...]
    smooth: bool = True
    invasions: tuple[Invasion, ...] = ()
    kappa: float | None = None

    def record(self, model: Model) -> str | dict[str, Fingerprint]:
        """Return what a result stores: the name, or a fingerprint that recognises the function."""
        if isinstance(self.of, str):
            return self.of
        example = _example_statistics(model)
        input_names = [str(place) for place in range(sum(map(len, example)))]
        evaluate_example = partial(_apply, self.of, example)
        return {"fingerprint": Fingerprint([(self.of, input_names)], evaluate_example)}

    def __call__(self, run: Run, indices: Array) -> Array:
        """Simulate the paths with these numbers. Return (paths, labels), NaN on failed paths."""
        if self.invasions:
            rates = partial(controlled_invasion_rates, indices=indices)
            return map_invasions(self.invasions, run, rates)

        if isinstance(self.of, TracedFunction):
            outcome = run.outcomes(indices)
            values = jax.vmap(partial(_apply, self.of))(_statistics_of(outcome))
            return nan_if_failed(outcome.status, values)

        # Each record costs time in every step, so we ask only for those that are needed.
        outcome = run.with_outputs(
            highest_moment=2 if self.of == "second_moment" else 1,
            first_passages=self.of == "extinction_probability",
        ).outcomes(indices)

        if self.of == "extinction_probability":
            assert outcome.extinction_time is not None
            # A path that has crossed the threshold counts as crossed, even if it fails later.
            has_crossed = jnp.isfinite(outcome.extinction_time)
            zero_unless_failed = nan_if_failed(outcome.status, jnp.zeros(has_crossed.shape))
            return jnp.where(has_crossed, 1.0, zero_unless_failed)

        assert outcome.time_average is not None
        if self.of == "lower_margin":
            values = outcome.time_average - bounds_of(run.model, self.kappa).lower
        elif self.of == "upper_margin":
            values = bounds_of(run.model, self.kappa).upper - outcome.time_average
        else:
            values = getattr(outcome, self.of)
        return nan_if_failed(outcome.status, values)


def _as_vector(result: Any) -> Array:
    """Turn what a user's function returns, a number, an array or a dict, into one array."""
    if isinstance(result, Mapping):
        entries = list(result.values())
    else:
        entries = list(jnp.ravel(jnp.asarray(result)))
    return jnp.asarray(entries, float)


def _user_observable(model: Model, function: Callable[[PathStatistics], Any]) -> Observable:
    """Trace the user's function once, and find out its labels and whether it is smooth."""
    labels: list[str] = []  # They are filled in while the function is traced.

    def checked_function(*arrays: Array) -> Array:
        statistics = PathStatistics(*arrays)
        try:
            # Every input of a traced function is a float, so `extinct` arrives as 0 or 1.
            result = function(statistics._replace(extinct=statistics.extinct > 0))
            vector = _as_vector(result)
        except (IndexError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(
                f"of must be a JAX function of one path's {', '.join(PathStatistics._fields)}, "
                f"such as lambda s: s.time_average[0] / s.time_average[2], but it raised: {error}"
            ) from error
        if vector.ndim != 1 or not vector.size:
            raise ValueError("of must return a number, a vector, or a dict of numbers.")
        keys = result.keys() if isinstance(result, Mapping) else range(len(vector))
        labels[:] = map(str, keys)
        return vector

    states = len(model.states)
    species = len(model.species)
    state_shapes = [(states,)] * 4  # time_average, second_moment, final and log_final
    species_shapes = [(species,)] * 2  # extinction_time and extinct
    shapes = state_shapes + species_shapes
    enters_by_entry = [True] * len(shapes)
    traced = TracedFunction(checked_function, shapes, enters_by_entry, [function], "of")

    # A function is not smooth if it compares or rounds, or if it reads anything about extinction.
    first_extinction_input = len(state_shapes) * states
    reads_extinction = any(place >= first_extinction_input for place in traced.reads())
    smooth = not traced.switches() and not reads_extinction
    return Observable(traced, dim="output", labels=tuple(labels), smooth=smooth)


def build_observable(
    model: Model,
    of: str | Callable[[PathStatistics], Any],
    species: list[str] | None,
    kappa: float | None,
    burn_in: float | None,
) -> Observable:
    """Check the arguments of `sensitivity` that have these names, and build their quantity."""
    if not callable(of):
        choice("of", of, _BUILT_IN)
    if species is not None and of != "invasion_rate":
        raise ValueError("species belongs to of='invasion_rate'. Leave it out.")
    if kappa is not None and of not in _MARGINS:
        raise ValueError("kappa belongs to of='lower_margin' and of='upper_margin'. Leave it out.")

    if callable(of):
        return _user_observable(model, of)
    if of in _MARGINS:
        bounds_of(model, kappa)  # This raises an error now if the model has no such bounds.
    if of in _BY_STATE:
        return Observable(of, dim="state", labels=model.states, kappa=kappa)
    if of == "extinction_probability":
        return Observable(of, dim="species", labels=tuple(model.species), smooth=False)

    invaders = tuple(species or model.species)
    invasions = tuple(Invasion.of(model, invader, burn_in=burn_in) for invader in invaders)
    return Observable(of, dim="species", labels=invaders, invasions=invasions)
