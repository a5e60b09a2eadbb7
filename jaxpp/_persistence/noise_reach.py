"""Whether noise can push a species down to any low density, given enough time.

A population that cannot recover from low numbers may hold for ages. If noise can take it there at
all, it will in the end. By the support theorem of Stroock and Varadhan, Brownian noise can take it
wherever a control in the place of the noise could, which is anywhere that the noise is not 0.
"""

import enum

import numpy as np

from .._estimators.influence import upstream
from .._execution.run import Run
from .._terms.coloured_noise import ColouredNoise
from .._terms.columns import NearZero
from .._terms.demographic import Demographic
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._terms.proportional_jumps import ProportionalJumps
from .._terms.term import Substep
from .._tracing import host_rates
from .._tracing.rates import Rates
from .hypotheses import Hypotheses

# The densities on the way down at which the noise is read, about a hundred to an e-fold.
_RUNGS = 2048
# The way down starts this many e-folds above the population, so as to meet a zero of the noise at
# which the population has come to rest.
_HEADROOM = 0.05
# A density at which the noise vanishes is sought up to this many e-folds above the population.
_REFUGE_RANGE = 12.0
# A Gaussian fluctuation is tried this many standard deviations from its mean. It does get there.
_EXTREME = 30.0


class Reach(enum.Enum):
    """Whether noise can push a species as low as one likes."""

    YES = enum.auto()
    NO = enum.auto()
    UNKNOWN = enum.auto()
    """Noise acts on it only indirectly, as through another species."""


def _column_entries(column: Rates, u: np.ndarray, values: Values) -> np.ndarray:
    """What a general noise or jump adds to each state, (states, rungs)."""
    lines = np.ones((len(column.states) - len(u), u.shape[1]))
    derived = host_rates.derived_values(column, values)
    return host_rates.plain_rates(column, np.vstack([u, lines]), 0.0, values, derived)[1, : len(u)]


def _noise_strength(run: Run, values: Values, u: np.ndarray, state: int) -> np.ndarray:
    """The standard deviation that Brownian terms give ln u in unit time, at each column of u."""
    structure = run.structure
    derived = host_rates.derived_values(structure.rates, values)
    factors = host_rates.plain_rates(structure.rates, u, 0.0, values, derived)[2]
    step = Substep(run.time_grid.h, values, "", structure.rates, lambda i: (factors[i], 0), u=u)  # type: ignore[arg-type,return-value]
    variance = np.zeros(u.shape[1]) + sum(
        term.variance(step, {state: 1}) for term in structure.terms
    )

    # On the host, `variance` leaves out the terms that are loud only near 0.
    for column in structure.forcing(GeneralTerms).noises:
        if column.near_zero[state] in (NearZero.ROOT, NearZero.OPEN):
            variance += (_column_entries(column.rates, u, values)[state] / u[state]) ** 2
    demographic = structure.forcing(Demographic)
    if demographic.present:
        variance += (
            np.asarray(demographic.profile(values, structure.rates).empties)[state] / u[state]
        )
    return np.nan_to_num(np.sqrt(variance))


def _never_vanishes(strength: np.ndarray) -> bool:
    """Whether a function has no zero between its samples: each is larger than its steps."""
    steps = abs(np.diff(strength))
    return bool(np.all((strength[:-1] > steps) & (strength[1:] > steps)))


def _can_jump_down(run: Run, values: Values, u: np.ndarray, state: int) -> bool:
    """Whether some jump lowers the state at every column of u. A run of them then takes it down."""
    structure = run.structure
    proportional = structure.forcing(ProportionalJumps)
    if proportional.traits.active:
        kinds = proportional.generator_part(values, structure.states).jumps
        if any(rate > 0 and log_change[state] < 0 for rate, log_change in kinds):
            return True

    general = structure.forcing(GeneralTerms)
    marks = {mark.name for mark in general.marks}
    for clock, size in zip(general.clocks, general.sizes, strict=True):
        # The sign of a jump with a random mark is not known from the one mark that the host has.
        has_fixed_size = not marks & size.rates.used_parameters
        # A clock whose rate is a function has no parameter, and the size 0 where that rate is 0.
        ticks = not clock.rate or values[clock.rate] > 0
        if ticks and has_fixed_size and np.all(_column_entries(size.rates, u, values)[state] < 0):
            return True
    return False


