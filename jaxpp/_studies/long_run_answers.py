"""Long-run answers at many points of a box of parameters, for `global_sensitivity` and `maximize`.

An answer is a vector of long-run averages, or one invasion rate. It can be had in two ways:

- *Reference answers* come from `long_run` or `invasion_rate`, with all their checks and with a
  total error. They are too costly for more than a few points.
- *Plain answers* are means over a few paths, with a horizon and a step that the caller gives. They
  are cheap enough for thousands of points, but nothing says whether they have converged.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import warnings_suppressed
from .._equations.averages import expression_of
from .._estimators.starts import default_start, whole_community, with_conserved_totals
from .._execution.grid import Grid
from .._execution.grid_moments import measure_grid
from .._execution.grid_run import GridRun
from .._execution.moments import Moments
from .._execution.run import Inputs, Run
from .._model.expression import Expression
from .._model.model import Model, stated_start
from .._persistence.invasion import Invasion
from .._persistence.rate_jobs import map_invasions, nan_if_failed, plain_invasion_rates
from .invasion import invasion_rate
from .long_run import long_run

PATHS = 32
"""The paths at each point for a plain answer. They can be few, as the points are many."""

_BURN_IN_FRACTION = 1 / 4  # of the horizon of a plain answer
_REFERENCE_RTOL = 0.02  # A reference only has to expose a plain answer that is far off.


class References(NamedTuple):
    """The reference answers at a few points, and the settings that they needed."""

    value: np.ndarray  # (points, outputs); NaN where there is no one long-run value
    error: np.ndarray  # a 95% bound, (points, outputs)
    outcomes: np.ndarray  # in words, such as "settled" or "unsettled", (points, outputs)
    t1: np.ndarray  # (points,)
    dt: np.ndarray  # (points,)


@dataclasses.dataclass(frozen=True)
class _AverageJob:
    """Gives each path's time averages of an expression, or without one of the states."""

    expression: Expression | None

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        start = run.start._replace(
            stationary=True,
            conserved_totals=run.inputs.totals,
            log_offsets=jnp.asarray(run.inputs.offsets, float),
        )
        run = run.replace(start=start)
        run = run.with_outputs(highest_moment=1, first_passages=False, expression=self.expression)
        outcome = run.outcomes(indices)
        assert outcome.time_average is not None
        return {"value": nan_if_failed(outcome.status, outcome.time_average)}

    def with_totals(self, run: Run) -> Run:
        """Tell the run of any totals that the model conserves, which rounding must not move."""
        totals = with_conserved_totals(run, whole_community(run)).totals
        if totals.size == 0:
            return run
        _conserved_by_drift, conserved_despite_noise = totals
        return run.with_changes(Inputs(totals=conserved_despite_noise).changes())


@dataclasses.dataclass(frozen=True)
class _InvasionRateJob:
    """Gives each path's invasion rate."""

    invasion: Invasion

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        rates = partial(plain_invasion_rates, indices=indices)
        return {"value": map_invasions([self.invasion], run, rates)}

    def with_totals(self, run: Run) -> Run:
        """Tell the run of any totals that the residents conserve, which rounding must not move."""
        totals = with_conserved_totals(run, self.invasion.case(whole_community(run))).totals
        if totals.size == 0:
            return run
        # The inputs have a first axis for the invasions, of which there is one.
        return run.with_changes(Inputs(totals=totals[None]).changes())


