"""How one path begins: its densities at time 0, its earlier history, and its terms' memories."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._random.keys import substream
from .._terms.delays import Delays
from .._terms.term import Memory, PathStart
from .._tracing import wide
from .._tracing.wide import Wide
from .arithmetic import State
from .conserved_totals import with_conserved_totals
from .setup import Setup

# Stored results are run again from their seeds, so the number of this stream must never change.
_PERTURBATION_STREAM = 2**29 + 1
# The largest perturbation of a log density: far above rounding, too small to change the attractor.
_LARGEST_PERTURBATION = 1e-3
# An offset can move a start far from its conserved totals, and fitting may converge slowly.
_FITTING_ROUNDS = 64
# A stage counts as swamped if one step's inflow exceeds it by this power of two.
_SWAMPING_BITS = 30
# A seed lies this many bits below the last bit of the inflow that will be added to it.
_SEED_BITS_BELOW_PRECISION = 8


def starting_densities(setup: Setup, key: Array, index: Array) -> State:
    """Return the densities at time 0 of the path with this key and this number.

    In an ordinary run all paths start alike. A study of the long run spreads them over several
    starts, and perturbs each a little, so that none rests on an unstable equilibrium.
    """
    start = setup.problem.start
    if start.log_offsets is None:
        return setup.initial_state
    log_offsets = start.log_offsets[index % len(start.log_offsets)]
    perturbations = jax.random.uniform(
        substream(key, jnp.int32(0), _PERTURBATION_STREAM),
        log_offsets.shape,
        minval=-_LARGEST_PERTURBATION,
        maxval=_LARGEST_PERTURBATION,
    )

    # An offset may be too large for a float's exponential, but a perturbation is a plain factor.
    offsets = setup.columns.of(list(log_offsets))
    factors = setup.columns.of(list(jnp.exp(perturbations * start.stationary)))
    state = [
        wide.multiply(density, wide.exp(offset)).scaled(factor).normalised()
        for density, offset, factor in zip(setup.initial_state, offsets, factors, strict=True)
    ]
    return with_conserved_totals(setup, state, _FITTING_ROUNDS)


def with_seeded_stages(setup: Setup, state: State) -> State:
    """Make a starting state fit for fixed exponents, if the run uses them.

    A stage that is empty, or nearly so, has no exponent that suits the inflow which is about to
    fill it. It therefore takes the exponent of one step's inflow. It also gets a seed, too small to
    show in a float, so that it does not count as absent.
    """
    stages = sum(setup.rates.has_inflow)
    if setup.has_free_exponents or not stages:
        return state
    p = setup.parameters.first
    arithmetic = setup.free_arithmetic(state, p)
    precision_bits = jnp.finfo(jnp.result_type(float)).nmant
    seed = 2.0 ** -(precision_bits + _SEED_BITS_BELOW_PRECISION)

    def seed_stages(state: list[Wide], _: None) -> tuple[list[Wide], None]:
        _growth, inflows = arithmetic.wide_drift(state, jnp.zeros(()), p)
        seeded = list(state)
        for i, (density, inflow) in enumerate(zip(state, inflows, strict=True)):
            if not setup.rates.has_inflow[i]:
                continue
            exponent = inflow.exponent + wide.exponent_of(setup.time_grid.h)
            is_negligible = density.zero | (density.exponent < exponent - _SWAMPING_BITS)
            with_seed = Wide(density.at(exponent) + seed, exponent, False)
            seeded[i] = wide.where(~inflow.zero & is_negligible, with_seed, density)
        return seeded, None

    # A stage that has been seeded can feed the next, so a chain needs one pass for each stage.
    seeded_state, _ = lax.scan(seed_stages, list(state), length=stages)
    return seeded_state


def _history(setup: Setup, start: State, times: Array) -> State:
    """Return the densities at an array of times up to 0.

    A resident has the user's history, if one was given. Any other state has always been at `start`.
    """
    p = setup.parameters.first
    lags = [p[name] for name in setup.structure.declared("lags")]
    longest_lag = jnp.array([0.0, *lags]).max()
    user_history = setup.structure.forcing(Delays).earlier(times, longest_lag)

    history = list(start)
    for i, (is_resident, past) in enumerate(zip(setup.is_resident, user_history, strict=False)):
        history[i] = wide.where(is_resident, Wide.of(past), start[i])
    return jax.tree.map(lambda part: jnp.broadcast_to(part, times.shape), history)


def starting_memories(setup: Setup, key: Array, start: State) -> list[Memory]:
    """Return each term's first memory, such as a delay's past or the first regime."""
    path_start = PathStart(
        key=key,
        state=start,
        p=setup.parameters.first,
        h=setup.time_grid.h,
        rates=setup.rates,
        history_capacity=setup.plan.method.history_capacity,
        free=setup.is_resident,
        is_invader=setup.is_invader,
        stationary=setup.problem.start.stationary,
        history=partial(_history, setup, start),
        column=setup.evaluate_term_function,
    )
    return [term.start(path_start) for term in setup.terms]
