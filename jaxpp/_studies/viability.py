"""What `extinction_risk` and `extinction_time` share: their arguments, their points and their file.

Both calls ask one question for each point of a grid and each watched species. The estimation itself
is in `_risk`.
"""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._checks import flag, is_traced, labels_of, positive_number, warn
from .._estimators.first_run import choose_t1_and_dt
from .._execution import remote
from .._execution.grid import Grid, check_points, parse_grid, with_parameters_enabled
from .._execution.grid_run import GridRun
from .._execution.preflight import inspect_run
from .._execution.progress import Progress
from .._execution.run import build_run
from .._execution.sampled_rates import is_defined
from .._execution.thresholds import labels_by_species
from .._io.resuming import run_or_resume
from .._model.model import Model, structure_of
from .._model.structure import ModelStructure
from .._risk.answers import Answers
from .._risk.forced_jumps import SAMPLER
from .._risk.questions import Question
from .._risk.replica import PARTICLES
from .._risk.sampler import Sampler
from .._slopes.parameter_names import expand_names
from .sweep_job import SweepJob

if TYPE_CHECKING:
    from xarray import Dataset

DEFAULT_BUDGET = 5e8
"""The path-steps for each estimate and each slope: about a minute of one core."""

# The range of levels that `simulate` allows too.
_LOWEST_LEVEL = 1e-30
_HIGHEST_LEVEL = 1e30

_SHARED_VARIABLES = ("time", "quantile", "outcome", "within_rtol", "dt_used", "failed", "level")


class Level(NamedTuple):
    """The level of one species.

    Attributes:
        species: The name of the species.
        watched: That name again if its total is watched, or else the name of one of its stages.
        density: The density under which the watched total must not fall.
    """

    species: str
    watched: str
    density: float

    def is_watched(self, structure: ModelStructure) -> np.ndarray:
        """Return whether each state counts towards the watched total."""
        if self.watched == self.species:
            return np.isin(np.arange(len(structure.states)), structure.members[self.species])
        return np.array(structure.states) == self.watched


def _checked_density(entry: object) -> float:
    density = positive_number("extinction_threshold", entry)
    if not _LOWEST_LEVEL <= density <= _HIGHEST_LEVEL:
        raise ValueError(f"extinction_threshold must be from 1e-30 to 1e30, but got {density:g}.")
    return density


def checked_levels(structure: ModelStructure, argument: Any) -> list[Level]:
    """Check the argument `extinction_threshold`, and return a level for each watched species."""
    labels = labels_of(argument)
    if labels is None:
        return [Level(name, name, _checked_density(argument)) for name in structure.members]
    if not labels:
        raise ValueError("extinction_threshold is empty. Give a number, or name a species.")

    label_of = labels_by_species(structure, labels)
    return [
        Level(species, label_of[species], _checked_density(argument[label_of[species]]))
        for species in structure.members
        if species in label_of
    ]