@dataclasses.dataclass(frozen=True)
class Simulator:
    """The user's model, and the user's arguments that say how to simulate it."""

    model: Model
    u0: Any
    seed: int
    progress: bool | None
    executor: Any
    study_name: str

    def plain_answers(
        self, answer: "Answer", grid: Grid, t1: float, dt: float, seed: int
    ) -> np.ndarray:
        """Return the mean over PATHS paths at each point, (points, outputs); NaN if any failed."""
        moments = self._moments(answer, grid, t1, dt, seed, far_starts=False)
        return np.where(moments.samples == PATHS, moments.mean, np.nan)

    def gaps_between_paths(
        self, answer: "Answer", grid: Grid, t1: float, dt: float, seed: int
    ) -> np.ndarray:
        """Return how far the highest path's answer lies above the lowest, (points, outputs).

        The gap stays wide where the long run depends on chance. Unless the user has chosen a start,
        the paths start far apart, so that it also stays wide where it depends on the start.
        """
        has_start = self.u0 is not None or stated_start(self.model) is not None
        moments = self._moments(answer, grid, t1, dt, seed, far_starts=not has_start)
        return moments.highest - moments.lowest

    def _moments(
        self, answer: "Answer", grid: Grid, t1: float, dt: float, seed: int, far_starts: bool
    ) -> Moments:
        """Simulate PATHS paths at each point, and summarise their answers."""
        with warnings_suppressed():
            grid_run = GridRun.of(
                self.model,
                grid,
                u0=default_start(self.model, self.u0, natural=True),
                t1=t1,
                dt=dt,
                burn_in=_BURN_IN_FRACTION * t1,
                paths=PATHS,
                seed=seed,
                executor=self.executor,
            )
        job = answer.job
        run = job.with_totals(grid_run.run)
        # Paths from one start get offsets of 0, so that one compiled program serves both kinds.
        offsets = whole_community(run).offsets
        inputs = Inputs(offsets=offsets if far_starts else np.zeros_like(offsets))
        grid_run = dataclasses.replace(grid_run, run=run.with_changes(inputs.changes()))
        layout = grid_run.layout(job, width=1)
        table = measure_grid(
            grid_run, job, layout, progress=self.progress, study_name=self.study_name
        )
        return table["value"]


class AverageAnswer:
    """The long-run averages of the states, or of the user's `average`.

    Attributes:
        job: What each path measures for a plain answer.
        name: What the answer is, for the result's attribute `of`.
        dim: The result's dimension over which its outputs run.
        labels: A name for each output.
        is_number: Whether it is a single number, so that the result needs no such dimension.
    """

    def __init__(self, model: Model, average: str | Callable[..., Any] | None) -> None:
        self._average = average
        if average is None:
            self.job = _AverageJob(expression=None)
            self.name = "time_average"
            self.dim = "state"
            self.labels = list(model.states)
            self.is_number = False
        else:
            expression = expression_of(model, average)
            self.job = _AverageJob(expression)
            self.name = average if isinstance(average, str) else "function"
            self.dim = "output"
            self.labels = list(expression.labels)
            self.is_number = expression.is_number

    def references(
        self, simulator: Simulator, points: list[dict[str, float]], budget: float
    ) -> References:
        """Call `long_run` at these points, which share a budget of so many path-steps."""
        result = long_run(
            simulator.model,
            points,
            average=self._average,
            rtol=_REFERENCE_RTOL,
            u0=simulator.u0,
            seed=simulator.seed,
            budget=budget,
            progress=simulator.progress,
            executor=simulator.executor,
        )
        variable = "time_average" if self._average is None else "value"
        shape = (len(points), len(self.labels))
        return References(
            value=result[variable].values.reshape(shape),
            error=result[f"{variable}_error"].values.reshape(shape),
            outcomes=result["outcome"].values.reshape(shape),
            t1=result["t1_used"].values,
            dt=result["dt_used"].values,
        )


class InvasionRateAnswer:
    """The invasion rate of one species. Its attributes are those of `AverageAnswer`."""

    def __init__(self, model: Model, species: str) -> None:
        self.job = _InvasionRateJob(Invasion.of(model, species))
        self.name = "invasion_rate"
        self.dim = "species"
        self.labels = [self.job.invasion.species]
        self.is_number = False

    def references(
        self, simulator: Simulator, points: list[dict[str, float]], budget: float
    ) -> References:
        """Call `invasion_rate` at these points, which share a budget of so many path-steps."""
        rates = [
            invasion_rate(
                simulator.model.replace(**point),
                self.job.invasion.species,
                u0=simulator.u0,
                seed=simulator.seed,
                budget=budget / len(points),
                progress=simulator.progress,
                executor=simulator.executor,
            )
            for point in points
        ]
        outcomes = ["several attractors" if rate.attractors else "settled" for rate in rates]
        return References(
            value=np.array([[rate.value] for rate in rates], float),
            error=np.array([[rate.error] for rate in rates], float),
            outcomes=np.array(outcomes)[:, None],
            t1=np.array([rate.t1 for rate in rates], float),
            dt=np.array([rate.dt for rate in rates], float),
        )


Answer = AverageAnswer | InvasionRateAnswer
