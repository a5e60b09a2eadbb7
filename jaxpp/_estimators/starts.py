"""Where a long run's paths start, and which totals they must keep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from .._execution.adaptive import PATHS_PER_GROUP
from .._execution.fastest_rates import fastest_rates_at
from .._execution.run import Run
from .._model.model import Model, structure_of, values_of
from .._model.model import default_start as typed_start
from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._tracing import host_rates
from .._tracing.conservation import conserved_totals, ever_present
from .._tracing.scales import natural_scales
from .cases import Case

NEAR = PATHS_PER_GROUP // 2
"""A pilot's first paths start beside u0. The others start far from it."""
# In e-folds beyond both u0 and the model's own scale:
_LOST, _ESCAPED = 12.0, 20.7
_LOWEST_START, _HIGHEST_START = 6.0, 3.0
LOWEST_START_ABOVE_FLOOR = _LOST - _LOWEST_START
"""The e-folds between a state's floor and the lowest density from which a pilot starts."""
# The log densities, about a first guess at a scale, among which a change of sign is sought.
_SEARCH = np.linspace(-150, 150, 601)
# A guess that is within so many e-folds of such a density is kept.
_NEAR_ENOUGH = 7.0
_STEEPEST = 2.0  # e-folds in one step, at a far start
# The step suits the jumps at typical densities. A far start may have so many times as many.
_MOST_EXTRA_JUMPS = 64


def own_scales(structure: ModelStructure, values: Values, around: Any = 1.0) -> np.ndarray:
    """A typical density for each state: the one at which the terms of the rates balance.

    Under a logarithm or a small power, as in (x / K)^0.02, terms are alike in size over dozens of
    e-folds, and so tell little. A density at which the state's drift changes sign tells more.
    """
    values = structure.variants(values)[0]
    rates = structure.mean_rates
    scales = natural_scales(rates, values, around)
    if not rates.has_free_powers:
        return scales

    derived = host_rates.derived_values(rates, values)
    for state in range(len(scales)):
        u = scales[:, None] * np.ones(len(_SEARCH))
        with np.errstate(all="ignore"):
            u[state] *= np.exp(_SEARCH)
            growth, inflow, _ = host_rates.plain_rates(rates, u, 0.0, values, derived)[:, state]
            signs = np.sign(growth + inflow / u[state])
        crossings = _SEARCH[1:][signs[:-1] * signs[1:] < 0]
        if len(crossings) and abs(crossings).min() > _NEAR_ENOUGH:
            scales[state] *= np.exp(crossings[abs(crossings).argmin()])
    return scales


def default_start(model: Model, u0: Any, natural: bool = False) -> Any:
    """The start to use: u0, that of the typed equations, or ones.

    If `natural`, the model's own scales take the place of ones where those would not do.
    """
    structure, values = structure_of(model), values_of(model)
    if u0 is not None or (u0 := typed_start(model)) is not None:
        return u0
    if natural and not is_traced(values) and not any(map(np.ndim, values.values())):
        scales = own_scales(structure, values)
        # From a start far under its scale, noise that does not vanish at 0 may take a state there.
        if np.any(abs(np.log10(scales)) > 2) or structure.declared("crossings"):
            return scales
    return np.ones(len(structure.states))


