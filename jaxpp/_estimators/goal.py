"""The goal of a long-run study: the accuracy to reach, the settings to choose, and the budget.

A long-run study, such as an invasion rate or a long-run average, runs simulation after simulation
until its error is small enough. A `Goal` goes with it throughout, and never changes. A step that
needs another goal makes a copy with `dataclasses.replace`. Work is counted in path-steps: one time
step of one path.
"""

import dataclasses
import math
from concurrent.futures import Executor
from typing import TypeVar

from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings
from .._execution.run import Run
from .._execution.scheduler import Scheduler
from .._solver.schemes import weak_order
from .._terms.seasons import Seasonal
from .cases import CaseJob
from .groups import Groups

DEFAULT_BUDGET = 4e9
"""The path-steps that a study may spend, unless the user says otherwise."""

# Without a first run there is no answer at all, so it may take this multiple of the budget.
_FIRST_RUN_OVERDRAFT = 4

_Answer = TypeVar("_Answer")


@dataclasses.dataclass
class Spending:
    """The state of a study's budget, which a goal shares with all of its copies.

    Attributes:
        released_fraction: The fraction of the budget that may be spent so far. A large grid is run
            in parts and releases its budget part by part, so that the first cannot take it all.
        ran_out: Whether some refinement was refused for want of budget.
    """

    released_fraction: float = 1.0
    ran_out: bool = False


@dataclasses.dataclass(frozen=True)
class Goal:
    """What a long-run study is to reach, what it may change for that, and what it may spend.

    Attributes:
        run: The model with its start, scheme and random key.
        groups: The model's species.
        times: The step, the burn-in and the window of the first run.
        paths: The paths of the first run.
        free: Those of "t1", "dt" and "paths" that the user has left to us.
        tolerance: The error to reach in a rate, per unit of time. If it is None, the settings are
            taken as they are, and no bias is estimated.
        tolerance_is_default: Whether we chose the tolerance; see `tolerance_at`.
        fastest_rate: The model's fastest rate at the start, per unit of time.
        controls: Whether to use control variates.
        z: The standard errors by which a rate must differ from 0 for its sign to be sure.
        only_signs: Whether to stop as soon as a rate's sign is sure.
        reuses_pilots: If only signs are wanted, whether a rate whose sign is plain may be read off
            a pilot's paths. That takes under a third of the work, and is less precise.
        patience: If only signs are wanted, the multiple of the first horizon from which residents
            that are still changing get no more time, provided that the sign is sure all the same.
        max_horizon_multiple: If the user has fixed t1, the longest pilot, in multiples of it.
        budget: The path-steps that the whole study may spend.
        points: The number of sets of parameters that share the budget.
        progress: Whether to show a progress bar; None shows one once the wait is long.
        executor: The workers on which to simulate; None for this process.
        scheduler: Runs the simulations and counts their cost. It is set by `with_scheduler`.
        spending: The state of the budget.
    """

    run: Run
    groups: Groups
    times: TimeSettings
    paths: int
    free: frozenset[str] = frozenset()
    tolerance: float | None = None
    tolerance_is_default: bool = False
    fastest_rate: float = 1.0
    controls: bool = True
    z: float | None = None
    only_signs: bool = False
    reuses_pilots: bool = False
    patience: float = math.inf
    max_horizon_multiple: float = math.inf
    budget: float = DEFAULT_BUDGET
    points: int = 1
    progress: bool | None = False
    executor: Executor | None = None
    scheduler: Scheduler = None  # type: ignore[assignment]
    spending: Spending = dataclasses.field(default_factory=Spending)

    @property
    def order(self) -> float:
        """The scheme's weak order on this model: the power of the step with which a bias falls."""
        return weak_order(self.run.structure, self.run.plan.method.scheme)

    @property
    def budget_per_point(self) -> float:
        """The path-steps that one set of parameters may take."""
        return self.budget / self.points

    def reusing_pilots(self) -> "Goal":
        """Return a copy that reuses pilots, unless the user has fixed t1 or the number of paths."""
        return dataclasses.replace(self, reuses_pilots={"t1", "paths"} <= self.free)

    def tolerance_at(self, fastest_rate: float) -> float | None:
        """Return the tolerance for a case with this fastest rate in its stationary state.

        The default tolerance is a fraction of the fastest rate at the start. It shrinks in
        proportion if the residents turn out to be slower. The user's tolerance stays as it is.
        """
        if self.tolerance and self.tolerance_is_default:
            return self.tolerance * min(fastest_rate / self.fastest_rate, 1)
        return self.tolerance

    def with_scheduler(
        self, run: Run, rows: int = 2, shared: bool = False, is_large_grid: bool = False
    ) -> "Goal":
        """Return a copy of the goal that is ready to simulate this run.

        Args:
            run: The run of which every simulation is a variation.
            rows: The groups of paths in one call of the compiled program.
            shared: Whether those groups use common random numbers, which are then drawn once.
            is_large_grid: Whether there are enough points to fill an accelerator's largest batches.
        """
        run = with_random_time_offsets(run)
        job = CaseJob(self.controls)
        scheduler = Scheduler(job, run, rows, shared, self.executor, is_large_grid)
        return dataclasses.replace(self, run=run, scheduler=scheduler)

    def affords(self, work: float) -> bool:
        """Tell whether so many more path-steps are within the budget, and record a refusal.

        A point of a grid may always spend its own part, whatever the others have taken.
        """
        released = self.budget * self.spending.released_fraction
        fits_study = self.scheduler.spent + work <= released
        fits_point = self.scheduler.spent_on_point + work <= self.budget_per_point
        if fits_study or fits_point:
            return True
        self.spending.ran_out = True
        return False

    def may_start(self, work: float) -> bool:
        """Tell whether a pilot or a first run of so many path-steps is allowed, at one point."""
        return work <= _FIRST_RUN_OVERDRAFT * self.budget_per_point

    def solve(self, algorithm: AdaptiveAlgorithm[_Answer], study_name: str = "") -> _Answer:
        """Run an adaptive algorithm to its end, under a progress bar with the study's name."""
        return self.scheduler.solve(algorithm, self.budget, self.progress, study_name)


def with_random_time_offsets(run: Run) -> Run:
    """Make the run read its rates at a random time within each step, if they jump in time.

    At fixed times within the steps, a season's edge would be misplaced alike in every period.
    """
    rates_jump = any(rates.time_switch_parameters is not None for rates in run.structure.functions)
    seasons_jump = bool(run.structure.forcing(Seasonal).edges)
    return run.with_method(random_time_offsets=rates_jump or seasons_jump)
