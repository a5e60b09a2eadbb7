"""Where a long run's paths start, the range of each state, and the totals that they must keep.

Every limit here is a distance in ln u from the user's start or from the model's own scale, so that
no answer depends on the units of density.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from .._execution.adaptive import PATHS_PER_GROUP
from .._execution.fastest_rates import fastest_rates_at
from .._execution.run import Numbers, Run
from .._model.model import Model, stated_start, structure_of, values_of
from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .._tracing import host_rates
from .._tracing.conservation import conserved_totals, ever_present
from .._tracing.scales import natural_scales
from .cases import Case

NEAR_PATHS = PATHS_PER_GROUP // 2
"""A pilot's first so many paths start beside u0. The others start far from it."""

# These four are distances in ln u beyond both u0 and the model's own scale. A state's floor is at
# about 6e-6 of the lower of the two, and its ceiling at 1e9 times the higher.
_FLOOR_DEPTH = 12.0
_CEILING_HEIGHT = 20.7
# A pilot's far starts lie between 1/400 of the lower and 20 times the higher.
_LOWEST_START = 6.0
_HIGHEST_START = 3.0
LOWEST_START_ABOVE_FLOOR = _FLOOR_DEPTH - _LOWEST_START
"""The distance in ln u between a state's floor and the lowest start of a pilot."""

# Under a trace the model's own scale is not known, and may be this far above u0 in ln u.
_UNKNOWN_SCALE_MARGIN = 40
# Ones will do for a default start if every scale is within so many powers of 10 of them.
_DECADES_FROM_ONE = 2

# A change of sign in a state's drift is sought at these distances in ln u from its guessed scale.
_SIGN_SEARCH = np.linspace(-150, 150, 601)
# A guess that is within this distance of such a change is kept.
_NEAR_ENOUGH = 7.0

# At a far start, a log density may change by this much in one step.
_STEEPEST_STEP = 2.0
# The step suits the jumps at typical densities. A far start may have so many times as many.
_MOST_EXTRA_JUMPS = 64
# A start that is too high for the step is drawn in to these fractions of its distance, in turn.
_RETREATS = np.array([1, 0.8, 0.6, 0.4, 0.2, 0])

# Numbers in this range stand for traced parameters. They suit a rate and a fraction alike.
_PLAUSIBLE_RANGE = (0.3, 0.9)


def _model_scales(structure: ModelStructure, values: Values, around: Numbers = 1.0) -> np.ndarray:
    """Return a typical density for each state: the one at which the terms of its rates balance.

    Under a logarithm or a small power, as in (x / K)^0.02, terms are alike in size over dozens of
    powers of 10, and so tell little. A density at which the state's drift changes sign tells more.
    A scale that the rates leave open stays at `around`.
    """
    values = structure.variants(values)[0]
    rates = structure.mean_rates
    scales = natural_scales(rates, values, around)
    if not rates.has_free_powers:
        return scales

    derived = host_rates.derived_values(rates, values)
    for state in range(len(scales)):
        u = scales[:, None] * np.ones(len(_SIGN_SEARCH))
        with np.errstate(all="ignore"):
            u[state] *= np.exp(_SIGN_SEARCH)
            growth, inflow, _ = host_rates.plain_rates(rates, u, 0.0, values, derived)[:, state]
            signs = np.sign(growth + inflow / u[state])
        crossings = _SIGN_SEARCH[1:][signs[:-1] * signs[1:] < 0]
        if len(crossings) and abs(crossings).min() > _NEAR_ENOUGH:
            scales[state] *= np.exp(crossings[abs(crossings).argmin()])
    return scales


def default_start(model: Model, u0: Any, natural: bool = False) -> Any:
    """Return the start to use: the user's u0, or else that of the typed equations, or else ones.

    Args:
        model: The model.
        u0: The user's start, in any form that a public call takes; or None.
        natural: Whether the model's own scales may replace ones, where ones would not do.
    """
    structure = structure_of(model)
    values = values_of(model)
    if u0 is None:
        u0 = stated_start(model)
    if u0 is not None:
        return u0

    has_plain_numbers = not is_traced(values) and not any(map(np.ndim, values.values()))
    if natural and has_plain_numbers:
        scales = _model_scales(structure, values)
        is_far_from_one = np.any(abs(np.log10(scales)) > _DECADES_FROM_ONE)
        # Noise that does not vanish at 0 may take a state there, from a start under its scale.
        if is_far_from_one or structure.declared("crossings"):
            return scales
    return np.ones(len(structure.states))


