"""Look for a peak of a long-run average that is too narrow for the survey of `maximize`.

Each point of that survey gets all the checks of `long_run`, so it can afford only a few. Here we
*screen* far more points with short, unchecked simulations on common random numbers. They are

- Sobol' points all over the box, for a peak that the dynamics make, such as a resonance; and
- the *landmarks* of the model's formulas, for a peak of any width that is written into them. A
  landmark is a parameter's value at which a part of a formula changes its sign or its direction.

A point that beats the known summit in the screening counts only if `long_run` confirms it. As in
maximum_search.py, a *position* is a point of the unit cube that stands for the box of parameters.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._execution.grid import model_over, with_parameters_enabled
from .._model.expression import Expression
from .._model.model import Model, structure_of, values_of
from .._tracing import host_rates
from .._tracing.landmarks import find_landmarks, parameter_terms
from .long_run_answers import PATHS, AverageAnswer, Simulator
from .maximum_search import MaximumSearch, is_local_peak
from .parameter_box import Box, sobol_points

if TYPE_CHECKING:
    from xarray import Dataset

# These counts trade the time that the screening takes against the peaks that it can see.
_POINTS_PER_PARAMETER = 256
_MOST_LANDMARK_POINTS = 256
_MOST_STEPS = 4096
_FEWEST_STEPS = 64  # however small the budget is
_MOST_CANDIDATES = 4

# A peak's width is found among these distances. Below them, float32 cannot tell two values apart.
_DISTANCES = 2.0 ** -np.arange(1, 21)


class NarrowPeak(NamedTuple):
    """A point that is higher than the summit which the search had found.

    Attributes:
        position: Where it lies in the unit cube, (parameters,).
        widths: The distance along each side at which it has lost half of its lead over that summit,
            (parameters,).
    """

    position: np.ndarray
    widths: np.ndarray


def screening_gap(parameters: int) -> float:
    """Return the typical gap between two screened Sobol' points, as a fraction of each range."""
    return (_POINTS_PER_PARAMETER * parameters) ** (-1 / parameters)


def _terms_along(
    model: Model, average: Expression, box: Box, through: np.ndarray, side: int, grid: np.ndarray
) -> list[np.ndarray]:
    """Return the parts of all formulas that depend on the parameters alone, along one line.

    The line passes through the position `through`, and `grid` holds its coordinates along `side`.
    """
    positions = np.tile(through, (len(grid), 1))
    positions[:, side] = grid
    on_line = model_over(with_parameters_enabled(model, box.names), box.grid_at(positions))
    structure = structure_of(on_line)

    terms = []
    for values in structure.variants(values_of(on_line)):
        for rates in structure.functions:
            derived = host_rates.derived_values(rates, values)
            inputs = host_rates.parameter_inputs(rates, values, derived)
            states_and_time = len(rates.states) + 1
            terms += parameter_terms(rates.function.float64_program, inputs, states_and_time)
            if rates.derivation:
                inputs = host_rates.parameter_inputs(rates, values)
                terms += parameter_terms(rates.derivation.float64_program, inputs, other_inputs=0)

        inputs = [np.atleast_1d(values.get(entry.name, 0.0)) for entry in average.parameters]
        terms += parameter_terms(average.function.float64_program, inputs, len(model.states) + 1)
    return terms


def _landmark_positions(
    model: Model, average: Expression, box: Box, summit: np.ndarray
) -> np.ndarray:
    """Return combinations of each parameter's landmarks, (positions, parameters)."""
    coordinates_by_side = []
    for side, at_summit in enumerate(summit):
        landmarks = find_landmarks(partial(_terms_along, model, average, box, summit, side))
        # Two landmarks may be the edges of a window, whose peak lies between them.
        middles = (landmarks[1:] + landmarks[:-1]) / 2
        coordinates_by_side.append(np.concatenate([[at_summit], landmarks, middles]))

    if math.prod(map(len, coordinates_by_side)) <= _MOST_LANDMARK_POINTS:
        return np.stack(np.meshgrid(*coordinates_by_side), axis=-1).reshape(-1, len(summit))
    random = np.random.default_rng(0)
    draws = [random.choice(choices, _MOST_LANDMARK_POINTS) for choices in coordinates_by_side]
    return np.stack(draws, axis=-1)


