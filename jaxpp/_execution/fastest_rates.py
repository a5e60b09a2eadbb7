"""Estimate how fast a model changes at given states, and refuse rates that make no sense.

For the drift du_i/dt = u_i growth_i + inflow_i, with the variance σ_i² of log u_i in unit time, two
speeds matter. Both are in units of 1 / time.

- The *fastest rate* limits the step. It is the largest of: the spectral radius of the matrix
  u_i ∂growth_i/∂u_j + ∂inflow_i/∂u_j, by which the states act on each other; each state's own speed
  max(|growth_i|, σ_i² / 2); and any rate of a forcing's own, such as that of a coloured noise.
- The *log speed* is how quickly a log density can move, by its own speed and by jumps. It tells how
  soon a density could leave the range of a float.

A *point* is one set of parameters in a grid. A *regime* is one of the environments between which a
model switches, and a model that does not switch has one. A *sample* is a state, a time and a set of
parameters at which the rates are read. In an array of rates, the first axis has the length 3, and
holds the growth, the inflow and the noise.
"""

from typing import NamedTuple

import numpy as np

from .._model.published import Published
from .._solver.schemes import SCHEMES
from .._tracing import host_rates
from .._tracing.rates import RATE_KINDS, Rates
from .run import Run
from .sampled_rates import (
    GROWTH,
    INFLOW,
    Points,
    Samples,
    evaluate_rates,
    log_variance_rates,
    samples_at,
    start_samples_in_slices,
)

# Slopes come from two finite differences, whose steps are this fraction of the density.
_RELATIVE_STEP = 1e-6
# A density of 0 cannot be lowered. Its second step goes up too, by this fraction of the first.
_SECOND_STEP_FROM_ZERO = 1e-2
# The two differences of a smooth rate differ by less than this fraction of their sum.
_LARGEST_DISAGREEMENT = 1 / 4
# This stands in for the scale of the densities if all of them are 0.
_SMALLEST_SCALE = 1e-300


class FastestRates(NamedTuple):
    """The largest speeds at the start of a run, over all points and regimes.

    Attributes:
        fastest: The fastest rate, which the step must resolve.
        log: The log speed.
        careful: Whether some rate is 0 / 0 at a density of 0, so that the run must take its limit
            as that density falls to 0.
    """

    fastest: float = 0.0
    log: float = 0.0
    careful: bool = False


class RatesByPoint(NamedTuple):
    """The same three for each point or sample, (points,).

    `careful` is shared by the points that were evaluated together: it is set if any needs it.
    """

    fastest: np.ndarray
    log: np.ndarray
    careful: np.ndarray


def _rate_slopes(rates: Rates, samples: Samples, at_samples: np.ndarray) -> np.ndarray:
    """Return each rate's slope in each density, (3, states, densities, samples).

    Entry [k, i, j] is the derivative of state i's rate of kind k with respect to u_j.

    The slope is given as 0 where a rate has a step, a kink or a pole. A difference quotient would
    be huge there, although the rate may be harmless.

    Args:
        rates: The rates to differentiate.
        samples: Where to do so.
        at_samples: The rates' values there, (3, states, samples).
    """
    u = samples.u
    states, count = u.shape
    scale = np.where(u > 0, u, np.maximum(u.max(axis=0), _SMALLEST_SCALE))
    directions = np.array([np.ones_like(scale), np.where(u > 0, -1, _SECOND_STEP_FROM_ZERO)])
    steps = _RELATIVE_STEP * scale * directions  # (2 steps, densities, samples)

    # Each sample is repeated for each of the two steps in each density, and all are read at once.
    # The axes are (states, 2 steps, the density that is moved, samples).
    moved = u[:, None, None] + np.eye(states)[:, None, :, None] * steps
    repeated = samples.take(np.tile(np.arange(count), 2 * states))
    at_moved = host_rates.plain_rates(
        rates, moved.reshape(states, -1), repeated.t, repeated.values, repeated.derived
    )
    at_moved = at_moved.reshape(len(RATE_KINDS), states, 2, states, count)

    quotients = (at_moved - at_samples[:, :, None, None]) / steps
    first, second = np.moveaxis(quotients, 2, 0)
    is_smooth = abs(first - second) < _LARGEST_DISAGREEMENT * abs(first + second)
    return np.where(is_smooth, (first + second) / 2, 0)


