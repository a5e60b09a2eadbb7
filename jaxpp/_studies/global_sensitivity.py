"""`global_sensitivity`: how much of an answer's variance over some ranges each parameter explains.

Sobol' indices need a long-run answer at thousands of points, which is too many for the checks that
`long_run` makes. So we proceed as follows.

1. A few *reference points* get all those checks. They suggest a horizon and a step.
2. All the points are simulated with that horizon and step, and with no checks.
3. They are simulated again, on new noise, with twice the horizon and half the step. This goes on
   until the last two rounds agree with each other and with the references, or the budget runs out.
4. The references may have missed a small region where the answer has no one value. So the samples
   are run once more, and the *suspects*, at which paths end furthest apart, get all the checks too.

Arrays of answers have the shape of Saltelli's design, (matrices, replicates, samples, outputs).
The matrices are two independent sets of points, A and B, and then one for each parameter: A with
that parameter's values taken from B.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import choice, positive_number, warn, warnings_suppressed, whole_number
from .._execution.placement import records_devices
from .._io.stored_calls import stores_its_result
from .._model.model import Model
from .long_run_answers import (
    PATHS,
    Answer,
    AverageAnswer,
    InvasionRateAnswer,
    References,
    Simulator,
)
from .parameter_box import Box
from .sobol_indices import (
    ORDERS,
    REPLICATES,
    STUDENT_95,
    estimate_indices,
    indices_se,
    saltelli_design,
    standard_error_over_replicates,
)

if TYPE_CHECKING:
    from xarray import Dataset

_REFERENCE_POINTS = 8  # More would find more regions without an answer, but each is costly.
_MOST_SUSPECTS = 4
_DEFAULT_BUDGET = 5e10  # path-steps
# The rounds get this fraction of the budget. The search for suspects runs one of at least three
# matrices, and so takes at most a third as much. The references and the suspects share the rest.
_BUDGET_FOR_ROUNDS = 0.6
_BUDGET_FOR_CHECKS = 0.1  # for each of the two
_MOST_REFINEMENTS = 11  # a safeguard; any usual budget runs out long before
# Twice the horizon at half the step costs four times as much. So a round and the next one together
# cost this multiple of the first.
_COST_OF_TWO_ROUNDS = 5
_BIAS_FRACTION = 1 / 2  # of the tolerance, which leaves the rest for the error of the design

# An answer counts as constant if its spread is under this fraction of its size, which is about what
# the rounding of float32 leaves over a long run.
_NEGLIGIBLE_SPREAD = 1e-5

_FEWEST_SAMPLES = 2 * REPLICATES
_MOST_SAMPLES = 2**18
_LARGEST_SEED = 2**28  # Each replicate's seed is about REPLICATES times the user's.

_DESIGN_AXES = (0, 1, 2)  # of an array of answers: all but the outputs


class _Round(NamedTuple):
    """The answers at all the points of the design, from one horizon and one step."""

    answers: np.ndarray
    t1: float
    dt: float


class _Indices(NamedTuple):
    """Sobol' indices and the parts of their errors, each (orders, parameters, outputs)."""

    value: np.ndarray
    se: np.ndarray  # due to the finite design
    bias: np.ndarray  # a bound on what the errors of the simulations do to them

    def are_biased(self, tolerance: float) -> bool:
        """Whether longer and finer simulations are needed to reach the tolerance."""
        return bool(np.any(self.bias > _BIAS_FRACTION * tolerance))

    def without(self, is_undefined: np.ndarray) -> "_Indices":
        """Return a copy with NaN for the outputs that are marked, (outputs,)."""
        return _Indices(*(np.where(is_undefined, np.nan, part) for part in self))


def _at_reference_points(design_array: np.ndarray) -> np.ndarray:
    """Take the first samples of the first matrix's first replicate, which are the references.

    There are fewer than `_REFERENCE_POINTS` if a replicate has fewer samples than that.
    """
    return design_array[0, 0, :_REFERENCE_POINTS]


