"""Check the hypotheses of coexistence theory on the model's rate functions, with no simulation.

An invasion rate decides a species' fate only if the populations are bounded, and if the growth
rates per head have a limit as species become rare (Hofbauer and Schreiber, 2022, "Permanence via
invasion graphs", arXiv 2204.03773). We check both by reading the rates at extreme densities.

Densities are given as natural logarithms, in arrays of shape (rows, states), with -inf for a state
that is absent. A species is an index, and its density is the total of its states. Its *floor* is
a log density far below its typical one, and its *ceiling* one far above.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._estimators.cases import Case
from .._estimators.drift import mean_drift
from .._estimators.groups import Groups
from .._estimators.influence import influence
from .._execution.run import Run

# This far under the floor, in log density, a rate per head stands for its limit at 0. A product of
# five such densities still fits in a float64.
_DEPTH_OF_ZERO = 100.0
# The log of the factor by which one rare species is made more or less common than another. At nine
# tenths of that depth, even a rate such as y / x^0.25 shows that it depends on their ratio.
_LOG_IMBALANCE = 90.0

# The next four are multiples of the model's fastest rate, so that they hold in any unit of time.
# Rates per head that differ by less than this count as equal.
_SAME_RATE = 1e-3
# A saturating predator makes prey do a little worse when they are rarer. We take only a difference
# of this size for an Allee effect.
_NOTABLE_DIFFERENCE = 0.02
# Noise and jumps change a growth rate by less than this.
_BEYOND_NOISE = 4.0
# A rate per head above this counts as infinite.
_INFINITE_RATE = 1e5

# The number of densities from floor to ceiling at which a rate is read: four or more to a factor e.
_DENSITIES = 256


@dataclass(frozen=True)
class Hypotheses:
    """The checks on one model at one set of parameters.

    Attributes:
        run: The model with those parameters.
        groups: Its species.
        case: Gives each state's typical density, its floor and its ceiling.
        fastest_rate: The model's fastest rate, against which other rates are small or large.
        period: The time over which rates that depend on t are averaged.
    """

    run: Run
    groups: Groups
    case: Case
    fastest_rate: float
    period: float

    # Making rows of densities.

    def floor(self, species: int) -> float:
        """Return the log total under which a species may be lost."""
        return float(self.groups.totals(self.case.floor)[species])

    def ceiling(self, species: int) -> float:
        """Return the log total above which a species may be growing without bound."""
        return float(self.groups.totals(self.case.ceiling)[species])

    def typical_logs(self, community: Iterable[int]) -> np.ndarray:
        """Return one row, with these species at their typical densities and the rest absent."""
        return np.where(self.groups.mask(community), self.case.scale, -np.inf)[None]

    def with_total(
        self, logs: np.ndarray, species: int, log_totals: float | np.ndarray
    ) -> np.ndarray:
        """Return the rows with one species moved to other totals, one for all rows or one for each.

        Its stages keep their proportions. Where it was absent, they get their typical proportions.
        """
        is_stage = self.groups.mask([species])
        is_absent = np.isneginf(logs[:, is_stage]).all(axis=1, keepdims=True)
        logs = np.where(is_stage & is_absent, self.case.scale, logs)
        shift = log_totals - self.groups.totals(logs)[:, species]
        return logs + np.where(is_stage, shift[:, None], 0)

    def along_totals(self, logs: np.ndarray, species: int, log_totals: np.ndarray) -> np.ndarray:
        """Return copies of one row, with the species at each of these totals in turn."""
        return self.with_total(np.repeat(logs, len(log_totals), axis=0), species, log_totals)

    # Reading the rates.

    def growth_per_head(self, logs: np.ndarray) -> np.ndarray:
        """Return each species' growth per head, (regimes, rows, species); NaN if it is absent."""
        drift = mean_drift(self.run, self.period, logs)
        with np.errstate(all="ignore"):
            by_species = [drift[..., list(stages)].sum(axis=-1) for stages in self.groups.states]
            return np.stack(by_species, axis=-1) / np.exp(self.groups.totals(logs))

    def _growth_near_zero(self, logs: np.ndarray, species: int) -> np.ndarray:
        """Return a species' growth per head when it is vanishingly rare, as (regimes, rows)."""
        rare = self.with_total(logs, species, self.floor(species) - _DEPTH_OF_ZERO)
        return self.growth_per_head(rare)[..., species]

    @property
    def _infinite_rate(self) -> float:
        return _INFINITE_RATE * self.fastest_rate

    # Are the populations bounded?

    def growth_when_crowded(self, crowded: np.ndarray, members: list[int]) -> np.ndarray:
        """Return `growth_per_head` at rows in which these species are very common.

        They may be checked by their own density, or by eating up what they live on. So any other
        species that they would wipe out at once is left out.
        """
        rates = self.growth_per_head(crowded)
        is_wiped_out = np.array((rates < -self._infinite_rate).all(axis=(0, 1)))
        is_wiped_out[members] = False
        if not is_wiped_out.any():
            return rates
        lost_states = self.groups.mask(np.flatnonzero(is_wiped_out))
        return self.growth_per_head(np.where(lost_states, -np.inf, crowded))

    def may_all_grow(self, crowded: np.ndarray, members: list[int]) -> np.ndarray:
        """Tell for each such row whether all of them could grow, in some regime or by jumps."""
        rates = self.growth_when_crowded(crowded, members)
        growth = rates[..., members]
        # Jumps that the drift leaves out may add to it. We do not count on them to keep up a
        # consumer that has wiped out its food, whose rate is then NaN.
        is_present = np.isfinite(self.groups.totals(crowded))
        if not np.any(is_present & np.isnan(rates)):
            profiles = self.run.structure.profiles(self.run.values)
            growth = growth + sum(np.max(profile.log_speed) for _, profile in profiles)
        return np.asarray((growth > 0).any(axis=0).all(axis=-1))

    def is_explosive(self, rates: np.ndarray) -> np.ndarray:
        """Tell which growth rates per head are so large that they count as infinite."""
        return rates > self._infinite_rate

    def affect_each_other(self, first: int, second: int) -> bool:
        """Tell whether the rates of each of two species depend on the other, by any route."""
        depends = influence(self.run.structure)
        first_stages = self.groups.mask([first])
        second_stages = self.groups.mask([second])
        return bool(
            depends[first_stages][:, second_stages].any()
            and depends[second_stages][:, first_stages].any()
        )

    def is_limited(self, logs: np.ndarray, species: int) -> bool:
        """Tell whether a species would decline at its ceiling, with the others at `logs`."""
        crowded = self.with_total(logs, species, self.ceiling(species))
        rates = self.growth_when_crowded(crowded, [species])
        # A rate that is NaN there counts as a limit. It marks the end of the species' range, as 1
        # does for a frequency.
        return not np.any(rates[..., species] >= 0)

    def rate_against_unbounded(
        self, logs: np.ndarray, unbounded: Iterable[int], invader: int
    ) -> float | None:
        """Return ±inf if an invader's rate grows with residents that have no bound; else None."""
        for species in unbounded:
            logs = self.with_total(logs, species, self.ceiling(species))
        rates = self._growth_near_zero(logs, invader)
        if np.all(rates > self._infinite_rate):
            return np.inf
        if np.all(rates < -self._infinite_rate):
            return -np.inf
        return None

    # Do the rates per head have a limit at 0, and does that limit tell the whole story?

    def is_emptied(self, logs: np.ndarray, species: int) -> bool:
        """Tell whether a species' losses go on however few are left, with the others at `logs`.

        Its loss per head then has no bound, as under a quota, and it reaches 0 in a finite time.
        """
        return bool(np.all(self._growth_near_zero(logs, species) < -self._infinite_rate))

    def sign_at_zero(self, logs: np.ndarray, species: int, *, noise_empties_it: bool) -> int:
        """Tell whether a species grows (+1) or declines (-1) near 0; the result is 0 if unsure.

        This serves where the rate per head has no limit, so that no invasion rate can be measured.

        Args:
            logs: The densities of the others.
            species: Its index.
            noise_empties_it: Noise can take it to exactly 0. Only an inflow outweighs that.
        """
        rates = self._growth_near_zero(logs, species)
        margin = _BEYOND_NOISE * self.fastest_rate
        if np.any(rates > self._infinite_rate):
            return 1
        if noise_empties_it or np.all(rates < -margin):
            return -1
        return 1 if np.all(rates > margin) else 0

    def _growth_near_zero_and_above(
        self, logs: np.ndarray, species: int, highest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return its growth per head near 0, and at log totals from its floor to `highest`.

        The shapes are (regimes, 1) and (regimes, densities).
        """
        floor = self.floor(species)
        log_totals = np.append(floor - _DEPTH_OF_ZERO, np.linspace(floor, highest, _DENSITIES))
        rates = self.growth_per_head(self.along_totals(logs, species, log_totals))[..., species]
        return rates[:, :1], rates[:, 1:]

    def does_worse_when_rarer(self, logs: np.ndarray, species: int, highest: float) -> bool:
        """Tell whether its growth per head is notably lower near 0 than at some higher density.

        Log totals up to `highest` are tried, with the others at the one row of `logs`.
        """
        near_zero, above = self._growth_near_zero_and_above(logs, species, highest)
        return bool(np.any(above > near_zero + _NOTABLE_DIFFERENCE * self.fastest_rate))

    def has_allee_threshold(self, species: int) -> bool:
        """Tell whether on its own it declines near 0, and yet grows at some higher density."""
        alone = self.typical_logs([species])
        near_zero, above = self._growth_near_zero_and_above(alone, species, self.ceiling(species))
        return bool(np.any((near_zero < 0) & (above > 0)))

    def ratio_dependence(self, residents: Iterable[int]) -> np.ndarray:
        """Find the rare species whose growth depends on their ratio to another rare species.

        Where it does, as under the response x / (x + y), the rates per head have no limit as both
        vanish. An invasion rate that is taken with one of them at exactly 0 then proves nothing.

        Returns:
            A (species, species) mask, whose entry (i, j) says that the growth of i depends on its
            ratio to j, while all but the residents are rare.
        """
        count = len(self.groups)
        rare = sorted(set(range(count)) - set(residents))
        depends = np.zeros((count, count), bool)
        if len(rare) < 2:
            return depends

        # The first row has them all equally rare. Each later one raises or lowers one of them.
        near_zero = self.case.floor - _DEPTH_OF_ZERO
        equally_rare = np.where(self.groups.mask(rare), near_zero, self.case.scale)
        shifts = np.where([self.groups.mask([species]) for species in rare], _LOG_IMBALANCE, 0)
        rows = np.vstack([equally_rare, equally_rare + shifts, equally_rare - shifts])
        rates = self.growth_per_head(rows)
        balanced = rates[:, :1]
        imbalanced = rates[:, 1:]
        with np.errstate(invalid="ignore"):
            tolerance = _SAME_RATE * np.maximum(abs(balanced), self.fastest_rate)
            differs = abs(imbalanced - balanced) > tolerance

        # Any regime counts, and either direction. What is left is (shifted species, all species).
        responds = differs.reshape(-1, len(rare), count).any(axis=0)
        depends[np.ix_(rare, rare)] = responds[:, rare].T
        np.fill_diagonal(depends, False)
        return depends
