"""`stationary_histogram`: each state's distribution over a window of time that the user gives."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import flag, real_array, warn, whole_number
from .._execution.moments import mean_and_se, mean_of_sound_paths
from .._execution.placement import records_devices
from .._execution.run import EXTINCTION_THRESHOLD
from .._model.model import Model
from .stationary_samples import SIGNIFICANT_SHIFT, sample_after_burn_in, warn_if_unsettled

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_BINS = 10_000
_DEFAULT_QUANTILES = (0.001, 0.999)  # so that a rare outbreak does not squeeze all into one bin

# Samples that differ by less than this fraction are taken for one value and its rounding errors,
# as where a state is at rest. Its bins then reach out by the second fraction on either side, and by
# a tiny amount more in case the value is 0.
_ROUNDING = 1e-4
_PADDING_AT_REST = 1e-3
_LEAST_PADDING = 1e-30

# A shift of the distribution function between the halves of the window is harmless below this.
_NEGLIGIBLE_SHIFT = 0.01


class _PathHistograms(NamedTuple):
    """The histogram of one state on each path."""

    edges: Array  # (bins + 1,)
    fractions: Array  # of each path's samples in each bin, (paths, bins)
    # How much more of a path lies under each decile in its first half than in its second,
    # (paths, deciles).
    shifts: Array


def _bin_one_state(
    log_densities: Array, bins: int, log: bool, limits: Array | None
) -> _PathHistograms:
    """Bin the samples of one state, (paths, times), or with `log` their logarithms."""
    times = log_densities.shape[1]
    samples = log_densities if log else jnp.exp(log_densities)

    if limits is None:
        without_log_of_zero = jnp.where(jnp.isneginf(samples), jnp.nan, samples)
        limits = jnp.nanquantile(without_log_of_zero, jnp.array(_DEFAULT_QUANTILES))
    low, high = limits
    has_width = high - low > _ROUNDING * abs(high)
    padding = jnp.where(has_width, 0, _PADDING_AT_REST * abs(high) + _LEAST_PADDING)
    edges = jnp.linspace(low - padding, high + padding, bins + 1)
    counts, _ = jax.vmap(lambda path: jnp.histogram(path, edges))(samples)

    deciles = jnp.quantile(log_densities, jnp.linspace(0.1, 0.9, 9), method="lower")
    # The offset keeps a path that rests at one value, to within rounding, on one side of it.
    is_below = log_densities[..., None] <= deciles + _ROUNDING
    half = times // 2
    shifts = is_below[:, :half].mean(axis=1) - is_below[:, -half:].mean(axis=1)
    return _PathHistograms(edges, fractions=counts / times, shifts=shifts)


@partial(jax.jit, static_argnames=("bins", "log"))
def _bin_all_states(
    log_densities: Array, bins: int, log: bool, limits: Array | None
) -> _PathHistograms:
    """Bin samples, (paths, times, states), on their device. Each result gets the states first."""
    bin_one_state = partial(_bin_one_state, bins=bins, log=log, limits=limits)
    return jax.vmap(bin_one_state, in_axes=2)(log_densities)


def _checked_limits(limits: tuple[float, float] | None) -> np.ndarray | None:
    if limits is None:
        return None
    ends = real_array("limits", limits)
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(f"limits must be (low, high) with low < high, but got {limits!r}.")
    return ends


@records_devices
def stationary_histogram(
    model: Model,
    u0: Any,
    t1: float,
    dt: float,
    *,
    paths: int = 256,
    burn_in: float | None = None,
    bins: int = 40,
    limits: tuple[float, float] | None = None,
    log: bool = False,
    samples: int = 200,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
) -> "Dataset":
    """Estimate each state's long-run distribution by a histogram over paths and over time.

    You choose the window and the step here. `stationary_density` chooses them itself, and gives an
    error that includes their biases.

    Args:
        model: A `Model`, with one number for each parameter.
        u0: The starting density of each state, as in `simulate`.
        t1: The time at which the paths end.
        dt: The largest time step.
        paths: How many paths to simulate; two or more.
        burn_in: The time after which the paths are sampled; half of t1 by default.
        bins: The number of bins, which have equal widths.
        limits: (low, high), the range that the bins cover for every state. By default each state
            has its own, from its 0.1% quantile to its 99.9% quantile.
        log: Bin ln u rather than u. `limits` are then values of ln u too.
        samples: About how many points of each path to use, at even times.
        seed, key, scheme, sampler: As in `simulate`.
        extinction_threshold: Checked as in `simulate`, so that both calls can take the same
            arguments. No bin depends on it.

    Returns:
        An xarray Dataset with these variables.

        - `density`, `density_se` (state, bin): the probability per unit of u, or of ln u, and its
          standard error. The coordinates `left` and `right` are the edges of each bin.
        - `outside`, `outside_se` (state): the fraction of the samples that lie in no bin.
        - `settled` (state): False if the distribution was still changing. That is so if, at some
          decile, its distribution function differs between the two halves of the window by more
          than 0.01 and more than four standard errors.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> pp.stationary_histogram(model, (1, 1, 1), 2000.0, 0.25, paths=64).density.shape
    (3, 40)
    """
    import xarray

    bins = whole_number("bins", bins, maximum=_MOST_BINS)
    ends = _checked_limits(limits)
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
        extinction_threshold=extinction_threshold,
    )
    edges, fractions, shifts = jax.device_get(_bin_all_states(log_densities, bins, log, ends))

    # The samples of one path are correlated, so the errors come from the spread between paths.
    fraction, fraction_se = mean_of_sound_paths(np.moveaxis(fractions, 1, 0), paths)
    outside, outside_se = mean_of_sound_paths(1 - fractions.sum(axis=2).T, paths)
    shift, shift_se = mean_and_se(np.moveaxis(shifts, 1, 0))

    has_shifted = abs(shift) > np.maximum(SIGNIFICANT_SHIFT * shift_se, _NEGLIGIBLE_SHIFT)
    is_settled = ~has_shifted.any(axis=1)
    warn_if_unsettled(model, is_settled)
    if not np.isfinite(edges).all():
        warn(
            "Some densities are beyond the range of a float, so their bins are NaN. Try log=True, "
            "or give limits."
        )

    dims = ("state", "bin")
    widths = np.diff(edges)
    return xarray.Dataset(
        {
            "density": (dims, fraction / widths),
            "density_se": (dims, fraction_se / widths),
            "outside": ("state", np.maximum(outside, 0)),  # Rounding can take it just below 0.
            "outside_se": ("state", outside_se),
            "settled": ("state", is_settled),
        },
        coords={
            "state": list(model.states),
            "left": (dims, edges[:, :-1]),
            "right": (dims, edges[:, 1:]),
        },
        attrs={"log": int(log), **settings},
    )