def _has_no_value(references: References) -> np.ndarray:
    """For each output, say whether it lacks one long-run value at some reference point."""
    # A point that was only too slow to settle does have a value, though we did not reach it.
    return (np.isnan(references.value) & (references.outcomes != "unsettled")).any(axis=0)


def _is_constant(fine: np.ndarray, coarse: np.ndarray, references: References) -> np.ndarray:
    """For each output, say whether it is the same at all points, so that it has no indices."""
    spread = fine.std(axis=_DESIGN_AXES)
    has_spread = spread > _NEGLIGIBLE_SPREAD * abs(fine).mean(axis=_DESIGN_AXES)

    # A species that dies out everywhere has the average 0. But over a finite horizon it leaves a
    # trace that differs between the points, and that shrinks fast as the horizon grows.
    is_zero_at_references = np.all(references.value == 0, axis=0)
    is_fading = spread < coarse.std(axis=_DESIGN_AXES) / 2
    return ~has_spread | (is_zero_at_references & is_fading)


def _indices_with_errors(fine: np.ndarray, coarse: np.ndarray, references: References) -> _Indices:
    """Estimate the indices from the last round, and bound their bias by the round before it.

    With s for the standard deviation of the answers over the design, the bound has three parts:

    - The change in the indices from one round to the next.
    - The simulations' noise, with the standard deviation e. It adds e² to a variance of s².
    - An error with the standard deviation g that both rounds share, such as a slow transient that
      only the references were long enough to outlast. It can change that variance by 2 g s.
    """
    indices = estimate_indices(fine)
    change = abs(indices - estimate_indices(coarse))
    spread = fine.std(axis=_DESIGN_AXES)
    noise = np.std(fine - coarse, axis=_DESIGN_AXES)

    # Only that part of a gap counts which neither the reference's error nor the noise explains.
    gaps = _at_reference_points(fine) - references.value
    unexplained = np.maximum(abs(gaps) - references.error - 2 * noise, 0)
    # The signs matter: gaps of +g and −g change the indices, and one gap everywhere does not.
    shared_error = np.nan_to_num(np.sign(gaps) * unexplained).std(axis=0)
    with np.errstate(all="ignore"):  # The spread may be 0.
        bias = change + 2 * shared_error / spread + (noise / spread) ** 2

    is_undefined = _is_constant(fine, coarse, references) | _has_no_value(references)
    return _Indices(indices, indices_se(fine), bias).without(is_undefined)


def _refine(
    simulator: Simulator,
    answer: Answer,
    box: Box,
    design: np.ndarray,
    references: References,
    tolerance: float,
    budget: float,
) -> tuple[_Round, _Indices]:
    """Simulate the design in longer and finer rounds, and return the last with its indices."""
    grid = box.grid_at(design)

    def run_round(number: int, t1: float, dt: float) -> _Round:
        answers = simulator.plain_answers(answer, grid, t1, dt, seed=simulator.seed + number)
        return _Round(answers.reshape(*design.shape[:-1], -1), t1, dt)

    def cost_of(finished: _Round) -> float:
        return grid.size * PATHS * finished.t1 / finished.dt

    # The slowest reference would set too long a horizon for most points, so we begin with the
    # median. The budget must pay for at least two rounds.
    dt = float(np.median(references.dt))
    affordable_t1 = budget / _COST_OF_TWO_ROUNDS / grid.size / PATHS * dt
    coarse = run_round(0, t1=min(float(np.median(references.t1)), affordable_t1), dt=dt)

    for number in range(1, _MOST_REFINEMENTS + 1):
        budget -= cost_of(coarse)
        fine = run_round(number, t1=2 * coarse.t1, dt=coarse.dt / 2)
        indices = _indices_with_errors(fine.answers, coarse.answers, references)
        # The fine round is not yet taken off the budget, which must cover both it and the next.
        can_afford_another = _COST_OF_TWO_ROUNDS * cost_of(fine) <= budget
        if not indices.are_biased(tolerance) or not can_afford_another:
            break
        coarse = fine
    return fine, indices


