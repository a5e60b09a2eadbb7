"""`extinction_curve` and `mean_extinction_time`: when species are lost in a simulation."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import real_array, warn
from .._execution.moments import mean_and_se
from .risks import estimate_risk, is_undecided
from .solution import Solution

if TYPE_CHECKING:
    from xarray import Dataset

_DEFAULT_TIME_COUNT = 201  # enough for a smooth curve
# The extinction times may be in float32. One that is meant to equal a time that the user has asked
# for must count by then, even if it was rounded up by this fraction.
_TIME_ROUNDING = 1e-6


class _Crossings(NamedTuple):
    """When each species first fell under its threshold. Both arrays are (paths, species)."""

    times: np.ndarray  # inf where it never did
    is_undecided: np.ndarray  # the path failed first, so that the species' fate is unknown


def _counts_in_words(solution: Solution, counts: np.ndarray, is_listed: np.ndarray) -> str:
    """Write some species' counts of paths, as in "3 of prey, 1 of predator"."""
    return ", ".join(f"{counts[k]} of {solution.species[k]}" for k in np.flatnonzero(is_listed))


def _crossings_of(solution: Solution) -> _Crossings:
    """Check the user's solution, read its crossings, and warn if any are undecided."""
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must come from simulate, but got a {type(solution).__name__}.")
    times = np.asarray(solution.extinction_time, float)
    if len(times) < 2:
        raise ValueError("A standard error needs two or more paths. Raise paths in simulate.")

    crossings = _Crossings(times, is_undecided(np.asarray(solution.status), times))
    undecided = crossings.is_undecided.sum(axis=0)
    if undecided.any():
        counts = _counts_in_words(solution, undecided, undecided > 0)
        warn(
            f"Some paths failed before they had crossed the threshold ({counts}), so their fate is "
            "unknown. Where that matters, the result is NaN and only its limits hold."
        )
    return crossings


def extinction_curve(solution: Solution, times: ArrayLike | None = None) -> "Dataset":
    """Estimate the chance that each species has fallen under its extinction threshold by each time.

    Args:
        solution: The result of `simulate`, with two or more paths. That call sets the threshold. A
            path that has crossed it counts as crossed, even if it failed later.
        times: The times to report, from 0 to the solution's `t1`. By default there are 201, evenly
            spaced.

    Returns:
        An xarray Dataset whose variables are over (time, species).

        - `probability`, `probability_se`: the fraction of the paths that have crossed, and its
          standard error. Both are NaN if so many paths failed before they had crossed that they
          could move the fraction by more than that error.
        - `probability_lower`, `probability_upper`: one-sided 95% confidence limits, which allow for
          such paths. Where no path has crossed, the upper limit is the number to report.

    >>> import jaxpp as pp
    >>> solution = pp.simulate(pp.preset("wu-yuan/fig2").model, (1, 1, 1), 100.0, 0.125, paths=8)
    >>> pp.extinction_curve(solution).probability.shape
    (201, 2)
    """
    import xarray

    crossings = _crossings_of(solution)
    if times is None:
        report_times = np.linspace(0, solution.t1, _DEFAULT_TIME_COUNT)
    else:
        report_times = np.ravel(real_array("times", times))
    if not np.all((report_times >= 0) & (report_times <= solution.t1)):
        raise ValueError(f"times must lie from 0 to t1={solution.t1:g}. For later ones, raise t1.")

    deadlines = report_times * (1 + _TIME_ROUNDING)
    crossed_by_species = [
        np.searchsorted(np.sort(species_times), deadlines, side="right")
        for species_times in crossings.times.T
    ]
    risk = estimate_risk(
        crossed=np.stack(crossed_by_species, axis=1),
        undecided=crossings.is_undecided.sum(axis=0),
        paths=len(crossings.times),
    )

    dims = ("time", "species")
    return xarray.Dataset(
        {
            "probability": (dims, risk.probability),
            "probability_se": (dims, risk.se),
            "probability_lower": (dims, risk.lower),
            "probability_upper": (dims, risk.upper),
        },
        coords={"time": report_times, "species": list(solution.species)},
    )


def mean_extinction_time(solution: Solution) -> "Dataset":
    """Estimate the mean time until each species first falls under its extinction threshold.

    The mean is known only if the species was lost on every path, so simulate for long enough.

    Args:
        solution: The result of `simulate`, with two or more paths. That call sets the threshold. A
            path that has crossed it counts as crossed, even if it failed later.

    Returns:
        An xarray Dataset whose variables are over (species). Times are in the model's units.

        - `mean_time`, `mean_time_se`: the mean and its standard error. They are NaN unless the
          species was lost on every path.
        - `outlived`: the number of paths on which it had not been lost by `t1`.
        - `lower_bound`, `lower_bound_se`: the mean with those paths counted as lost at `t1`, and
          with any path that failed before it had crossed counted as lost at 0.

    >>> import jaxpp as pp
    >>> few = pp.Model(lambda u, p: [1 - u[0]], species={"prey": ["x"]}, demographic=[1.0])
    >>> times = pp.mean_extinction_time(pp.simulate(few, [1], 80.0, 0.05, paths=2000))
    >>> times.outlived.item(), 4 < times.mean_time.item() < 5
    (0, True)
    """
    import xarray

    crossings = _crossings_of(solution)
    paths = len(crossings.times)
    earliest_times = np.where(crossings.is_undecided, 0, crossings.times)
    outlived = np.isinf(earliest_times).sum(axis=0)

    # A loss is seen at the end of a step, but on average it happened in the middle.
    capped_times = np.clip(earliest_times - solution.dt / 2, 0, solution.t1)
    lower_bound, lower_bound_se = mean_and_se(capped_times)
    is_unknown = (outlived > 0) | crossings.is_undecided.any(axis=0)

    # A species that was never lost is probably not the one that the user asks about, such as the
    # prey of a dying predator. It gets no warning, unless every species has outlived some paths.
    needs_warning = (outlived > 0) & ((outlived < paths) | outlived.all())
    if needs_warning.any():
        counts = _counts_in_words(solution, outlived, needs_warning)
        warn(
            f"Some paths outlived t1={solution.t1:g} ({counts}), so mean_time is NaN for those "
            "species and only lower_bound is known. Raise t1."
        )

    return xarray.Dataset(
        {
            "mean_time": ("species", np.where(is_unknown, np.nan, lower_bound)),
            "mean_time_se": ("species", np.where(is_unknown, np.nan, lower_bound_se)),
            "outlived": ("species", outlived),
            "lower_bound": ("species", lower_bound),
            "lower_bound_se": ("species", lower_bound_se),
        },
        coords={"species": list(solution.species)},
        attrs={"t1": solution.t1, "dt": solution.dt, "paths": paths},
    )
