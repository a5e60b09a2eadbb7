"""Tell from the equations whether noise can push a species down to any low density, given time.

A population that cannot recover from low numbers may hold for ages. But if noise can take it that
low at all, then in the end it will. There are three ways down.

- Brownian noise can take it wherever a control in the place of the noise could, which is anywhere
  that the noise is not 0. This is the support theorem (Stroock and Varadhan, 1972, "On the support
  of diffusion processes with applications to the strong maximum principle").
- A run of jumps can, if some jump lowers it at every density on the way.
- A long bad spell can, if at every density it declines in some regime, or at some extreme value of
  a fluctuating parameter.

We check each at many densities between the population's own and its floor, the very low density
at which it counts as lost. The way up to its ceiling is checked likewise, for a population that
would explode from there. Arrays of densities `u` have the shape (states, points).
"""

import enum

import numpy as np

from .._estimators.influence import upstream
from .._execution.run import Run
from .._terms.coloured_noise import ColouredNoise
from .._terms.columns import NearZero, entries_on_host
from .._terms.demographic import Demographic
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._terms.term import log_variance_on_host
from .._tracing import host_rates
from .._tracing.rates import Rates
from .hypotheses import Hypotheses

# The number of densities at which the noise is read: about a hundred to a factor e.
_POINTS = 2048
# The way down starts this far above the population in log density, so that it passes any zero of
# the noise at which the population has come to rest.
_HEADROOM = 0.05
# A refuge is sought up to this far above the population, in log density.
_REFUGE_RANGE = 12.0
# A Gaussian fluctuation is tried this many standard deviations from its mean. That is absurdly
# rare, but the question is only whether it can happen.
_EXTREME_DEVIATIONS = 30.0


class Reach(enum.Enum):
    """Whether noise can push a species as low, or as high, as one likes."""

    YES = enum.auto()
    NO = enum.auto()
    UNKNOWN = enum.auto()
    """Noise acts on it only indirectly, as through another species."""


def _evaluate(rates: Rates, u: np.ndarray, values: Values) -> np.ndarray:
    """Return the growth per head, the inflow and the noise factor, as (3, states, points)."""
    return host_rates.plain_rates(rates, u, 0.0, values, host_rates.derived_values(rates, values))


def _noise_strength(run: Run, values: Values, u: np.ndarray, state: int) -> np.ndarray:
    """Return the standard deviation that Brownian terms give one state's logarithm in unit time."""
    structure = run.structure
    _, _, factors = _evaluate(structure.rates, u, values)
    variance = log_variance_on_host(structure.terms, structure.rates, values, u, factors, state)

    # Outside the solver, that variance leaves out the noises that dominate near 0, such as √u dB.
    for noise in structure.forcing(GeneralTerms).noises:
        if noise.near_zero[state] in (NearZero.ROOT, NearZero.OPEN):
            variance += (entries_on_host(noise.rates, values, u)[state] / u[state]) ** 2
    demographic = structure.forcing(Demographic)
    if demographic.present:
        # Only where this noise is 0 matters, so we take the variance 1 / u wherever it is on.
        has_noise = np.asarray(demographic.profile(values, structure.rates).empties)[state]
        variance += np.where(has_noise, 1 / u[state], 0)
    return np.nan_to_num(np.sqrt(variance))


def _never_vanishes(strength: np.ndarray) -> bool:
    """Tell whether a sampled function stays above 0: each sample exceeds the steps beside it."""
    steps = abs(np.diff(strength))
    return bool(np.all((strength[:-1] > steps) & (strength[1:] > steps)))


def _can_jump_down(run: Run, values: Values, u: np.ndarray, state: int) -> bool:
    """Tell whether some kind of jump lowers the state at every one of these densities."""
    processes = run.structure.jump_processes
    return any(process.can_lower(values, u, state) for process in processes)


def _environments(run: Run) -> list[Values]:
    """Return the sets of parameters that chance can hold for any length of time.

    They are the regimes, and in each of them the two extremes of each fluctuating parameter.
    """
    regimes = run.structure.variants(run.values)
    environments = list(regimes)
    for values in regimes:
        for process in run.structure.forcing(ColouredNoise).processes:
            name = process.name
            # The stationary standard deviation of an Ornstein–Uhlenbeck process.
            deviation = values[f"{name}_volatility"] / np.sqrt(2 * values[f"{name}_speed"])
            for shift in (_EXTREME_DEVIATIONS * deviation, -_EXTREME_DEVIATIONS * deviation):
                extreme = values[name] * np.exp(shift) if process.log else values[name] + shift
                environments.append({**values, name: extreme})
    return environments


def _has_seasons_or_impulses(run: Run) -> bool:
    return bool(run.structure.rates.reads_time or run.structure.declared("events"))