def _suspects(
    simulator: Simulator,
    answer: Answer,
    box: Box,
    design: np.ndarray,
    last_round: _Round,
    tolerance: float,
) -> np.ndarray:
    """Return the samples at which the answer most likely has no one value, (points, parameters)."""
    positions = design[0].reshape(-1, len(box.names))
    gaps = simulator.gaps_between_paths(
        answer, box.grid_at(positions), last_round.t1, last_round.dt, simulator.seed
    )
    spread = last_round.answers.std(axis=_DESIGN_AXES)
    with np.errstate(all="ignore"):  # An output may not vary at all, and has no indices then.
        relative_gaps = np.nan_to_num(gaps / spread, posinf=0, neginf=0).max(axis=1)
    widest_first = np.argsort(-relative_gaps)[:_MOST_SUSPECTS]
    # Two values that are closer than this would give nearly the same indices.
    return positions[widest_first[relative_gaps[widest_first] > tolerance]]


def _as_dataset(box: Box, answer: Answer, last_round: _Round, indices: _Indices) -> "Dataset":
    import xarray

    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    index_dims = ("parameter", answer.dim)
    error = STUDENT_95 * indices.se + indices.bias
    for place, order in enumerate(ORDERS):
        variables[order] = (index_dims, indices.value[place])
        variables[f"{order}_se"] = (index_dims, indices.se[place])
        variables[f"{order}_error"] = (index_dims, error[place])

    answers = last_round.answers
    within_replicate = (0, 2)  # the matrices and the samples
    moments_by_replicate = {
        "mean": answers.mean(axis=within_replicate),
        "variance": answers.var(axis=within_replicate),
    }
    for name, estimates in moments_by_replicate.items():
        variables[name] = ((answer.dim,), estimates.mean(axis=0))
        variables[f"{name}_se"] = ((answer.dim,), standard_error_over_replicates(estimates))

    result = xarray.Dataset(
        variables,
        coords={
            "parameter": box.names,
            answer.dim: answer.labels,
            "low": ("parameter", box.low),
            "high": ("parameter", box.high),
        },
        attrs={
            "of": answer.name,
            "t1": last_round.t1,
            "dt": last_round.dt,
            "paths": PATHS,
            "points": answers.size // len(answer.labels),
        },
    )
    return result.squeeze(answer.dim, drop=True) if answer.is_number else result


def _warn_if_unsure(
    checked: References, last_round: _Round, indices: _Indices, tolerance: float
) -> None:
    """Say why any index is NaN, and what to raise if an error is above the tolerance."""
    if _has_no_value(checked).any():
        outcomes = sorted(set(checked.outcomes[np.isnan(checked.value)].tolist()))
        warn(
            "Some indices are NaN, because at some points within ranges the answer has no one "
            f"value in the long run ({', '.join(outcomes)}). Narrow ranges."
        )
    elif np.isnan(last_round.answers).any():
        warn(
            "Some indices are NaN, because paths failed at some points within ranges: a density "
            "turned negative or blew up. Narrow ranges."
        )

    if np.any(STUDENT_95 * indices.se + indices.bias > tolerance):
        argument = "budget" if indices.are_biased(tolerance) else "samples"
        warn(f"Some indices have errors above tolerance={tolerance:g}. Raise {argument}.")


def _chosen_answer(
    model: Model, of: str, average: str | Callable[..., Any] | None, species: str | None
) -> Answer:
    """Check the arguments that say which answer is wanted, and return that answer."""
    is_rate = choice("of", of, ("time_average", "invasion_rate")) == "invasion_rate"
    if (average is not None and is_rate) or (species is not None and not is_rate):
        raise ValueError(
            "average belongs to of='time_average', and species to of='invasion_rate'. Drop one, "
            "or change of."
        )
    if not is_rate:
        return AverageAnswer(model, average)
    if species is None and len(model.species) > 1:
        raise ValueError(f"species must name the invader: one of {', '.join(model.species)}.")
    return InvasionRateAnswer(model, species or next(iter(model.species)))