def _present_states(
    rates: Rates, u: np.ndarray, inflow: np.ndarray, inflow_slopes: np.ndarray
) -> np.ndarray:
    """Mark the states that are positive or soon will be, (states, samples).

    A state that is 0 becomes positive if it has an inflow, or if its inflow rises with a state that
    is present. So presence passes along a chain of stages, one link in each round of the loop.
    """
    is_present = (u > 0) | (inflow > 0)
    for _ in range(sum(rates.has_inflow)):
        is_present |= ((inflow_slopes > 0) & is_present).any(axis=1)
    return is_present


def _spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Return the largest modulus of an eigenvalue, for matrices of shape (n, n, samples)."""
    finite = np.nan_to_num(np.moveaxis(matrices, 2, 0), posinf=0, neginf=0)
    return abs(np.linalg.eigvals(finite)).max(axis=1)


def _speeds(
    run: Run, samples: Samples, rate_values: np.ndarray, passive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fastest rate and the log speed at each sample, each (samples,).

    Args:
        run: The run whose model and scheme are meant.
        samples: The states, times and parameters.
        rate_values: The model's rates there, (3, states, samples).
        passive: Marks the states whose growth feeds back on nothing, (states,).
    """
    structure = run.structure
    rates = structure.mean_rates
    if rates is not structure.rates:
        # The two are one object unless the model has jumps at varying rates. The mean effect of
        # those is in `mean_rates`, but not in `rate_values`.
        rate_values = evaluate_rates(rates, samples).values
    growth, inflow, noise = rate_values
    slopes = _rate_slopes(rates, samples, rate_values)
    is_present = _present_states(rates, samples.u, inflow, slopes[INFLOW])

    both_present = is_present & is_present[:, None]
    coupling = samples.u[:, None] * slopes[GROWTH] + slopes[INFLOW]
    coupling_rate = _spectral_radius(coupling * both_present)

    variance = log_variance_rates(run, samples, noise)
    own_speed = np.maximum(abs(growth), variance / 2) * is_present

    # The split scheme solves geometric Brownian motion exactly. So it need not resolve a state that
    # has no inflow, and whose rates depend on no present state or matter to none.
    depends_on = (slopes != 0).any(axis=0)  # (states, densities, samples)
    has_varying_rates = (depends_on & is_present[None]).any(axis=1)
    is_geometric = (~has_varying_rates | passive[:, None]) & (inflow == 0)
    is_solved_exactly = is_geometric & SCHEMES[run.plan.method.scheme].splits
    own_rate = np.where(is_solved_exactly, 0, own_speed).max(axis=0)

    # A forcing is a noise, a kind of jump, a season or the like, and its profile holds its speeds.
    # The Brownian forcing is always active, so the list is never empty.
    profiles = [forcing.profile(samples.values, structure.rates) for forcing in structure.active]
    forcing_rate = max(profile.fastest for profile in profiles)
    fastest = np.maximum(np.maximum(coupling_rate, own_rate), forcing_rate)

    log_speed = own_speed  # (states, samples)
    for profile in profiles:
        log_speed = log_speed + np.asarray(profile.log_speed)
    return fastest, log_speed.max(axis=0)


def fastest_rates_at(run: Run, u: np.ndarray, t: np.ndarray, passive: np.ndarray) -> np.ndarray:
    """Return the fastest rate and the log speed, (2, samples), each the largest over the regimes.

    The rates are not checked here. A speed that is infinite or NaN in any regime is given as 0.

    Args:
        run: The run whose parameters are used.
        u: The densities, (states, samples).
        t: The times, (samples,).
        passive: Marks the states whose growth feeds back on nothing, such as a rare invader's, so
            that no step has to resolve it, (states,).
    """
    by_regime = []
    with np.errstate(all="ignore"):
        for samples in samples_at(run, u, t):
            rate_values = evaluate_rates(run.structure.rates, samples).values
            by_regime.append(_speeds(run, samples, rate_values, passive))
    return np.nan_to_num(np.max(by_regime, axis=0), posinf=0)