def _far_offsets(run: Run, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A Latin hypercube of log densities from `low` to `high`, less the `start`.

    A row is drawn in towards the start until the run's step can follow the rates there.
    """
    count, random = PATHS_PER_GROUP - NEAR, np.random.default_rng(0)
    places = random.permuted(np.tile(np.linspace(0, 1, count), (len(start), 1)), axis=1).T
    offsets = low + places * (high - low) - start
    shares = np.array([1, 0.8, 0.6, 0.4, 0.2, 0])[:, None, None]
    tried = np.where(offsets > 0, shares * offsets, offsets)
    u = np.exp(start + tried).reshape(-1, len(start)).T
    speeds = fastest_rates_at(run, u, np.zeros(u.shape[1]), np.zeros(len(start), bool))[1]
    follows = speeds.reshape(len(shares), count) * float(run.time_grid.h) <= _STEEPEST
    if run.structure.forcing(GeneralTerms).varying:
        usual = run.structure.event_rates(run.values, np.exp(high - _HIGHEST_START)).max()
        jumps = np.array(
            [run.structure.event_rates(run.values, densities).max() for densities in u.T]
        )
        follows &= jumps.reshape(follows.shape) <= _MOST_EXTRA_JUMPS * usual
    follows[-1] = True
    return tried[follows.argmax(axis=0), np.arange(count)]


def whole_community(run: Run) -> Case:
    """The case in which every state is resident. No limit in it depends on the units."""
    structure = run.structure
    xp: Any = jnp if is_traced(run.u0) else np
    u0 = xp.stack(jax.lax.stop_gradient(run.u0) if xp is jnp else run.u0)
    u0 = xp.where(u0 > 0, u0, xp.where(u0.max() > 0, u0.max(), 1))
    start, offsets = xp.log(u0), np.zeros((PATHS_PER_GROUP, len(u0)))
    if run.plan.checked:
        own = np.log(own_scales(structure, run.values, u0))
        low, high = np.fmin(start, own), np.fmax(start, own)
        offsets[NEAR:] = _far_offsets(run, start, low - _LOWEST_START, high + _HIGHEST_START)
    else:  # the model's own scale is not known under a trace
        low, high = start, start + 40
    everyone, totals = np.ones(len(u0), bool), np.zeros((2, 0, len(u0)))
    return Case(everyone, ~everyone, start, low - _LOST, high + _ESCAPED, offsets, totals, {})


def with_plausible_numbers(values: dict[str, Any], seed: int = 0) -> dict[str, float]:
    """The same numbers, with a random one in the place of each that is traced."""
    random = np.random.default_rng(seed)
    return {name: random.uniform(0.3, 0.9) if is_traced(x) else x for name, x in values.items()}


def with_conserved_totals(run: Run, case: Case) -> Case:
    """The case with the totals that its equations conserve."""
    run = run.with_changes(case.changes)
    structure, states = run.structure, range(len(case.is_resident))
    if not structure.rates.is_concrete:
        return case
    with jax.ensure_compile_time_eval():
        values = with_plausible_numbers(run.values)
        variants, profiles = structure.variants(values), structure.profiles(values)
        moved = structure.any_per_state(found.disturbs for _, found in profiles)
        stocked = structure.any_per_state(
            found.disturbs for x, found in profiles if x.traits.events
        )
        # Noise on every state leaves no total; but a traced strength may turn out to be 0.
        if moved.all() and structure.rates.has_proportional_noise and not is_traced(run.values):
            return case._replace(totals=np.zeros((2, 0, len(states))))
        typical = np.ones(len(states)) if is_traced(case.scale) else np.exp(case.scale)
        whole = conserved_totals(structure.functions, variants, typical)
        given = np.array([is_traced(x) or x > 0 for x in run.u0]) | whole.any(axis=0)
        present = (
            ever_present(structure.functions, variants, (case.is_resident & given) | stocked)
            & ~case.is_invader
        )
        own = conserved_totals(structure.functions, variants, typical * present)
    constant = own[~(own[:, moved] > 0).any(axis=1)]
    # Few sizes, since each has a compiled program of its own.
    count = max(len(whole), len(constant))
    totals = np.zeros((2, count and max(2, 1 << (count - 1).bit_length()), len(states)))
    totals[0, : len(whole)], totals[1, : len(constant)] = whole, constant
    return case._replace(totals=totals)


def can_hold_totals(run: Run, case: Case) -> bool:
    """Whether each conserved total that u0 has is shared by one of the case's residents.

    A total that only the drift conserves does not count if noise can take all of it to 0.
    """
    run = run.with_changes(case.changes)
    profiles = [profile for _, profile in run.structure.profiles(run.values)]
    can_vanish = run.structure.any_per_state(
        np.logical_and(x.disturbs, x.empties) for x in profiles
    )

    weights = case.totals[0]
    members = weights > 0
    must_remain = (weights @ np.array(run.u0, float) > 0) & members[:, ~can_vanish].any(axis=1)
    return bool(np.all(members[:, case.is_resident].any(axis=1) | ~must_remain))
