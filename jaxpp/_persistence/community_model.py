"""What a model's equations say of its species, before any path is simulated.

A species is given by its index in the model's `Groups`, and may have several states, or stages. A
community is a set of such indices.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._estimators.cases import Case
from .._estimators.goal import Goal
from .._estimators.groups import Groups
from .._estimators.influence import upstream
from .._estimators.starts import can_hold_totals, with_conserved_totals
from .._estimators.step_choice import StepChoice
from .._execution.run import Run
from .._terms.general import GeneralTerms
from .coexistence import NOBODY, Community
from .hypotheses import Hypotheses

MOST_SPECIES = 8
"""Up to this many species every set of them is examined, which makes at most 256 sets."""


def members_of(mask: np.ndarray) -> Community:
    """Return the set of the species whose entries in a (species,) mask are True."""
    return frozenset(np.flatnonzero(mask).tolist())


def species_at_start(run: Run, groups: Groups) -> Community:
    """Return the species that have a positive density in u0."""
    return members_of(groups.any(np.array(run.u0) > 0))


def typical_starts(run: Run, groups: Groups, whole: Case) -> dict[str, np.float64]:
    """Return the changes to a run that start each species which u0 lacks at a typical density."""
    lacking = np.flatnonzero(~groups.mask(species_at_start(run, groups)))
    names = run.structure.states
    return {f"u0_{names[state]}": np.exp(whole.scale[state]) for state in lacking}


@dataclass
class CommunityModel:
    """A model at one set of parameters, seen as species that can be put in or left out.

    Attributes:
        goal: The study's settings: what it may spend, and how sure a sign has to be.
        whole: The case in which every species is resident. It holds the parameters, and each
            state's typical density.
    """

    goal: Goal
    whole: Case
    _ratio_dependence: dict[Community, np.ndarray] = field(default_factory=dict)

    @property
    def groups(self) -> Groups:
        return self.goal.groups

    @property
    def everyone(self) -> Community:
        return frozenset(range(len(self.groups)))

    @property
    def is_exhaustive(self) -> bool:
        """Whether the species are few enough for every set of them to be examined."""
        return len(self.everyone) <= MOST_SPECIES

    @cached_property
    def run(self) -> Run:
        """The study's run, at these parameters."""
        return self.goal.run.with_changes(self.whole.changes)

    @cached_property
    def hypotheses(self) -> Hypotheses:
        """The checks that read the rate functions at extreme densities."""
        goal = self.goal
        # Rates that depend on time with no known period are averaged over the first run.
        period = StepChoice(goal, self.whole).timescales.period or goal.times.h * goal.times.steps
        return Hypotheses(self.run, self.groups, self.whole, goal.fastest_rate, period)

    def _species_with(self, states: np.ndarray) -> Community:
        """Return the species that have one of the states in this (states,) mask."""
        return members_of(self.groups.any(np.asarray(states)))

    @cached_property
    def _has_additive_noise(self) -> np.ndarray:
        """For each state, whether its noise goes on when all densities are 0."""
        structure = self.run.structure
        return structure.any_per_state([structure.forcing(GeneralTerms).additive()])

    @cached_property
    def can_pass_zero(self) -> Community:
        """The species with additive noise and no inflow, of which "persists" cannot be said."""
        with_inflow = self._species_with(np.array(self.run.structure.rates.has_inflow))
        return self._species_with(self._has_additive_noise) - with_inflow

    @cached_property
    def emptied_by_noise(self) -> Community:
        """The species with a state that noise can take to exactly 0, as demographic noise can."""
        return self._species_with(self.run.structure.emptied_by_noise(self.run.values))

    def emptied_by_losses(self, scope: Community) -> Community:
        """Return the species whose losses go on however few are left, as under a fixed quota.

        Once rare, they reach exactly 0 in a finite time. All the species of `scope` are present.
        """
        candidates = (
            self._species_with(np.array(self.run.structure.rates.losses_reach_zero)) & scope
        )
        logs = self.hypotheses.typical_logs(scope)
        return frozenset(
            species for species in candidates if self.hypotheses.is_emptied(logs, species)
        )

    @cached_property
    def with_allee_threshold(self) -> Community:
        """The species that on their own decline when they are rare, but grow when they are not."""
        return frozenset(filter(self.hypotheses.has_allee_threshold, self.everyone))

    def ratio_dependence(self, residents: Community) -> np.ndarray:
        """Return `Hypotheses.ratio_dependence`, which is worked out once for each community."""
        if residents not in self._ratio_dependence:
            self._ratio_dependence[residents] = self.hypotheses.ratio_dependence(residents)
        return self._ratio_dependence[residents]

    @cached_property
    def _in_a_conserved_total(self) -> Community:
        """The species that are part of a total which the equations conserve, such as S + I + R."""
        of_whole_model, _ = with_conserved_totals(self.goal.run, self.whole).totals
        return self._species_with(of_whole_model.any(axis=0))

    def with_influences(self, species: Community) -> Community:
        """Return these species, and all that can affect them, directly or through others.

        A conserved total cannot be left out of a community, so its species are always included.
        """
        included = species | self._in_a_conserved_total
        while True:
            wider = self._species_with(upstream(self.run.structure, self.groups.mask(included)))
            if wider == included:
                return included
            included = wider

    def case(self, residents: Community, invaders: Community = NOBODY) -> Case:
        """Return the case with these residents and these rare invaders. The rest are absent."""
        is_invader = self.groups.mask(invaders)
        # A state with additive noise is never absent, since the noise would take it from 0 to
        # below.
        is_resident = self.groups.mask(residents) | (self._has_additive_noise & ~is_invader)
        return self.whole._replace(is_resident=is_resident, is_invader=is_invader)

    def case_with_totals(self, residents: Community, invaders: Community = NOBODY) -> Case:
        """Return that case, with the totals that its equations conserve."""
        return with_conserved_totals(self.goal.run, self.case(residents, invaders))

    def is_possible(self, community: Community) -> bool:
        """Tell whether it can hold the conserved totals: a closed population cannot be empty."""
        return can_hold_totals(self.goal.run, self.case_with_totals(community))