def _refuse_bad_rates(run: Run, samples: Samples, rate_values: np.ndarray) -> None:
    """Raise a ValueError for the first rate that is not finite, or inflow that is negative."""
    # A delayed loss may rightly outweigh an inflow for a while, and an auxiliary variable (the
    # model's option `signed`) may be negative. In a model with either, no inflow's sign is checked.
    inflow_may_be_negative = run.structure.rates.has_delayed_loss or bool(run.model.signed)
    for kind, values in zip(RATE_KINDS, rate_values, strict=True):
        is_bad = ~np.isfinite(values)
        if kind == "inflow" and not inflow_may_be_negative:
            is_bad |= values < 0
        if not is_bad.any():
            continue
        sample, state = np.argwhere(is_bad.T)[0]
        value = values[state, sample]
        u0 = tuple(float(f"{density:.6g}") for density in samples.u[:, sample])
        requirement = ">= 0; put losses in growth" if np.isfinite(value) else "finite"
        raise ValueError(
            f"{kind} of {run.structure.states[state]} is {value:g} at the start u0={u0}. "
            f"It must be {requirement}."
        )


def _undefined_model_error(run: Run, samples: Samples) -> ValueError:
    """Return the error for a model whose derived parameters are not all finite."""
    if isinstance(run.model, Published) and run.model._why_undefined:
        return ValueError(run.model._why_undefined)
    # Internally the name of a derived parameter ends in a star, which the user did not write.
    pairs = zip(run.structure.rates.derived, samples.derived, strict=True)
    names = ", ".join(name.rstrip("*") for name, values in pairs if not np.isfinite(values).all())
    return ValueError(f"derived gave no finite value for {names}. Check it at these parameters.")


def _checked_speeds(run: Run, samples: Samples) -> RatesByPoint:
    """Check the rates in one regime, and find their speeds. These are 0 at an undefined point."""
    count = len(samples.t)
    speeds = RatesByPoint(np.zeros(count), np.zeros(count), np.zeros(count, bool))
    is_defined = samples.is_defined
    if not is_defined.any():
        return speeds

    defined = samples.take(is_defined)
    rates = evaluate_rates(run.structure.rates, defined)
    _refuse_bad_rates(run, defined, rates.values)
    none_passive = np.zeros(len(samples.u), bool)
    fastest, log_speed = _speeds(run, defined, rates.values, none_passive)
    speeds.fastest[is_defined] = fastest
    speeds.log[is_defined] = log_speed
    speeds.careful[:] = rates.took_limits
    return speeds


def rates_by_point(run: Run, points: Points) -> RatesByPoint:
    """Check the rates at each point's start, and return their speeds, the largest over regimes.

    A grid may have points at which the model is undefined, but a single run must be defined.
    `points` maps each parameter that varies to its values, and so is empty for a single run.
    """
    # A large grid is taken a slice of points at a time, which bounds the work done at once.
    by_slice = []
    for regimes in start_samples_in_slices(run, points):
        for samples in regimes:
            if not points and not samples.is_defined.all():
                raise _undefined_model_error(run, samples)
        with np.errstate(all="ignore"):
            by_regime = [_checked_speeds(run, samples) for samples in regimes]
        # NumPy reads the list as floats, (regimes, 3 fields, points), so `careful` becomes 0 or 1.
        by_slice.append(np.fmax.reduce(by_regime, initial=0))  # fmax passes over a NaN.
    fastest, log_speed, careful = np.concatenate(by_slice, axis=1)
    return RatesByPoint(fastest, log_speed, careful > 0)


def fastest_rates_at_start(run: Run, points: Points) -> FastestRates:
    """Return the largest of `rates_by_point`. None of the run's numbers may be traced."""
    speeds = rates_by_point(run, points)
    return FastestRates(
        fastest=float(speeds.fastest.max()),
        log=float(speeds.log.max()),
        careful=bool(speeds.careful.any()),
    )
