"""The long-run distribution of the states: histograms and covariances."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import flag, real_array, warn, whole_number
from .._execution.moments import mean_and_se
from .._execution.run import EXTINCTION_THRESHOLD, build_run
from .._model.model import Model
from .ensemble import run_ensemble

if TYPE_CHECKING:
    from xarray import Dataset


@partial(jax.jit, static_argnums=(1, 2))
@partial(jax.vmap, in_axes=(2, None, None, None))
def _gather(logs: Array, bins: int, log: bool, limits: Array | None) -> tuple[Array, ...]:
    """For one state: the edges, each path's share in each bin, and its shift between the halves."""
    samples, half = logs if log else jnp.exp(logs), logs.shape[1] // 2
    seen = jnp.where(jnp.isneginf(samples), jnp.nan, samples)  # ln 0 is outside every bin
    low, high = jnp.nanquantile(seen, jnp.array([0.001, 0.999])) if limits is None else limits
    pad = jnp.where(high - low > 1e-4 * abs(high), 0, 1e-3 * abs(high) + 1e-30)
    edges = jnp.linspace(low - pad, high + pad, bins + 1)
    shares = jax.vmap(lambda row: jnp.histogram(row, edges)[0])(samples) / logs.shape[1]
    # The offset keeps a path that rests at one value, to within rounding, on one side.
    below = logs[..., None] <= jnp.quantile(logs, jnp.linspace(0.1, 0.9, 9), method="lower") + 1e-4
    return edges, shares, below[:, :half].mean(axis=1) - below[:, -half:].mean(axis=1)


def _sampled(
    model: Model, paths: Any, burn_in: Any, samples: Any, arguments: dict[str, Any]
) -> tuple[Array, dict[str, Any]]:
    """ln u of the sound paths, at even times after the burn-in; and the run's settings."""
    paths, t1 = whole_number("paths", paths, minimum=2), real_array("t1", arguments["t1"])
    run = build_run(model, burn_in=t1 / 2 if burn_in is None else burn_in, **arguments)
    window = int(run.time_grid.steps - run.time_grid.burn_steps)
    if window < 4:
        raise ValueError("burn_in leaves fewer than 4 steps to sample. Raise t1.")
    save_every = max(1, window // whole_number("samples", samples, minimum=4))
    outcome, substeps, saved = run_ensemble(run, paths, save_every)
    sound = np.flatnonzero(np.asarray(outcome.status) == 0)
    if len(sound) < 2:
        raise ValueError("Nearly all paths failed, so there is nothing to use. Take a smaller dt.")
    assert outcome.log_us is not None
    logs = outcome.log_us[sound, int(np.searchsorted(saved, run.time_grid.burn_steps + 1)) :]
    return logs, {"t1": float(t1), "dt": float(run.time_grid.h) / substeps, "paths": paths}


def _warn_unless(settled: np.ndarray, model: Model) -> None:
    if not settled.all():
        moving = ", ".join(np.array(model.states)[~settled])
        warn(f"{moving} had not settled: it may die out or grow, or need a larger burn_in and t1.")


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
    """Each state's long-run distribution, binned on the device.

    Args:
        model, u0, t1, dt, paths, seed, key, scheme, sampler: as in `simulate`.
        burn_in: half of t1 by default.
        bins: how many.
        limits: of the bins; by default each state's 0.1% and 99.9% quantiles.
        log: bin ln u rather than u; `limits` are then of ln u.
        samples: about how many points of each path to use.
        extinction_threshold: checked as in `simulate`; no bin depends on it.

    Returns:
        `density` and its `_se` (state, bin), with coordinates `left` and `right`; `outside`, the
        share of samples beyond the limits; and `settled`, which is False if the distribution
        function moved between the halves of the window by 0.01 and four standard errors.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> pp.stationary_histogram(model, (1, 1, 1), 2000.0, 0.25, paths=64).density.shape
    (3, 40)
    """
    import xarray

    bins = whole_number("bins", bins, maximum=10_000)
    ends = None if limits is None else real_array("limits", limits)
    if ends is not None and not (ends.shape == (2,) and -np.inf < ends[0] < ends[1] < np.inf):
        raise ValueError(f"limits must be (low, high) with low < high, but got {limits!r}.")
    arguments = dict(u0=u0, t1=t1, dt=dt, seed=seed, key=key, scheme=scheme, sampler=sampler)
    arguments["extinction_threshold"] = extinction_threshold
    logs, attrs = _sampled(model, paths, burn_in, samples, arguments)
    edges, shares, shifts = jax.device_get(_gather(logs, bins, flag("log", log), ends))
    share, share_se = mean_and_se(np.moveaxis(shares, 1, 0))
    shift, shift_se = mean_and_se(np.moveaxis(shifts, 1, 0))
    outside, outside_se = mean_and_se(1 - shares.sum(axis=2).T)
    settled = ~(abs(shift) > np.maximum(4 * shift_se, 0.01)).any(axis=1)
    _warn_unless(settled, model)
    if not np.isfinite(edges).all():
        warn("Some densities are beyond a float's range, so bins are NaN. Try log=True, or limits.")
    dims, widths = ("state", "bin"), np.diff(edges)
    data = {"density": (dims, share / widths), "density_se": (dims, share_se / widths)}
    per_state = {"outside": np.maximum(outside, 0), "outside_se": outside_se, "settled": settled}
    coords = {
        "state": list(model.states),
        "left": (dims, edges[:, :-1]),
        "right": (dims, edges[:, 1:]),
    }
    attrs = {"log": int(log), **attrs}
    return xarray.Dataset(data | {k: ("state", v) for k, v in per_state.items()}, coords, attrs)
