"""Search a box of parameters for the largest value of a long-run average.

The search has three stages:

1. *Survey.* Compare rough values at the box's corners and at Sobol' points all over it.
2. *Climb.* From the best of those, follow the slopes uphill with L-BFGS-B (Byrd, Lu, Nocedal and
   Zhu, 1995, "A limited memory algorithm for bound constrained optimization").
3. *Refine.* Take Newton's steps, with a curvature from differences of the slopes. The curvature
   also turns the slopes' errors into an error of the best position.

narrow_peaks.py then looks for a peak that the survey has stepped over. If it finds one, the last
two stages are run again from there.

Every value and every slope costs a simulation. All use one seed (common random numbers), so that
the differences between points hold little noise. The search works on *positions* in the unit cube,
where 0 is a parameter's lowest value and 1 its highest.
"""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import warnings_suppressed
from .._model.model import Model
from .long_run import long_run
from .parameter_box import Box, sobol_points
from .sensitivity import sensitivity

if TYPE_CHECKING:
    from xarray import Dataset

# These counts trade the time that the search takes against the chance that it misses the top.
_SURVEY_POINTS_PER_PARAMETER = 8
_MOST_CLIMBS = 3
_MOST_EVALUATIONS_PER_CLIMB = 12
_MOST_LINE_SEARCH_STEPS = 8
_MOST_NEWTON_STEPS = 3

# The relative error that the survey asks for. It only ranks its points, so rough values will do.
_SURVEY_RTOL = 0.02
_MOST_PARAMETERS_FOR_ALL_CORNERS = 3  # With more, the 2**n corners soon outnumber the other points.

# The curvature comes from slopes at this fraction of a parameter's value on either side, but no
# further away than the second fraction of its range. Wider steps have less noise, and more bias.
_RELATIVE_STEP = 0.1
_LONGEST_STEP = 0.05
# Newton's move is limited to so many of those steps, since the curvature is known only nearby.
_LONGEST_MOVE = 2
_CONVERGED_MOVE = 1 / 4  # of a step

# On a narrow peak, the steps of the curvature and of the slopes are at most these fractions of its
# width, so that they stay on the peak. The slopes' stencil reaches two of its steps to each side.
_CURVATURE_STEP_ON_A_PEAK = 1 / 4
_SLOPE_STEP_ON_A_PEAK = 1 / 8
_USUAL_SLOPE_STEP = 0.02  # the default of `sensitivity`, as a fraction of a parameter's size


class Summit(NamedTuple):
    """Where the search has ended. The arrays are (parameters,)."""

    position: np.ndarray
    position_error: np.ndarray  # a bound on the distance to the true top; inf if none is clear
    is_on_bound: np.ndarray
    possible_gain: float  # a bound on how much higher the true top is


class _Slopes(NamedTuple):
    """The average at some positions, and its slopes along the sides of the unit cube."""

    value: np.ndarray  # (positions,)
    gradient: np.ndarray  # (positions, parameters)
    gradient_error: np.ndarray  # (positions, parameters), a 95% bound


class _Visit(NamedTuple):
    """A position that a climb has reached, with the average and its slopes there."""

    position: np.ndarray
    value: float
    gradient: np.ndarray


class _Quadratic(NamedTuple):
    """The shape of the average about one position, to the second order."""

    gradient: np.ndarray  # (parameters,)
    gradient_error: np.ndarray  # (parameters,)
    curvature: np.ndarray  # minus the Hessian, and so positive definite at a top
    least_curvature: np.ndarray  # the same, with its diagonal lowered by its errors


def _survey_positions(dimensions: int) -> np.ndarray:
    """Return corners of the unit cube, and then Sobol' points in it, (positions, dimensions)."""
    if dimensions <= _MOST_PARAMETERS_FOR_ALL_CORNERS:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=dimensions)))
    else:
        corners = np.stack([np.zeros(dimensions), np.ones(dimensions)])
    interior = sobol_points(dimensions, _SURVEY_POINTS_PER_PARAMETER * dimensions, seed=0)
    return np.concatenate([corners, interior])