class _Screen:
    """Short, unchecked simulations, with the step that the summit needed.

    Args:
        model, box, options: As in `MaximumSearch`.
        at_summit: The result of `long_run` at the summit.
    """

    def __init__(
        self, model: Model, box: Box, options: Mapping[str, Any], at_summit: "Dataset"
    ) -> None:
        self.answer = AverageAnswer(model, options["average"])
        self._box = box
        self._simulator = Simulator(
            model,
            u0=options["u0"],
            seed=options["seed"] or 0,
            progress=options["progress"],
            executor=options["executor"],
            study_name="maximize",
        )
        self._budget = options["budget"] or math.inf
        self._dt = at_summit["dt_used"].item()
        self._steps = min(at_summit["t1_used"].item() / self._dt, _MOST_STEPS)

    def values_at(self, positions: np.ndarray) -> np.ndarray:
        """Return a rough average at each position, or -inf where paths fail; (positions,)."""
        affordable_steps = self._budget / (len(positions) * PATHS)
        steps = max(round(min(self._steps, affordable_steps)), _FEWEST_STEPS)
        grid = self._box.grid_at(positions)
        answers = self._simulator.plain_answers(
            self.answer, grid, t1=steps * self._dt, dt=self._dt, seed=self._simulator.seed
        )
        return np.where(np.isnan(answers), -np.inf, answers).ravel()

    def widths_of_peak(self, peak: np.ndarray, lead: float) -> np.ndarray:
        """Return how far from a peak the average has fallen by half of `lead`, along each side."""
        sides = len(peak)
        distances = np.concatenate([_DISTANCES, -_DISTANCES])
        offsets = np.eye(sides)[:, None] * distances[:, None]  # (sides, distances, sides)
        around = np.clip(peak + offsets.reshape(-1, sides), 0, 1)
        at_peak, *others = self.values_at(np.vstack([peak, around]))
        has_fallen = np.reshape(others, (sides, -1)) < at_peak - lead / 2
        return np.where(has_fallen, abs(distances), 1).min(axis=1)


def find_higher_peak(
    search: MaximumSearch, summit: np.ndarray, at_summit: "Dataset", rtol: float
) -> NarrowPeak | None:
    """Return a peak that is surely higher than the summit of a search, if the screening finds one.

    Args:
        search: The search, which checks and logs the candidates.
        summit: The position at which it has ended, (parameters,).
        at_summit: The result of `long_run` there.
        rtol: The relative error that the user accepts. A smaller lead does not count.
    """
    summit_value = at_summit["value"].item()
    if np.isnan(summit_value):
        return None
    screen = _Screen(search.model, search.box, search.options, at_summit)
    average = screen.answer.job.expression
    assert average is not None

    landmarks = _landmark_positions(search.model, average, search.box, summit)
    spread_out = sobol_points(len(summit), _POINTS_PER_PARAMETER * len(summit), seed=1)
    positions = np.vstack([summit, landmarks, spread_out])
    values = screen.values_at(positions)

    # The summit is screened too, since that value shares its noise and its bias with the others.
    has_lead = values > values[0] + rtol * abs(summit_value)
    # A position may occur twice, and is then no strict local peak. The highest counts even so.
    is_candidate = has_lead & (is_local_peak(positions, values) | (values == values.max()))
    best_first = np.argsort(-values)
    candidates = positions[best_first[is_candidate[best_first]][:_MOST_CANDIDATES]]
    if not len(candidates):
        return None

    checked = search.averages_at(candidates, rtol)
    # A candidate for which `long_run` has no answer must not win.
    leads = np.nan_to_num(checked["value"].values - summit_value, nan=-np.inf)
    best = leads.argmax()
    if not leads[best] > checked["value_error"].values[best] + at_summit["value_error"].item():
        return None
    return NarrowPeak(candidates[best], screen.widths_of_peak(candidates[best], leads[best]))
