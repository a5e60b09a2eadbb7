"""The long-run distribution of the states: histograms and covariances."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from .._checks import flag, warn
from .._execution.moments import mean_and_se
from .._model.model import Model
from .histogram import _sampled, _warn_unless

if TYPE_CHECKING:
    from xarray import Dataset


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
    """The long-run covariance of the states, over paths and over the time after `burn_in`.

    Args:
        model, u0, t1, dt, paths, seed, key, scheme, sampler: as in `simulate`.
        burn_in: half of t1 by default.
        log: of ln u rather than of u.
        samples: about how many points of each path to use.

    Returns:
        `covariance` (state, other) and `mean` (state), each with its `_se`; and `settled`, which
        is False if a state's mean or variance moved between the halves of the window.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> pp.stationary_covariance(model, (1, 1, 1), 2000.0, 0.25, paths=64).covariance.shape
    (3, 3)
    """
    import xarray

    arguments = dict(u0=u0, t1=t1, dt=dt, seed=seed, key=key, scheme=scheme, sampler=sampler)
    logs, attrs = _sampled(model, paths, burn_in, samples, arguments)
    with np.errstate(all="ignore"):
        x = np.asarray(logs, float) if flag("log", log) else np.exp(np.asarray(logs, float))
        mean, mean_se = mean_and_se(x.mean(axis=1))
        gaps, half = x - mean, x.shape[1] // 2
        each = np.einsum("pti,ptj->pij", gaps, gaps) / x.shape[1]
        covariance, se = mean_and_se(each)
        both = np.stack([gaps, gaps**2], axis=2)
        shift, shift_se = mean_and_se(both[:, :half].mean(axis=1) - both[:, -half:].mean(axis=1))
        variance = np.diag(covariance)
        spread = np.sqrt(variance) + 1e-3 * abs(mean)
        settled = (
            abs(shift) <= np.maximum(4 * shift_se, 0.02 * np.array([spread, spread**2]))
        ).all(axis=0)
        heavy = np.einsum("pii->pi", each).max(axis=0) > (0.1 + 8 / len(x)) * len(x) * spread**2
    _warn_unless(settled, model)
    if (heavy := heavy & settled).any():
        names = ", ".join(np.array(model.states)[heavy])
        warn(
            f"One path holds much of the variance of {names}, which may be infinite. Try log=True."
        )
    data: dict[str, Any] = {"covariance": covariance, "covariance_se": se, "settled": settled}
    data |= {"mean": mean, "mean_se": mean_se}
    return xarray.Dataset(
        {name: (("state", "other")[: value.ndim], value) for name, value in data.items()},
        dict.fromkeys(("state", "other"), list(model.states)),
        attrs | {"log": int(log)},
    )