def is_local_peak(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each position, say whether its value exceeds those of all its nearest neighbours."""
    neighbour_count = 2 * positions.shape[1]  # as many as a point of a regular grid has
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    # The nearest of all is the position itself, which is skipped.
    neighbours = distances.argsort(axis=1)[:, 1 : neighbour_count + 1]
    return (values[:, None] > values[neighbours]).all(axis=1)


def _difference_steps(box: Box, position: np.ndarray) -> np.ndarray:
    """Return the steps over which to take the curvature, in the unit cube, (parameters,)."""
    magnitudes = abs(box.values_at(position)) / box.widths  # in units of each parameter's range
    steps = np.minimum(_RELATIVE_STEP * magnitudes, _LONGEST_STEP)
    # A parameter that is 0 has no magnitude to go by.
    return np.where(magnitudes > 0, steps, _LONGEST_STEP)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    return bool(np.isfinite(matrix).all() and np.all(np.linalg.eigvalsh(matrix) > 0))


class MaximumSearch:
    """One search, with a log of all the points at which it has simulated.

    Args:
        model: The model.
        box: The parameters that may change, and their bounds.
        options: Keyword arguments that `long_run` and `sensitivity` both take. Their `average` is
            the number to maximise, and their `seed` is the one that all simulations share.

    Attributes:
        unanswered_outcomes: The outcomes, as in `long_run`, of the points that gave no number.
            The search suppresses its simulations' warnings, so the caller should report these.
    """

    def __init__(self, model: Model, box: Box, options: dict[str, Any]) -> None:
        self.model = model
        self.box = box
        self.options = options
        # These two limit the steps of the differences, once the search is on a narrow peak.
        self._longest_curvature_steps = np.full(len(box.names), np.inf)
        self._slope_step: float | None = None
        self._positions: list[np.ndarray] = []
        self._values: list[float] = []
        self._errors: list[float] = []
        self.unanswered_outcomes: set[str] = set()

    def find_summit(self) -> Summit:
        """Run the three stages, and return where they end."""
        dimensions = len(self.box.names)
        positions = _survey_positions(dimensions)
        values = self.averages_at(positions, _SURVEY_RTOL)["value"].values
        if np.isnan(values).all():
            outcomes = ", ".join(sorted(self.unanswered_outcomes))
            raise ValueError(
                f"No point within bounds has a long-run average: {outcomes}. Call long_run at "
                "any of them to learn why."
            )

        # This is the spacing of a regular grid with as many points as the survey.
        spacing = len(positions) ** (-1 / dimensions)
        starts = self._promising_starts(positions, values)
        ends = [self._climb(start, first_step=spacing / 2) for start in starts]
        highest = max(ends, key=lambda visit: visit.value)
        return self._refine(highest.position)

    def climb_narrow_peak(self, start: np.ndarray, widths: np.ndarray) -> Summit:
        """Climb and refine from a position on a peak, in steps that suit its widths."""
        self._longest_curvature_steps = _CURVATURE_STEP_ON_A_PEAK * widths
        with np.errstate(divide="ignore"):  # A parameter may be 0.
            relative_widths = widths * self.box.widths / abs(self.box.values_at(start))
        self._slope_step = min(_SLOPE_STEP_ON_A_PEAK * relative_widths.min(), _USUAL_SLOPE_STEP)
        top = self._climb(start, first_step=widths.min() / 2)
        return self._refine(top.position)

    def averages_at(self, positions: np.ndarray, rtol: float) -> "Dataset":
        """Return the result of `long_run` at positions, (positions, parameters), and log it."""
        points = self.box.points_at(positions)
        with warnings_suppressed():
            result = long_run(self.model, points, rtol=rtol, **self.options)
        self._log(positions, result)
        return result

    def log_as_dataset(self) -> "Dataset":
        """Return `value` and `value_error` at every point that has been tried, in order."""
        import xarray

        columns = self.box.values_at(np.array(self._positions)).T
        coords = {
            name: ("point", column) for name, column in zip(self.box.names, columns, strict=True)
        }
        variables = {"value": ("point", self._values), "value_error": ("point", self._errors)}
        return xarray.Dataset(variables, coords)

    def _log(self, positions: np.ndarray, result: "Dataset") -> None:
        values = result["value"].values
        self._positions.extend(positions)
        self._values.extend(values)
        self._errors.extend(result["value_error"].values)
        self.unanswered_outcomes.update(result["outcome"].values[np.isnan(values)].tolist())

    def _slopes_at(self, positions: np.ndarray) -> _Slopes:
        """Run `sensitivity` at positions, (positions, parameters), and log its values."""
        box = self.box
        with warnings_suppressed():
            points = box.points_at(positions)
            result = sensitivity(
                self.model, box.names, grid=points, step=self._slope_step, **self.options
            )
        self._log(positions, result)
        return _Slopes(
            value=result["value"].values,
            gradient=result["gradient"].values * box.widths,
            gradient_error=result["gradient_error"].values * box.widths,
        )

    def _promising_starts(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Choose the survey's positions from which to climb, with the best one first."""
        values = np.nan_to_num(values, nan=-np.inf)
        is_best = values == values.max()

        # On a plateau, as where a harvested stock is extinct, only a slope leads anywhere.
        if is_best.sum() > 1:
            tied = positions[is_best]
            steepness = np.nan_to_num(abs(self._slopes_at(tied).gradient)).sum(axis=1)
            return tied[[steepness.argmax()]]

        # Another peak may turn out to be the higher one, unless it is in the lower half already.
        is_in_upper_half = values > values.max() - np.ptp(values[np.isfinite(values)]) / 2
        is_promising = is_best | (is_local_peak(positions, values) & is_in_upper_half)
        best_first = np.argsort(-values)
        return positions[best_first[is_promising[best_first]][:_MOST_CLIMBS]]

    def _climb(self, start: np.ndarray, first_step: float) -> _Visit:
        """Return the best point that L-BFGS-B visits, with a first step of the length given."""
        from scipy.optimize import minimize

        at_start = self._slopes_at(start[None])
        start_value = at_start.value[0]
        start_gradient = np.nan_to_num(at_start.gradient[0])

        # Within bounds, the first step of L-BFGS-B is the gradient itself. So we measure the
        # average in a unit that gives the gradient the length `first_step`.
        unit = np.linalg.norm(start_gradient) / first_step
        if not unit > 0:  # The slope is 0 or unknown, so there is no direction in which to climb.
            return _Visit(start, float(np.nan_to_num(start_value, nan=-np.inf)), start_gradient)

        # A point may have no average, as at the edge of extinction. To make the climb back off, it
        # gets the value that a first step downhill would have reached.
        penalty_value = start_value - unit * first_step**2
        visits = {start.tobytes(): _Visit(start, float(start_value), start_gradient)}

        def loss_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
            key = position.tobytes()
            if key not in visits:
                slopes = self._slopes_at(position[None])
                visits[key] = _Visit(
                    position=position.copy(),
                    value=float(np.nan_to_num(slopes.value[0], nan=penalty_value)),
                    gradient=np.nan_to_num(slopes.gradient[0]),
                )
            visit = visits[key]
            return (start_value - visit.value) / unit, -visit.gradient / unit

        stopping_rules = {
            "maxfun": _MOST_EVALUATIONS_PER_CLIMB,
            "maxls": _MOST_LINE_SEARCH_STEPS,
            "ftol": 0,
            # A slope that is within its own error is not worth another simulation.
            "gtol": at_start.gradient_error.max() / unit,
        }
        minimize(
            loss_and_gradient,
            start,
            jac=True,
            bounds=[(0, 1)] * len(start),
            method="L-BFGS-B",
            options=stopping_rules,
        )
        return max(visits.values(), key=lambda visit: visit.value)

    def _quadratic_at(self, position: np.ndarray, steps: np.ndarray) -> _Quadratic:
        """Take the slopes at a position and a step to either side of it, and difference them."""
        above = np.clip(position + np.diag(steps), 0, 1)  # Row i differs in parameter i alone.
        below = np.clip(position - np.diag(steps), 0, 1)
        slopes = self._slopes_at(np.vstack([position, above, below]))
        gradients_above, gradients_below = np.split(slopes.gradient[1:], 2)
        errors_above, errors_below = np.split(slopes.gradient_error[1:], 2)

        distances = np.diag(above - below)
        curvature = (gradients_below - gradients_above) / distances[:, None]
        curvature = (curvature + curvature.T) / 2
        diagonal_errors = np.diag(errors_above + errors_below) / distances
        return _Quadratic(
            gradient=slopes.gradient[0],
            gradient_error=slopes.gradient_error[0],
            curvature=curvature,
            least_curvature=curvature - np.diag(diagonal_errors),
        )

    def _refine(self, position: np.ndarray) -> Summit:
        """Take Newton's steps towards the top, and bound the distance that remains.

        With the gradient g and the curvature C, the top lies at position + C⁻¹ g. An error δ in g
        can therefore misplace it by |C⁻¹| δ, which we take at the least C that the errors allow.
        """
        for _ in range(_MOST_NEWTON_STEPS):
            steps = np.minimum(_difference_steps(self.box, position), self._longest_curvature_steps)
            gradient, error, curvature, least_curvature = self._quadratic_at(position, steps)

            # A parameter stays on its bound if the average clearly rises beyond it.
            rises_below = (position == 0) & (gradient < -error)
            rises_above = (position == 1) & (gradient > error)
            is_pinned = rises_below | rises_above
            is_free = ~is_pinned
            free_block = np.ix_(is_free, is_free)

            if not _is_positive_definite(least_curvature[free_block]):
                # There is no clear top, so the average may go on rising right across the box. Each
                # side has the length 1, so a parameter can add as much as its steepest slope.
                return Summit(
                    position=position,
                    position_error=np.where(is_pinned, 0, np.inf),
                    is_on_bound=is_pinned,
                    possible_gain=float(np.sum((abs(gradient) + error)[is_free])),
                )

            move = np.zeros(len(position))
            move[is_free] = np.linalg.solve(curvature[free_block], gradient[is_free])
            predicted_top = np.clip(position + move, 0, 1)
            limited_move = np.clip(move, -_LONGEST_MOVE * steps, _LONGEST_MOVE * steps)
            new_position = np.clip(position + limited_move, 0, 1)
            distance_moved = abs(new_position - position)
            position = new_position

            position_error = np.zeros(len(position))
            inverse_curvature = np.linalg.inv(least_curvature[free_block])
            position_error[is_free] = abs(inverse_curvature) @ error[is_free]
            # The average is not quite quadratic, for which we allow half of the move. And the move
            # may have been cut short of the predicted top.
            position_error += distance_moved / 2 + abs(predicted_top - position)

            if np.all(distance_moved <= _CONVERGED_MOVE * steps):
                break

        # At the distance d from its top, a quadratic is lower by dᵀ C d / 2. We take d and C from
        # the last of Newton's steps. If all parameters are pinned, nothing is left to gain.
        possible_gain = 0.0
        if is_free.any():
            possible_gain = float(position_error @ abs(curvature) @ position_error / 2)
        is_on_bound = is_pinned | (position == 0) | (position == 1)
        return Summit(position, position_error, is_on_bound, possible_gain)
