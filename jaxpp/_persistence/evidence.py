"""The sentences in which a verdict or an invasion graph gives its reasons.

A reason is printed after a species' name and a colon, so it starts in lower case, and "it" is that
species. Each ± is a 95% error with the biases in it, unless the sentence says otherwise.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from .._estimators.groups import Groups
from .._text import plus_minus
from .assembly import Assembly
from .coexistence import Community, Trap
from .estimate import Estimate
from .measured_rate import SURE_SIGN, MeasuredRate

NOISE_EMPTIES_IT = "its noise can take it to exactly 0, and nothing brings it back from there."


def species_in_words(groups: Groups, species: Iterable[int]) -> str:
    """Return such as "x", "x and y" or "x, y and z"."""
    *others, last = map(groups.label, sorted(species))
    return f"{', '.join(others)} and {last}" if others else last


def in_braces(groups: Groups, community: Community) -> str:
    """Return such as "{x, y}", as the rows of a printed invasion graph have it."""
    return "{" + ", ".join(map(groups.label, sorted(community))) + "}"


def residents_in_words(groups: Groups, residents: Community) -> str:
    """Name what an invader meets, in words that can follow "invade"."""
    if not residents:
        return "an empty habitat"
    if len(residents) == 1:
        return f"a population of {species_in_words(groups, residents)}"
    return f"the community of {species_in_words(groups, residents)}"


def cycle_in_words(groups: Groups, cycle: Trap) -> str:
    """Return such as "the cycle of invasions through {x}, {y}, {z}"."""
    communities = ", ".join(in_braces(groups, community) for community in cycle.communities)
    return f"the cycle of invasions through {communities}"


def rate_in_words(rate: Estimate) -> str:
    """Give a rate with its total 95% error. Rates by attractor have only a standard error."""
    if rate.attractors:
        rates = (plus_minus(attractor.value, attractor.se) for attractor in rate.attractors)
        return f"{' or '.join(rates)} (standard errors, without the bias of dt)"
    if np.isnan(rate.value):
        return "unknown"
    if np.isinf(rate.value):
        return f"{float(rate.value):+}"
    return plus_minus(rate.value, rate.error)


def _ratio_in_words(groups: Groups, tied: Community) -> str:
    names = species_in_words(groups, tied)
    return f"when {names} are rare together, their growth rates depend on their ratio"


def _remedy_for_unsure_sign(rate: MeasuredRate) -> str:
    """Name the setting that would lower the larger of a rate's two biases."""
    errors = rate.errors
    step_bias = np.nan_to_num(errors.step_bias)
    if step_bias > max(SURE_SIGN * errors.step_bias_se, errors.horizon_bias):
        return "a smaller dt"
    return "a larger t1"


def why_sign_is_unsure(
    assembly: Assembly, residents: Community, species: int, scope: Community
) -> str:
    """Say why it is not known whether a species can invade these residents, and what could help."""
    groups = assembly.model.groups
    tied = assembly.tied_by_ratio(residents, scope)
    if species in tied:
        return (
            f"{_ratio_in_words(groups, tied)}. So their invasion rates prove nothing, and the "
            "simulations did not show whether they recover together."
        )

    rate = assembly.rates[residents][species]
    assert rate is not None, "an infinite rate has a sure sign"
    subject = (
        f"the rate at which {groups.label(species)} invades {residents_in_words(groups, residents)}"
    )
    value = rate_in_words(rate.estimate())
    if rate.attractors:
        return f"{subject} is {value}, depending on the state in which the residents end."
    if np.isinf(rate.value):
        return f"{subject} is unknown, because its growth per head has no limit as it becomes rare."
    if np.isnan(rate.value):
        return f"{subject} is unknown, because some paths failed. Take a smaller dt."
    if not rate.pilots.is_stationary:
        return (
            f"{subject} is unknown, because the residents or their environment have not settled in "
            "the longest run that the budget allows. Raise t1 or budget."
        )
    return (
        f"{subject} is {value}, which is too near 0 to tell its sign. Unless the rate is exactly "
        f"0, {_remedy_for_unsure_sign(rate)} may decide it."
    )


def why_it_cannot_invade(
    assembly: Assembly, residents: Community, species: int, scope: Community
) -> str:
    """Say why a species that is rare among these residents does not recover."""
    model = assembly.model
    groups = model.groups
    if species in model.emptied_by_losses(scope):
        return "it cannot recover from low numbers, because its losses go on however few are left."
    tied = assembly.tied_by_ratio(residents, scope)
    if species in tied:
        return f"{_ratio_in_words(groups, tied)}, and from some ratios they all decline to 0."
    if assembly.rates[residents][species] is None:
        growing = species_in_words(groups, assembly.unbounded[residents])
        return f"it declines ever faster as {growing} grows without bound."

    rate = assembly.estimate(residents, species)
    if np.isinf(rate.value) and species in model.emptied_by_noise:
        return NOISE_EMPTIES_IT
    if np.isinf(rate.value):
        return (
            "it cannot recover from low numbers, because its death rate per head grows without "
            "limit as it becomes rare."
        )
    value = rate_in_words(rate)
    if not residents:
        return f"it cannot recover from low numbers, where its growth rate is {value}."
    habitat = residents_in_words(groups, residents)
    return f"it cannot invade {habitat}: its growth rate when rare is {value}."


def _end_in_words(groups: Groups, end: Trap) -> str:
    if end.is_cycle:
        return "in a cycle of invasions"
    if end.species:
        return f"with only {species_in_words(groups, end.species)} left"
    return "with no species left"


def chances_in_words(groups: Groups, visits: Sequence[tuple[Trap, int]], paths: int) -> str:
    """Say how the paths end. `visits` has each end that is reached, with its number of paths."""
    parts = [f"{count} end {_end_in_words(groups, end)}" for end, count in visits]
    on_their_way = paths - sum(count for _, count in visits)
    if on_their_way:
        parts.append(f"{on_their_way} have not yet reached a long-run state")
    return f"of {paths} paths from this start, {'; '.join(parts)}."