def _environments(run: Run) -> list[Values]:
    """The parameters that chance can hold for as long as it likes: regimes, and extreme weather."""
    regimes = run.structure.variants(run.values)
    environments = list(regimes)
    for values in regimes:
        for process in run.structure.forcing(ColouredNoise).processes:
            name = process.name
            deviation = values[f"{name}_volatility"] / np.sqrt(2 * values[f"{name}_speed"])
            for z in (_EXTREME * deviation, -_EXTREME * deviation):
                extreme = values[name] * np.exp(z) if process.log else values[name] + z
                environments.append({**values, name: extreme})
    return environments


def _bad_spell_takes_it_down(run: Run, u: np.ndarray, members: np.ndarray) -> bool:
    """Whether at every column of u there is an environment in which the species declines."""
    structure = run.structure
    environments = _environments(run)
    # Seasons and impulses go on in any environment, and may undo what its rates do.
    if len(environments) == 1 or structure.rates.reads_time or structure.declared("events"):
        return False

    # Other species may fall with it, and stop harming it, so it has to decline without them too.
    u = np.hstack([u, u * members[:, None]])
    declines = np.zeros(u.shape[1], bool)
    for values in environments:
        derived = host_rates.derived_values(structure.rates, values)
        growth, inflow, _ = host_rates.plain_rates(structure.rates, u, 0.0, values, derived)
        declines |= (u * growth + inflow)[members].sum(axis=0) < 0
    return bool(declines.all())


def _has_refuge_above(model: Hypotheses, logs: np.ndarray, species: int) -> bool:
    """Whether the noise vanishes at some higher density from which the drift does not lead down.

    A frequency that reaches 1 is safe there, however near to 0 it has been.
    """
    level = model.groups.totals(logs)[0, species]
    totals = np.linspace(level, level + _REFUGE_RANGE, _RUNGS)
    rungs = model.moved(np.repeat(logs, _RUNGS, axis=0), species, totals)
    values = model.run.structure.variants(model.run.values)[0]
    for state in model.groups.states[species]:
        strength = _noise_strength(model.run, values, np.exp(rungs).T, state)
        vanishes = strength[:-1] <= abs(np.diff(strength))
        if strength.any() and vanishes.any():
            # The zero lies within a rung or two of the first that is flagged.
            zero = int(vanishes.argmax())
            nearby = rungs[max(zero - 1, 0) : zero + 3]
            if not np.all(model.per_head(nearby)[..., species] < 0):
                return True
    return False


def _has_indirect_noise(run: Run, members: np.ndarray) -> bool:
    """Whether noise reaches the species by some way that may or may not take it far."""
    structure = run.structure
    sources = upstream(structure, members)
    for forcing, profile in structure.profiles(run.values):
        traits = forcing.traits
        acts_upstream = np.any(np.logical_and(profile.disturbs, sources))
        if traits.random and (acts_upstream or traits.varies or traits.columns):
            return True
        # Regimes have been tried one by one, which settles it for a species that is on its own.
        is_alone = (
            not (structure.rates.reads_time or structure.declared("events")) and sources.sum() == 1
        )
        if traits.switches and not is_alone:
            return True
    return False


def noise_reach(model: Hypotheses, logs: np.ndarray, species: int) -> Reach:
    """Tell whether noise can push a species from where it is down to its floor.

    Args:
        model: the model at one set of parameters.
        logs: the log densities at which the community holds, (1, states).
        species: the place of the species.
    """
    run = model.run
    members = model.groups.mask([species])
    top = model.groups.totals(logs)[0, species] + _HEADROOM
    totals = np.linspace(top, model.floor(species), _RUNGS)
    u = np.exp(model.moved(np.repeat(logs, _RUNGS, axis=0), species, totals)).T

    pushed = np.zeros(len(members), bool)
    has_barrier = False
    with np.errstate(all="ignore"):
        for values in run.structure.variants(run.values):
            for state in np.flatnonzero(members).tolist():
                strength = _noise_strength(run, values, u, state)
                diffuses = _never_vanishes(strength)
                pushed[state] |= diffuses or _can_jump_down(run, values, u, state)
                has_barrier |= bool(strength.any()) and not diffuses
        if _has_refuge_above(model, logs, species):
            return Reach.NO
        if pushed[members].all() or _bad_spell_takes_it_down(run, u, members):
            return Reach.YES

    if has_barrier or not _has_indirect_noise(run, members):
        return Reach.NO
    return Reach.UNKNOWN
