"""The sentences in which a verdict or an invasion graph gives its reasons."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._text import plus_minus
from .assembly import Assembly
from .coexistence import Community, Trap
from .estimate import Estimate

NOISE_EMPTIES_IT = "its noise can take it to 0, from where nothing brings it back."


def listed(assembly: Assembly, species: Iterable[int]) -> str:
    """Such as "x", "x and y" or "x, y and z"."""
    *others, last = map(assembly.goal.groups.label, sorted(species))
    return f"{', '.join(others)} and {last}" if others else last


def named(assembly: Assembly, community: Iterable[int]) -> str:
    """Such as "{x, y}", as the rows of an invasion graph have it."""
    return "{" + ", ".join(map(assembly.goal.groups.label, sorted(community))) + "}"


def habitat(assembly: Assembly, residents: Community) -> str:
    """What an invader meets, in words that can follow "invade"."""
    if not residents:
        return "an empty habitat"
    if len(residents) == 1:
        return f"a population of {listed(assembly, residents)}"
    return f"the community of {listed(assembly, residents)}"


def cycle_in_words(assembly: Assembly, cycle: Trap) -> str:
    communities = ", ".join(named(assembly, community) for community in cycle.communities)
    return f"the cycle of invasions through {communities}"


def rate_in_words(rate: Estimate) -> str:
    """The rate with its total 95% error. Rates by attractor have only a standard error."""
    if rate.attractors:
        each = " or ".join(plus_minus(x.value, x.se) for x in rate.attractors)
        return f"{each} (standard errors, without the bias of dt)"
    if not np.isfinite(rate.value):
        return "unknown" if np.isnan(rate.value) else f"{float(rate.value):+}"
    return plus_minus(rate.value, rate.error)


def invasion_estimate(assembly: Assembly, residents: Community, species: int) -> Estimate:
    """The public form of a species' invasion rate against these residents."""
    names = assembly.goal.groups.names[species]
    group = names if len(names) > 1 else ()
    reading = assembly.readings[residents][species]
    if reading is not None and not np.isinf(reading.value):
        return reading.estimate(group=group)
    low, high = assembly.bounds[residents][:, species]
    infinite = low if low == high else np.nan
    return Estimate(np.asarray(infinite), np.asarray(0.0), np.asarray(0), group=group)  # type: ignore[arg-type]


def _together(assembly: Assembly, tied: Community) -> str:
    return f"the rates of {listed(assembly, tied)} depend on their ratio when they are all rare"


def why_unsure(assembly: Assembly, residents: Community, species: int, scope: Community) -> str:
    """Which rate has no sure sign, and what could help."""
    if species in (tied := assembly.tied_by_ratio(residents, scope)):
        return (
            f"{_together(assembly, tied)}, so invasion rates prove nothing, and paths do not show "
            "whether they recover together."
        )

    reading = assembly.readings[residents][species]
    assert reading is not None, "an infinite rate has a sure sign"
    subject = (
        f"the rate at which {listed(assembly, [species])} invades {habitat(assembly, residents)}"
    )
    rate = rate_in_words(reading.estimate())
    if reading.attractors:
        return f"{subject} is {rate}, depending on the state in which the residents end."
    if np.isinf(reading.value):
        return f"{subject} is unknown, as its rates per head reach no limit when it is rare."
    if np.isnan(reading.value):
        return f"{subject} is unknown, as paths failed. Take a smaller dt."
    if not reading.settled.is_stationary:
        return (
            f"{subject} is unknown, as the residents or their environment have not settled in the "
            "longest run that could be afforded. Raise t1 or budget."
        )
    step_matters = np.nan_to_num(reading.step) > max(3 * reading.step_se, reading.horizon)
    remedy = "A smaller dt" if step_matters else "A larger t1"
    return f"{subject} is {rate}, too near 0. {remedy} may tell, unless it is 0."


def why_it_cannot_invade(
    assembly: Assembly, residents: Community, species: int, scope: Community
) -> str:
    """Why a species that is rare among these residents does not recover."""
    if species in assembly.emptied(scope):
        return "it cannot recover from low numbers, because its losses go on however few are left."
    if species in (tied := assembly.tied_by_ratio(residents, scope)):
        return (
            f"{_together(assembly, tied)}, and there are ratios from which they decline to 0 "
            "together."
        )
    if assembly.readings[residents][species] is None:
        growing = listed(assembly, assembly.unbounded[residents])
        return f"it declines ever faster as {growing} grows without bound."

    rate = invasion_estimate(assembly, residents, species)
    if np.isinf(rate.value) and species in assembly.fragile:
        return NOISE_EMPTIES_IT
    if np.isinf(rate.value):
        return "it cannot recover from low numbers, because its loss per head there has no bound."
    if not residents:
        return (
            f"it cannot recover from low numbers, where its growth rate is {rate_in_words(rate)}."
        )
    return (
        f"it cannot invade {habitat(assembly, residents)}: its growth rate when rare is "
        f"{rate_in_words(rate)}."
    )


def chances_in_words(assembly: Assembly, ends: Sequence[Trap], reached: np.ndarray) -> str:
    """How often each end is reached, from the place of each path's end, or -1 if it has none."""
    paths = len(reached)
    counts = np.bincount(reached[reached >= 0], minlength=len(ends))
    parts = []
    for place in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        end = ends[place]
        if end.is_cycle:
            ending = "in a cycle of invasions"
        elif end.species:
            ending = f"with only {listed(assembly, end.species)} left"
        else:
            ending = "with none left"
        parts.append(f"{counts[place]} end {ending}")
    if on_their_way := paths - counts.sum():
        parts.append(f"{on_their_way} are still on their way")
    return f"of {paths} paths from this start, {'; '.join(parts)}."
