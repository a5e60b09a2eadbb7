"""Check the hypotheses of coexistence theory on the model's rate functions, with no simulation.

An invasion rate decides a species' fate only if the populations are bounded, and if the rates per
head have a limit as species become rare (Hofbauer and Schreiber, arXiv 2204.03773). The checks read
the rates far above and far below the model's own scales. Densities are given as logarithms, with
the states on the last axis, and -inf for a state that is absent.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._estimators.cases import Case
from .._estimators.drift import mean_drift
from .._estimators.groups import Groups
from .._execution.run import Run

# E-folds under the floor at which a rate per head stands for its limit at 0. Products of five such
# densities still fit in a float64.
_DEPTH = 100.0
# E-folds by which one rare species is made more or less common than another. At nine tenths of the
# depth, even a rate such as y / x^0.25 shows that it depends on their ratio.
_IMBALANCE = 90.0
# Rates per head that differ by less than this fraction of the fastest rate count as equal.
_SAME_RATE = 1e-3
# A saturating predator makes prey do a little worse when rarer. An Allee effect is told from
# that by a difference of this fraction of the fastest rate.
_NOTABLE = 0.02
# A rate per head of this many times the fastest rate counts as infinite.
_INFINITE_RATE = 1e5
# Noise and jumps change a growth rate by less than this many times the fastest rate.
_FAR_ABOVE_NOISE = 4.0
# The densities from the floor to the ceiling at which a rate is read: four or more to an e-fold.
_RUNGS = 256


@dataclass(frozen=True)
class Hypotheses:
    """The checks on one model at one set of parameters.

    Attributes:
        run: the model with those parameters.
        groups: its species.
        case: gives each state's typical density, its floor and its ceiling.
        pace: the model's fastest rate, against which other rates are small or large.
        period: the time over which rates that depend on t are averaged.
    """

    run: Run
    groups: Groups
    case: Case
    fastest_rate: float
    period: float

    def drift(self, logs: np.ndarray) -> np.ndarray:
        """du/dt without noise, (regimes, rows, states), at log densities (rows, states)."""
        return mean_drift(self.run, self.period, logs)

    def per_head(self, logs: np.ndarray) -> np.ndarray:
        """Each species' growth per head, (regimes, rows, species); NaN where it is absent."""
        drift = self.drift(logs)
        with np.errstate(all="ignore"):
            totals = [drift[..., list(states)].sum(axis=-1) for states in self.groups.states]
            return np.stack(totals, axis=-1) / np.exp(self.groups.totals(logs))

    def typical(self, community: Iterable[int]) -> np.ndarray:
        """One row of log densities, with these species at their scales and no others."""
        return np.where(self.groups.mask(community), self.case.scale, -np.inf)[None]

    def moved(self, logs: np.ndarray, species: int, totals: float | np.ndarray) -> np.ndarray:
        """The rows with this species at other log totals. Its stages keep their proportions."""
        members = self.groups.mask([species])
        is_absent = np.isneginf(logs[:, members]).all(axis=1, keepdims=True)
        logs = np.where(members & is_absent, self.case.scale, logs)
        shift = totals - self.groups.totals(logs)[:, species]
        return logs + members * shift[:, None]

    def floor(self, species: int) -> float:
        return float(self.groups.totals(self.case.floor)[species])

    def ceiling(self, species: int) -> float:
        return float(self.groups.totals(self.case.ceiling)[species])

    def is_limited(self, logs: np.ndarray, species: int) -> bool:
        """Whether the species would decline if it were far above its scale.

        It may be checked by its own density, or by eating up what it lives on. The others are at
        `logs`, less any that so many of this species would wipe out.
        """
        crowded = self.moved(logs, species, self.ceiling(species))
        rates = self.per_head(crowded)
        wiped_out = np.array((rates < -_INFINITE_RATE * self.fastest_rate).all(axis=(0, 1)))
        wiped_out[species] = False
        if wiped_out.any():
            gone = self.groups.mask(np.flatnonzero(wiped_out))
            rates = self.per_head(np.where(gone, -np.inf, crowded))
        # A rate that is NaN there marks the end of the species' range, as 1 does for a frequency.
        return not np.any(rates[..., species] >= 0)

    def rate_against_unbounded(
        self, logs: np.ndarray, unbounded: Iterable[int], invader: int
    ) -> float | None:
        """±inf if a rare invader's rate follows these residents up without limit; else None."""
        for species in unbounded:
            logs = self.moved(logs, species, self.ceiling(species))
        rare = self.moved(logs, invader, self.floor(invader) - _DEPTH)
        rates = self.per_head(rare)[..., invader]
        for sign in (1, -1):
            if np.all(sign * rates > _INFINITE_RATE * self.fastest_rate):
                return sign * np.inf
        return None

    def is_emptied(self, logs: np.ndarray, species: int) -> bool:
        """Whether its losses go on however few are left, as under a quota, with others at `logs`.

        Its loss per head then has no bound, and it reaches 0 in a finite time.
        """
        rare = self.moved(logs, species, self.floor(species) - _DEPTH)
        return bool(np.all(self.per_head(rare)[..., species] < -_INFINITE_RATE * self.fastest_rate))

    def sign_at_zero(self, logs: np.ndarray, species: int, is_fragile: bool) -> int:
        """The sign of a growth rate per head that has no limit, or a slow one, at 0; 0 if unsure.

        `is_fragile` says that noise can take the species to 0. Only an inflow outweighs that.
        """
        rare = self.moved(logs, species, self.floor(species) - _DEPTH)
        rates = self.per_head(rare)[..., species]
        if np.any(rates > _INFINITE_RATE * self.fastest_rate):
            return 1
        if is_fragile or np.all(rates < -_FAR_ABOVE_NOISE * self.fastest_rate):
            return -1
        return int(np.all(rates > _FAR_ABOVE_NOISE * self.fastest_rate))

    def _rates_from_zero(self, logs: np.ndarray, species: int, highest: float) -> np.ndarray:
        """Its growth per head, (regimes, rungs): near 0, and then from its floor to `highest`."""
        floor = self.floor(species)
        totals = np.append(floor - _DEPTH, np.linspace(floor, highest, _RUNGS))
        rungs = self.moved(np.repeat(logs, len(totals), axis=0), species, totals)
        return self.per_head(rungs)[..., species]

    def does_worse_when_rarer(self, logs: np.ndarray, species: int, highest: float) -> bool:
        """Whether its growth per head is notably lower near 0 than at a log total up to `highest`.

        The others are at the one row of `logs`.
        """
        rates = self._rates_from_zero(logs, species, highest)
        return bool(np.any(rates[:, 1:] > rates[:, :1] + _NOTABLE * self.fastest_rate))

    def has_allee_threshold(self, species: int) -> bool:
        """Whether on its own it declines near 0, and yet grows at some higher density."""
        rates = self._rates_from_zero(self.typical([species]), species, self.ceiling(species))
        return bool(np.any((rates[:, :1] < 0) & (rates[:, 1:] > 0)))

    def ratio_dependence(self, residents: Iterable[int]) -> np.ndarray:
        """A (species, species) mask: the rate of the rare i depends on its ratio to the rare j.

        Where it does, as under a ratio-dependent response, the rates per head have no limit as both
        vanish, and an invasion rate taken with one of them at exactly 0 proves nothing.
        """
        count = len(self.groups)
        residents = set(residents)
        absent = [species for species in range(count) if species not in residents]
        depends = np.zeros((count, count), bool)
        if len(absent) < 2:
            return depends

        all_rare = np.where(self.groups.mask(absent), self.case.floor - _DEPTH, self.case.scale)
        shifts = np.array([self.groups.mask([species]) for species in absent]) * _IMBALANCE
        rates = self.per_head(np.vstack([all_rare, all_rare + shifts, all_rare - shifts]))
        even = rates[:, :1]
        with np.errstate(invalid="ignore"):
            differs = abs(rates[:, 1:] - even) > _SAME_RATE * np.maximum(
                abs(even), self.fastest_rate
            )

        by_shifted_species = differs.reshape(-1, len(absent), count).any(axis=0)
        depends[np.ix_(absent, absent)] = by_shifted_species[:, absent].T
        np.fill_diagonal(depends, False)
        return depends
