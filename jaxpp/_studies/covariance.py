"""`stationary_covariance`: the states' covariance over a window of time that the user gives."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from .._checks import flag, warn
from .._execution.moments import mean_and_se, mean_of_sound_paths
from .._execution.placement import records_devices
from .._model.model import Model
from .stationary_samples import SIGNIFICANT_SHIFT, sample_after_burn_in, warn_if_unsettled

if TYPE_CHECKING:
    from xarray import Dataset

# A state at rest has no spread against which to judge a change. So each state's spread is taken as
# its standard deviation plus this fraction of its mean.
_LEAST_RELATIVE_SPREAD = 1e-3
# A shift between the halves of the window is harmless below this fraction of the spread, or for a
# variance of its square.
_NEGLIGIBLE_SHIFT = 0.02
# One of n paths holds too much of a variance if its fraction exceeds 0.1 + 8 / n. The second term
# allows for the large fraction that any one of a few paths has.
_MOST_VARIANCE_ON_ONE_PATH = 0.1
_SMALL_SAMPLE_MARGIN = 8


def _halves_agree(series: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each state, say whether a series has the same mean in both halves of the window.

    Args:
        series: Its samples, (paths, times, states).
        scale: The size against which a difference may be negligible, (states,).
    """
    half = series.shape[1] // 2
    shift, shift_se = mean_and_se(series[:, :half].mean(axis=1) - series[:, -half:].mean(axis=1))
    return abs(shift) <= np.maximum(SIGNIFICANT_SHIFT * shift_se, _NEGLIGIBLE_SHIFT * scale)


def _one_path_dominates(path_variances: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """For each state, say whether one path holds much of the variance.

    Args:
        path_variances: Each path's mean squared deviation from the common mean, (paths, states).
        variance: The variance over all the paths, (states,).
    """
    paths = len(path_variances)
    largest_fraction = _MOST_VARIANCE_ON_ONE_PATH + _SMALL_SAMPLE_MARGIN / paths
    return path_variances.max(axis=0) > largest_fraction * paths * variance


@records_devices
def stationary_covariance(
    model: Model,
    u0: Any,
    t1: float,
    dt: float,
    *,
    paths: int = 256,
    burn_in: float | None = None,
    log: bool = False,
    samples: int = 200,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
) -> "Dataset":
    """Estimate the long-run means and covariances of the states, over paths and over time.

    For small noise about a stable equilibrium, `linear_noise` gives them without simulating.

    Args:
        model: A `Model`, with one number for each parameter.
        u0: The starting density of each state, as in `simulate`.
        t1: The time at which the paths end.
        dt: The largest time step.
        paths: How many paths to simulate; two or more.
        burn_in: The time after which the paths are sampled; half of t1 by default.
        log: Take the moments of ln u rather than of u.
        samples: About how many points of each path to use, at even times.
        seed, key, scheme, sampler: As in `simulate`.

    Returns:
        An xarray Dataset with these variables.

        - `covariance`, `covariance_se` (state, other): the covariance of each pair of states at the
          same time, and its standard error.
        - `mean`, `mean_se` (state): each state's mean, and its standard error.
        - `settled` (state): False if the state's mean or variance differs between the two halves
          of the window, so that it was still changing.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> pp.stationary_covariance(model, (1, 1, 1), 2000.0, 0.25, paths=64).covariance.shape
    (3, 3)
    """
    import xarray

    log = flag("log", log)
    log_densities, settings = sample_after_burn_in(
        model,
        u0=u0,
        t1=t1,
        dt=dt,
        paths=paths,
        burn_in=burn_in,
        samples=samples,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
    )

    with np.errstate(all="ignore"):  # A density may overflow, or have the logarithm -inf.
        values = np.asarray(log_densities, float)  # (paths, times, states)
        if not log:
            values = np.exp(values)

        # The samples of one path are correlated, so the errors come from the spread between paths.
        mean, mean_se = mean_of_sound_paths(values.mean(axis=1), paths)
        deviations = values - mean
        path_covariances = np.einsum("pti,ptj->pij", deviations, deviations) / values.shape[1]
        covariance, covariance_se = mean_of_sound_paths(path_covariances, paths)

        spread = np.sqrt(np.diag(covariance)) + _LEAST_RELATIVE_SPREAD * abs(mean)
        is_settled = _halves_agree(deviations, spread) & _halves_agree(deviations**2, spread**2)
        path_variances = np.diagonal(path_covariances, axis1=1, axis2=2)
        has_heavy_tail = is_settled & _one_path_dominates(path_variances, spread**2)

    warn_if_unsettled(model, is_settled)
    if has_heavy_tail.any():
        names = ", ".join(np.array(model.states)[has_heavy_tail])
        warn(
            f"One path holds much of the variance of {names}, which may be infinite. Try log=True."
        )

    return xarray.Dataset(
        {
            "covariance": (("state", "other"), covariance),
            "covariance_se": (("state", "other"), covariance_se),
            "settled": ("state", is_settled),
            "mean": ("state", mean),
            "mean_se": ("state", mean_se),
        },
        coords={"state": list(model.states), "other": list(model.states)},
        attrs={**settings, "log": int(log)},
    )
