"""Set up a question about one species at one point, and choose the step with which to begin."""

import math
from typing import Literal, NamedTuple

import numpy as np

from .._execution.fastest_rates import fastest_rates_at
from .._execution.preflight import shortest_pulse, switching_rate
from .._execution.run import Run
from .._model import rules
from .crossings import Watch
from .forced_jumps import MOST_EXPECTED_JUMPS, SAMPLER
from .guide import PILOT_REPLICAS, distance_guide
from .refinement import FIRST_REPLICAS, STEP_DIVISIONS
from .sampler import Changes, Experiment, Marks, Sampler
from .stepping import forced_processes

Outcome = Literal["estimated", "bounded", "infinite", "unsettled", "failed"]
"""What kind of answer a question has got. The public calls say what each means."""

# A total within this relative distance of the level is at the level, and not under it. Otherwise
# rounding would decide whether 20 whole individuals are fewer than 20.
_LEVEL_ROUNDING = 2e-6

# The longest of the three first steps is at most these fractions of 1 / (the fastest rate) and of
# the shortest pulse in the rates. The runs then show whether a shorter one is needed.
_RATE_FRACTION = 0.4
_PULSE_FRACTION = 1 / 4
# Rates per head may grow without bound near 0, where paths spend next to no time. So those at the
# level count only up to this multiple of those at the start.
_MOST_SPEEDUP_AT_THE_LEVEL = 8
# A rate that has grown by the first of these factors is plainly of that kind, as under a fixed
# quota. The step must then suit the way down and not its end, and the second factor is enough.
_SINGULAR_SPEEDUP = 1000
_SPEEDUP_ON_THE_WAY = 2
# A step keeps this margin to the limits of the jump counts and of the impulses, since a slope moves
# the parameters.
_MARGIN_TO_LIMITS = 2

# A pilot has the middle one of the three steps.
PILOT_DIVISION = 2


class BudgetTooSmallError(ValueError):
    """The budget does not allow even the first runs of a question."""


class Question(NamedTuple):
    """A species, or one of its stages, and a level, at one set of parameters.

    Attributes:
        sampler: What runs the replicas.
        changes: The point's changes to the sampler's run.
        is_watched: Whether each state counts towards the watched total, (states,).
        level: The level, in the units of the densities.
        rtol: The relative error to reach.
        budget: The path-steps that each estimate, and each slope of it, may take.
    """

    sampler: Sampler
    changes: Changes
    is_watched: np.ndarray
    level: float
    rtol: float
    budget: float

    @property
    def run(self) -> Run:
        """The run at the question's point."""
        return self.sampler.run.with_changes(self.changes)

    @property
    def start(self) -> float:
        """The watched total at time 0."""
        return float(np.sum(self.run.u0, where=self.is_watched))

    @property
    def starts_below(self) -> bool:
        """Whether that total is under the level already."""
        return self.start < self.level * (1 - _LEVEL_ROUNDING)

    def experiment(self) -> Experiment:
        """Return a new experiment, with no pilot yet."""
        log_level = np.log(self.level)
        log_level -= _LEVEL_ROUNDING * max(1, abs(log_level))
        # The quick arithmetic fails on many of the paths that a loss, such as a quota, takes to 0.
        run = self.run
        careful = run.plan.method.careful or any(run.structure.rates.losses_reach_zero)
        return Experiment(
            sampler=self.sampler,
            variants=[self.changes],
            watch=Watch(self.is_watched, log_level),
            guide=distance_guide(run.structure),
            budget=self.budget,
            careful=careful,
        )

    def longest_step(self) -> float:
        """Return the longest step worth trying, from the rates at the start and at the level."""
        run = self.run
        u0 = np.array(run.u0, float)
        scaling = self.level / self.start if self.start > 0 else 1
        states = np.stack([u0, np.where(self.is_watched, u0 * scaling, u0)], axis=1)
        none_passive = np.zeros(len(u0), bool)
        at_start, at_level = fastest_rates_at(run, states, np.zeros(2), none_passive).max(axis=0)
        if at_start > 0:
            is_singular = at_level > _SINGULAR_SPEEDUP * at_start
            speedup = _SPEEDUP_ON_THE_WAY if is_singular else _MOST_SPEEDUP_AT_THE_LEVEL
            at_level = min(at_level, speedup * at_start)
        fastest = max(at_start, at_level, float(switching_rate(run)))

        horizon = float(run.time_grid.h * run.time_grid.steps)
        step = _RATE_FRACTION / fastest if fastest > 0 else horizon
        step = min(step, _PULSE_FRACTION * shortest_pulse(run, {}))
        for values in run.structure.variants(run.values):  # one for each regime
            jump_rate = sum(process.rate(values, u0) for process in forced_processes(run.structure))
            if jump_rate > 0:
                step = min(step, MOST_EXPECTED_JUMPS / float(jump_rate))
        while not rules.all_hold(
            rules.step_rules(run.structure, run.values, _MARGIN_TO_LIMITS * step, SAMPLER)
        ):
            step /= 2
        return step

    def first_work(self, marks: Marks) -> float:
        """Return the path-steps of the pilots and the first replicas, from this longest step."""
        work = self.experiment().work
        pilots = work(marks.finer(PILOT_DIVISION), 2 * PILOT_REPLICAS)
        return pilots + work(marks.finer(sum(STEP_DIVISIONS)), FIRST_REPLICAS)

    def require_affordable(self, experiment: Experiment, marks: Marks) -> None:
        """Raise an error unless the budget allows the pilots and the first replicas."""
        work = self.first_work(marks)
        if not experiment.can_afford(work):
            needed = f"{work:.2g}" if math.isfinite(work) else "far too many"
            raise BudgetTooSmallError(
                f"The first runs alone take {needed} path-steps, and this estimate's part of the "
                f"budget is {self.budget:.2g}. The model's rates need steps under {marks.h:.2g}, "
                f"up to t = {marks.horizon:.3g}. Raise budget, or look for a rate in the wrong "
                "units."
            )
        experiment.shortest_step = marks.finer(STEP_DIVISIONS[0]).h

    def at_higher_level(self) -> "Question":
        """Return an easier question: the level is halfway to the start, on a log scale.

        A path must pass that level first, so its answer bounds the answer to this question.
        """
        return self._replace(level=math.sqrt(self.level * self.start))