@records_devices
@stores_its_result
def global_sensitivity(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    *,
    of: str = "time_average",
    average: str | Callable[..., Any] | None = None,
    species: str | None = None,
    samples: int = 1024,
    tolerance: float = 0.05,
    u0: Any = None,
    seed: int | None = None,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> "Dataset":
    """Find which uncertain parameters matter most to a long-run answer, by Sobol' indices.

    Let each parameter be uniformly distributed over its range, independently of the others. The
    answer then varies too, and a Sobol' index is the fraction of its variance that is due to one
    parameter. For the effect of a small change at one point, use `sensitivity`.

    Args:
        model: A `Model`.
        ranges: (low, high) for each parameter that is uncertain, by name.
        of: The answer: "time_average" for the long-run averages, or "invasion_rate" for the
            long-run growth rate of a species while it is rare.
        average: For "time_average", what to average in the place of the states, as in `long_run`.
        species: For "invasion_rate", the invader. It may be left out if there is only one species.
        samples: How many sets of parameters to draw; it is rounded to a power of 2. Each costs one
            simulation for each parameter, and two more. More samples lower the standard errors.
        tolerance: The error to reach in each index. An index lies between 0 and 1.
        u0: The starting density of each state. It is needed only if the answer depends on it.
        seed: A whole number that fixes the samples and the noise. It is 0 by default.
        budget: The most path-steps (paths × time steps) to spend in all; 5e10 by default. A larger
            budget allows longer and finer simulations, which lower the biases.
        progress: Whether to show progress; by default in terminals and notebooks.
        executor: A Dask `Client` or a `concurrent.futures.Executor`, whose workers do the work.
        out, overwrite: A file in which to keep the result, and whether to replace what it holds, as
            in `sweep`. The same call resumes after an interruption.

    Returns:
        An xarray Dataset. Its last dimension is `state`, as below; or `species` for an invasion
        rate; or `output` for an `average`, unless that is one number.

        - `first_order` (parameter, state): the fraction of the variance that the parameter explains
          by itself.
        - `total_order` (parameter, state): the fraction in which it has any part, through its
          interactions with other parameters too.
        - `first_order_se`, `total_order_se`: their standard errors, due to the finite `samples`.
        - `first_order_error`, `total_order_error`: 95% bounds that also include the biases of the
          simulations.
        - `mean`, `variance` (state): those of the answer over the ranges, each with its `_se`.

        The coordinates `low` and `high` are the ranges. An index is NaN if the answer does not
        vary, if it has no one long-run value at some point, or if paths fail.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.2})
    >>> indices = pp.global_sensitivity(model, {"r": (1, 2), "sigma": (0, 0.5)})
    >>> indices.total_order.round(1).values.tolist()
    [[1.0], [0.0]]
    """
    box = Box.of(model, ranges, "ranges")
    seed = whole_number("seed", 0 if seed is None else seed, minimum=0, maximum=_LARGEST_SEED)
    answer = _chosen_answer(model, of, average, species)
    tolerance = positive_number("tolerance", tolerance)
    budget = _DEFAULT_BUDGET if budget is None else positive_number("budget", budget)
    samples = whole_number("samples", samples, minimum=_FEWEST_SAMPLES, maximum=_MOST_SAMPLES)

    simulator = Simulator(
        model, u0, seed, progress=progress, executor=executor, study_name="global_sensitivity"
    )
    design = saltelli_design(len(box.names), samples, seed)

    def check_in_full(positions: np.ndarray) -> References:
        with warnings_suppressed():
            points = box.points_at(positions)
            return answer.references(simulator, points, _BUDGET_FOR_CHECKS * budget)

    checked = check_in_full(_at_reference_points(design))
    last_round, indices = _refine(
        simulator, answer, box, design, checked, tolerance, _BUDGET_FOR_ROUNDS * budget
    )
    suspects = _suspects(simulator, answer, box, design, last_round, tolerance)
    if len(suspects):
        fields = zip(checked, check_in_full(suspects), strict=True)
        checked = References(*map(np.concatenate, fields))
        indices = indices.without(_has_no_value(checked))

    _warn_if_unsure(checked, last_round, indices, tolerance)
    return _as_dataset(box, answer, last_round, indices)