def step_can_follow(
    run: Run, densities: np.ndarray, usual_densities: np.ndarray, h: float
) -> np.ndarray:
    """Tell for each start, of (states, starts), whether the step `h` can follow its rates."""
    states, starts = densities.shape
    _, log_speeds = fastest_rates_at(run, densities, np.zeros(starts), np.zeros(states, bool))
    can_follow = log_speeds * h <= _STEEPEST_STEP

    structure = run.structure
    if structure.has_varying_jump_rates:
        usual_jump_rate = structure.event_rates(run.values, usual_densities).max()
        jump_rates = np.array([structure.event_rates(run.values, u).max() for u in densities.T])
        can_follow &= jump_rates <= _MOST_EXTRA_JUMPS * usual_jump_rate
    return can_follow


def _far_offsets(run: Run, log_start: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Spread a pilot's far starts, and return their distances from ln u0, (paths, states).

    They form a Latin hypercube, which reaches from under `low` to above `high`. Those two are the
    lower and the higher of ln u0 and the log of the model's own scale.
    """
    states = len(log_start)
    paths = PATHS_PER_GROUP - NEAR_PATHS
    lowest = low - _LOWEST_START
    highest = high + _HIGHEST_START
    evenly_spaced = np.tile(np.linspace(0, 1, paths), (states, 1))
    hypercube = np.random.default_rng(0).permuted(evenly_spaced, axis=1).T
    offsets = lowest + hypercube * (highest - lowest) - log_start

    # Rates grow with the densities, so only the offsets above u0 are drawn in. The candidates have
    # the shape (retreats, paths, states), and each path takes the first that its step can follow.
    candidates = np.where(offsets > 0, _RETREATS[:, None, None] * offsets, offsets)
    densities = np.exp(log_start + candidates).reshape(-1, states).T
    is_acceptable = step_can_follow(run, densities, np.exp(high), float(run.time_grid.h))
    is_acceptable = is_acceptable.reshape(len(_RETREATS), paths)
    is_acceptable[-1] = True
    return candidates[is_acceptable.argmax(axis=0), np.arange(paths)]


def offsets_to(run: Run, logs: np.ndarray) -> np.ndarray:
    """Return the offsets that move the run's start to these log densities, (starts, states).

    A state that is absent, there or in u0, cannot be moved and gets the offset 0.
    """
    with np.errstate(all="ignore"):
        offsets = logs - np.log(np.array(run.u0, float))
    return np.where(np.isfinite(offsets), offsets, 0)


def with_far_starts(run: Run, case: Case, logs: np.ndarray) -> Case:
    """Move some of a pilot's far starts to these log densities, (starts, states).

    Each gets two paths, since what one path does may be a fluke. Half of the far starts remain.
    """
    new_offsets = np.repeat(offsets_to(run, logs), 2, axis=0)[: (PATHS_PER_GROUP - NEAR_PATHS) // 2]
    return case._replace(offsets=np.vstack([case.offsets[: -len(new_offsets)], new_offsets]))


def whole_community(run: Run) -> Case:
    """Return the case in which every state is a resident, and none invades."""
    if is_traced(run.u0):
        xp: Any = jnp
        u0 = jnp.stack(jax.lax.stop_gradient(run.u0))
    else:
        xp = np
        u0 = xp.stack(run.u0)
    # A state that starts at 0 takes its scale from the largest of the others.
    largest = xp.where(u0.max() > 0, u0.max(), 1)
    u0 = xp.where(u0 > 0, u0, largest)
    log_start = xp.log(u0)

    states = len(u0)
    offsets = np.zeros((PATHS_PER_GROUP, states))
    if run.plan.checked:
        log_scale = np.log(_model_scales(run.structure, run.values, u0))
        low = np.fmin(log_start, log_scale)
        high = np.fmax(log_start, log_scale)
        offsets[NEAR_PATHS:] = _far_offsets(run, log_start, low, high)
    else:
        low = log_start
        high = log_start + _UNKNOWN_SCALE_MARGIN
    return Case(
        is_resident=np.ones(states, bool),
        is_invader=np.zeros(states, bool),
        scale=log_start,
        floor=low - _FLOOR_DEPTH,
        ceiling=high + _CEILING_HEIGHT,
        offsets=offsets,
        totals=np.zeros((2, 0, states)),
        changes={},
    )


def with_plausible_numbers(values: Mapping[str, Numbers], seed: int = 0) -> dict[str, float]:
    """Replace each traced parameter by a random number, so that the host can study the model."""
    random = np.random.default_rng(seed)
    return {
        name: random.uniform(*_PLAUSIBLE_RANGE) if is_traced(value) else value
        for name, value in values.items()
    }


def _padded_totals(of_drift: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Stack two sets of weights, each (totals, states), in the form of `Case.totals`."""
    count = max(len(of_drift), len(constant))
    # Each size needs a compiled program of its own, so we allow only 0, 2, 4, 8 and so on.
    capacity = max(2, 1 << (count - 1).bit_length()) if count else 0
    totals = np.zeros((2, capacity, of_drift.shape[1]))
    totals[0, : len(of_drift)] = of_drift
    totals[1, : len(constant)] = constant
    return totals


def with_conserved_totals(run: Run, case: Case) -> Case:
    """Add to a case the totals that its equations conserve, such as S + I + R in an epidemic."""
    run = run.with_changes(case.changes)
    structure = run.structure
    states = len(case.is_resident)
    if not structure.rates.is_concrete:
        return case

    # The search runs on the host, even when the caller is being traced.
    with jax.ensure_compile_time_eval():
        values = with_plausible_numbers(run.values)
        regimes = structure.variants(values)
        profiles = structure.profiles(values)
        is_disturbed = structure.any_per_state(profile.disturbs for _, profile in profiles)
        is_stocked = structure.any_per_state(
            profile.disturbs for term, profile in profiles if term.traits.events
        )
        # Noise on every state leaves no total; but a traced strength may turn out to be 0.
        all_are_noisy = is_disturbed.all() and structure.rates.has_proportional_noise
        if all_are_noisy and not is_traced(run.values):
            return case._replace(totals=np.zeros((2, 0, states)))

        typical = np.ones(states) if is_traced(case.scale) else np.exp(case.scale)
        of_drift = conserved_totals(structure.functions, regimes, typical)

        # With some states absent, the rest may conserve more than the whole model does.
        starts_positive = np.array([is_traced(density) or density > 0 for density in run.u0])
        has_start = case.is_resident & (starts_positive | of_drift.any(axis=0))
        is_present = ever_present(structure.functions, regimes, has_start | is_stocked)
        is_present = is_present & ~case.is_invader
        of_case = conserved_totals(structure.functions, regimes, typical * is_present)

    has_disturbed_member = (of_case[:, is_disturbed] > 0).any(axis=1)
    return case._replace(totals=_padded_totals(of_drift, of_case[~has_disturbed_member]))


def can_hold_totals(run: Run, case: Case) -> bool:
    """Tell whether the case has a resident to hold each conserved total that u0 has.

    A total that only the drift conserves does not count if noise can take all of it to 0.
    """
    run = run.with_changes(case.changes)
    can_vanish = run.structure.any_per_state(
        np.logical_and(profile.disturbs, profile.empties)
        for _, profile in run.structure.profiles(run.values)
    )
    weights, _ = case.totals
    is_member = weights > 0
    is_positive_at_start = weights @ np.array(run.u0, float) > 0
    must_remain = is_positive_at_start & is_member[:, ~can_vanish].any(axis=1)
    has_resident = is_member[:, case.is_resident].any(axis=1)
    return bool(np.all(has_resident | ~must_remain))