@dataclasses.dataclass(frozen=True)
class Viability:
    """A checked call about extinction.

    Attributes:
        grid_run: The run after its preflight, the points and the executor.
        levels: The level of each watched species.
        parameters: The names of those in which slopes are wanted.
        rtol: The relative error to reach.
        budget: The user's `budget=`, or None.
        progress: The user's `progress=`.
    """

    grid_run: GridRun
    levels: list[Level]
    parameters: list[str]
    rtol: float
    budget: float | None
    progress: bool | None

    @staticmethod
    def of(
        model: Model,
        u0: Any,
        horizon: float | None,
        variables: Sequence[str],
        *,
        extinction_threshold: object,
        grid: object,
        wrt: object,
        rtol: float,
        seed: int | None,
        key: Any,
        budget: float | None,
        progress: bool | None,
        executor: object,
    ) -> "Viability":
        """Check the arguments. `horizon` is the last time; `variables` are the result's."""
        levels = checked_levels(structure_of(model), extinction_threshold)
        rtol = positive_number("rtol", rtol)
        if rtol >= 1:
            raise ValueError(
                f"rtol is a fraction, and must be under 1, but got {rtol:g}. For 5% write 0.05."
            )
        taken = (*variables, *_SHARED_VARIABLES, "watched")
        points = Grid({}) if grid is None else parse_grid(model, grid, taken)
        parameters = [] if wrt is None else expand_names(model, wrt, variance=False)
        model = with_parameters_enabled(model, [*points.axes, *parameters])
        if is_traced((model, u0, seed, key)):
            raise ValueError(
                "This call runs on the host and cannot be traced. For slopes, give wrt."
            )

        # The checks need a time grid. Each question then chooses its own.
        options = {"u0": u0, "seed": seed, "key": key}
        t1, dt = choose_t1_and_dt(model, points, horizon, None, 0.0, **options)
        run = build_run(model, t1=t1, dt=dt, **options)
        check_points(run, points)
        run, _ = inspect_run(run, points.points())
        run = run.with_method(sampler=SAMPLER)
        return Viability(
            grid_run=GridRun(
                run, points, PARTICLES, t1, None, executor=remote.check_executor(executor)
            ),
            levels=levels,
            parameters=parameters,
            rtol=rtol,
            budget=None if budget is None else positive_number("budget", budget),
            progress=None if progress is None else flag("progress", progress),
        )

    def solve(
        self, name: str, count: int, answer: Callable[[Question], Answers], groups: int = 1
    ) -> Answers:
        """Answer every question, and return the answers as arrays (*grid, estimates, species).

        Args:
            name: The name of the public call, for the progress bar.
            count: The number of estimates in each answer.
            answer: Answers one question.
            groups: How many groups of estimates in an answer have replicas of their own.
        """
        run = self.grid_run.run
        grid = self.grid_run.grid
        parts = grid.size * len(self.levels) * groups * (1 + len(self.parameters))
        total = self.budget or DEFAULT_BUDGET * parts
        points = grid.points()
        is_usable = is_defined(run, points)
        undefined = Answers.without_runs(count, np.nan, np.nan, "failed", len(self.parameters))

        answers = []
        with Progress(name, total, is_budget=True, show_bar=self.progress) as progress:
            sampler = Sampler(run, progress, self.grid_run.executor)
            for k in range(grid.size):
                changes = {axis: np.float64(values[k]) for axis, values in points.items()}
                for level in self.levels:
                    is_watched = level.is_watched(run.structure)
                    question = Question(
                        sampler, changes, is_watched, level.density, self.rtol, total / parts
                    )
                    answers.append(answer(question) if is_usable[k] else undefined)

        def over_grid(*arrays: np.ndarray) -> np.ndarray:
            return np.stack(arrays).reshape(*grid.shape, len(self.levels), count).swapaxes(-1, -2)

        return jax.tree.map(over_grid, *answers)

    def slope_variables(
        self, answers: Answers, name: str, dims: Sequence[str], pick: Any = slice(None)
    ) -> dict[str, Any]:
        """Return the slopes of the estimates `pick` under this name, with their errors."""
        if not self.parameters:
            return {}
        grid = self.grid_run.grid
        all_dims = (*grid.dims, "parameter", *dims, "species")
        fields = {"": "value", "_se": "se", "_error": "error", "_within_rtol": "is_within_rtol"}
        variables = {}
        for suffix, field in fields.items():
            by_parameter = [getattr(slopes, field)[..., pick, :] for slopes in answers.slopes]
            variables[name + suffix] = (all_dims, np.stack(by_parameter, axis=len(grid.dims)))
        return variables

    def coords(self) -> dict[str, Any]:
        """Return the coordinates of the species and of the parameters."""
        coords: dict[str, Any] = {
            "species": [level.species for level in self.levels],
            "watched": ("species", [level.watched for level in self.levels]),
            "level": ("species", [level.density for level in self.levels]),
        }
        if self.parameters:
            coords["parameter"] = self.parameters
        return coords

    def conduct(
        self,
        kind: str,
        options: Mapping[str, Any],
        compute: Callable[[], "Dataset"],
        out: str | os.PathLike[str] | None,
    ) -> "Dataset":
        """Compute the result, or read it from `out`. Its record holds `kind` and `options`."""
        settings = {
            "extinction_threshold": {level.watched: level.density for level in self.levels},
            "wrt": self.parameters or None,
            "rtol": self.rtol,
            "budget": self.budget,
            **options,
        }

        # This study runs its own simulations, so it ignores the sweep that it is offered.
        def study(_: object) -> "Dataset":
            result = compute()
            # The record's step served only for the checks. The attribute gives the shortest used.
            return result.assign_attrs(dt=float(np.fmin.reduce(result["dt_used"].values.ravel())))

        return run_or_resume(
            self.grid_run,
            SweepJob(averages=True, invasions=()),
            study,
            kind=kind,
            options=settings,
            out=out,
        )


def warn_of_shortfalls(result: "Dataset", advice: Mapping[str, str], rtol: float) -> None:
    """Warn of each outcome that `advice` has a sentence for, and of errors above `rtol`."""
    names = [str(name) for name in result.data_vars]
    outcomes = np.concatenate([result[n].values.ravel() for n in names if n.endswith("outcome")])
    for outcome, sentence in advice.items():
        count = np.count_nonzero(outcomes == outcome)
        if count:
            warn(f'{count} of {outcomes.size} answers have the outcome "{outcome}". {sentence}')

    too_wide = 0
    for name in names:
        if name.endswith("_error"):
            stem = name.removesuffix("_error")
            flags = f"{stem}_within_rtol" if f"{stem}_within_rtol" in result else "within_rtol"
            too_wide += int((np.isfinite(result[name]) & ~result[flags].astype(bool)).sum())
    if too_wide:
        warn(
            f"The errors of {too_wide} answers are wider than rtol={rtol:g} asks for. They still "
            "hold. Raise budget to narrow them."
        )