def _long_spell_moves_it(run: Run, u: np.ndarray, is_stage: np.ndarray, direction: int) -> bool:
    """Tell whether at each of these densities some environment makes a species fall, or rise.

    `direction` is -1 for a fall, and +1 for a rise.
    """
    environments = _environments(run)
    # Seasons and impulses go on in any environment, and may undo what its rates do.
    if len(environments) == 1 or _has_seasons_or_impulses(run):
        return False

    # Other species may fall meanwhile, and stop acting on it. So it has to move without them too.
    alone = np.where(is_stage[:, None], u, 0)
    u = np.hstack([u, alone])
    moves = np.zeros(u.shape[1], bool)
    for values in environments:
        growth, inflow, _ = _evaluate(run.structure.rates, u, values)
        moves |= direction * (u * growth + inflow)[is_stage].sum(axis=0) > 0
    return bool(moves.all())


def _has_refuge_above(hypotheses: Hypotheses, logs: np.ndarray, species: int) -> bool:
    """Tell whether the noise vanishes at a higher density, from which no drift leads down.

    An allele whose frequency reaches 1 is safe there, however near to 0 it has been.
    """
    run = hypotheses.run
    log_total = hypotheses.groups.totals(logs)[0, species]
    log_totals = np.linspace(log_total, log_total + _REFUGE_RANGE, _POINTS)
    way_up = hypotheses.along_totals(logs, species, log_totals)
    first_regime = run.structure.variants(run.values)[0]
    for state in hypotheses.groups.states[species]:
        strength = _noise_strength(run, first_regime, np.exp(way_up).T, state)
        may_vanish = strength[:-1] <= abs(np.diff(strength))
        if strength.any() and may_vanish.any():
            # The zero lies between one point before the first that is flagged, and two after it.
            first = int(may_vanish.argmax())
            around_zero = way_up[max(first - 1, 0) : first + 3]
            if not np.all(hypotheses.growth_per_head(around_zero)[..., species] < 0):
                return True
    return False


def _has_indirect_noise(run: Run, is_stage: np.ndarray) -> bool:
    """Tell whether noise reaches a species by some way that may or may not take it far."""
    structure = run.structure
    affects_it = upstream(structure, is_stage)
    # The regimes have been tried one by one, which is conclusive for one state that is on its own.
    regimes_were_tried = affects_it.sum() == 1 and not _has_seasons_or_impulses(run)
    for forcing, profile in structure.profiles(run.values):
        traits = forcing.traits
        acts_upstream = np.any(np.logical_and(profile.disturbs, affects_it))
        # Noise on a parameter, or a general noise term, may act on any state.
        may_act_anywhere = traits.varies or traits.columns
        if traits.random and (acts_upstream or may_act_anywhere):
            return True
        if traits.switches and not regimes_were_tried:
            return True
    return False


def noise_reach(hypotheses: Hypotheses, logs: np.ndarray, species: int) -> Reach:
    """Tell whether noise can push a species from where it is down to its floor.

    Args:
        hypotheses: The model at one set of parameters.
        logs: The log densities at which the community holds, (1, states).
        species: The index of the species.
    """
    run = hypotheses.run
    is_stage = hypotheses.groups.mask([species])
    top = hypotheses.groups.totals(logs)[0, species] + _HEADROOM
    log_totals = np.linspace(top, hypotheses.floor(species), _POINTS)
    u = np.exp(hypotheses.along_totals(logs, species, log_totals)).T

    # The species can be taken down if each of its stages can, in one regime or another.
    can_be_pushed = np.zeros(len(is_stage), bool)
    noise_ends_on_the_way = False
    with np.errstate(all="ignore"):
        for values in run.structure.variants(run.values):
            for state in np.flatnonzero(is_stage).tolist():
                strength = _noise_strength(run, values, u, state)
                diffuses = _never_vanishes(strength)
                can_be_pushed[state] |= diffuses or _can_jump_down(run, values, u, state)
                noise_ends_on_the_way |= bool(strength.any()) and not diffuses
        if _has_refuge_above(hypotheses, logs, species):
            return Reach.NO
        if can_be_pushed[is_stage].all() or _long_spell_moves_it(run, u, is_stage, direction=-1):
            return Reach.YES

    if noise_ends_on_the_way or not _has_indirect_noise(run, is_stage):
        return Reach.NO
    return Reach.UNKNOWN


def noise_reach_upwards(hypotheses: Hypotheses, logs: np.ndarray, species: int) -> Reach:
    """Tell whether noise can push a species up to its ceiling. The arguments are as above."""
    run = hypotheses.run
    is_stage = hypotheses.groups.mask([species])
    bottom = hypotheses.groups.totals(logs)[0, species] - _HEADROOM
    log_totals = np.linspace(bottom, hypotheses.ceiling(species), _POINTS)
    u = np.exp(hypotheses.along_totals(logs, species, log_totals)).T

    noise_ends_on_the_way = False
    with np.errstate(all="ignore"):
        for values in run.structure.variants(run.values):
            for state in np.flatnonzero(is_stage).tolist():
                strength = _noise_strength(run, values, u, state)
                if _never_vanishes(strength):  # One stage is enough to raise the total.
                    return Reach.YES
                noise_ends_on_the_way |= bool(strength.any())
        if _long_spell_moves_it(run, u, is_stage, direction=1):
            return Reach.YES

    # Jumps count as indirect here, since we do not examine whether they can raise it.
    if noise_ends_on_the_way or not _has_indirect_noise(run, is_stage):
        return Reach.NO
    return Reach.UNKNOWN
