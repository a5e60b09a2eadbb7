"""Exact gradients of the persistence bounds, beside the simulated ones."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import flag
from ..._execution.grid import with_parameters_enabled
from ..._execution.run import build_run
from ..._model.model import Model
from ..._slopes.parameter_names import expand_names
from ..._studies.sensitivity import sensitivity
from .theorems import persistence_bounds

if TYPE_CHECKING:
    from xarray import Dataset

_NOTE = (
    "With compensated jumps the bounds contain sigma1, gamma1 and no other noise: the predator's "
    "noise has mean zero and drops out of the balances behind them. A zero here is a blind spot "
    "of the bound, not a sign that the parameter has no effect; see simulated_gradient."
)


def bound_sensitivity(
    model: Model,
    wrt: str | Sequence[str] | None = None,
    *,
    kappa: float | None = None,
    variance: bool = False,
    u0: Any = None,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    burn_in: float | None = None,
    seed: int | None = None,
    key: Array | None = None,
    scheme: str | None = None,
    sampler: str | None = None,
    extinction_threshold: Any = None,
    step: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    simulated: bool = False,
    rtol: float | None = None,
    budget: float | None = None,
) -> "Dataset":
    """The exact gradient of each persistence bound, and beside it, if asked, the simulated one.

    Args:
        model: a `WuYuan`.
        wrt, variance: as in `sensitivity`.
        kappa: add the published bounds with this κ.
        simulated: also find the true long-run averages and their slopes.
        t1, dt: simulate those of a finite window instead.
        u0, paths, burn_in, seed, key, scheme, sampler, extinction_threshold: as in `sensitivity`.
        step, out, progress, memory, rtol, budget: likewise.

    Returns:
        `gradient` (bound, parameter, state), NaN where a bound's conditions fail, and `value`. The
        bounds are "lower", "upper", "tight_lower", "tight_upper" and, with `kappa`,
        "published_lower" and "published_upper". A simulation adds `simulated_gradient` and
        `simulated_value`, each with its `_se`, and `flag`; that of the long run also their
        `_error`, and `outcome`.

    >>> import jaxpp as pp
    >>> ds = pp.bound_sensitivity(pp.preset("wu-yuan/fig3").model, ["sigma1"])
    >>> round(ds.gradient.sel(bound="upper", state="x").item(), 3)
    -3.333
    """
    import xarray

    given: dict[str, Any] = dict(
        u0=u0, t1=t1, dt=dt, paths=paths, burn_in=burn_in, seed=seed, key=key, scheme=scheme,
        sampler=sampler, extinction_threshold=extinction_threshold, step=step, out=out,
        progress=progress, memory=memory, rtol=rtol, budget=budget,
    )  # fmt: skip
    given = {name: value for name, value in given.items() if value is not None}
    if given and not (flag("simulated", simulated) or {"t1", "dt"} <= set(given)):
        raise ValueError(
            f"{next(iter(given))} is for a simulation. Give both t1 and dt with it, or for the "
            "long run simulated=True."
        )
    names = expand_names(model, wrt, variance)
    model = with_parameters_enabled(model, names)
    kinds: dict[str, dict[str, Any]] = {"": {}, "tight_": {"tight": True}}
    if kappa is not None:
        kinds["published_"] = {"published": True, "kappa": kappa}
    run = build_run(model, u0=np.ones(len(model.states)), t1=1, dt=1e-6)

    def all_bounds(changes: dict[str, Array]) -> Array:
        # The bounds hold σ only as σ², so a slope in σ² exists at 0 too.
        lifted = {
            k: x + 1e-24 * bool(run.structure.variables[k].square_of) for k, x in changes.items()
        }
        changed = run.with_changes(lifted).model
        found = [persistence_bounds(changed, **options) for options in kinds.values()]
        return jnp.stack([side for bounds in found for side in (bounds.lower, bounds.upper)])

    centre = {name: jnp.asarray(run.value(name), float) for name in names}
    value, slopes = jax.device_get(
        jax.jit(lambda c: (all_bounds(c), jax.jacfwd(all_bounds)(c)))(centre)
    )
    gradient = np.stack([np.where(np.isnan(value), np.nan, slopes[name]) for name in names], axis=1)
    labels = [kind + side for kind in kinds for side in ("lower", "upper")]
    result = xarray.Dataset(
        {
            "gradient": (("bound", "parameter", "state"), gradient),
            "value": (("bound", "state"), value),
        },
        {"bound": labels, "parameter": names, "state": list(model.states)},
        {"note": _NOTE},
    )
    if not (given or flag("simulated", simulated)):
        return result
    found = sensitivity(model, names, **given)
    measured = [str(name) for name in found if str(name).startswith(("gradient", "value"))]
    result = result.assign({f"simulated_{name}": found[name] for name in measured})
    window = "long run" if t1 is None else f"over [{burn_in or 0:g}, {t1:g}]"
    kept = {name: found[name] for name in ("flag", "outcome") if name in found}
    return result.assign(kept).assign_attrs(simulated=window)
