"""Exact gradients of the persistence bounds, beside the simulated ones."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.derivatives import expand_names
from .._analysis.wu_yuan import persistence_bounds
from .._models.model import Model
from .._simulation.request import build_request
from .grid import with_room_for
from .sensitivity import sensitivity

if TYPE_CHECKING:
    from xarray import Dataset

_NOTE = (
    "With compensated jumps the bounds contain sigma1, gamma1 and no other noise: the predator's "
    "noise has mean zero and drops out of the balances behind them. A zero here is a blind spot "
    "of the bound, not a sign that the parameter has no effect; see simulated_gradient."
)


def bound_sensitivity(
    model: Model, wrt: str | Sequence[str] | None = None, *, kappa: float | None = None, **run: Any
) -> "Dataset":
    """`gradient` (bound, parameter, state) of each persistence bound: exact; NaN where it fails.

    The bounds are "lower", "upper", "tight_lower" and "tight_upper"; with `kappa`, also
    "published_lower" and "published_upper". Given t1, dt and other arguments of `sensitivity`,
    `simulated_gradient` of the time average, its `_se` and its `flag` stand beside them.
    """
    import xarray

    names = expand_names(model, wrt, run.pop("variance", False))
    if extra := sorted({"of", "grid", "elasticity", "check"} & set(run)):
        raise ValueError(f"{extra[0]} is an argument of sensitivity only. Leave it out.")
    model = with_room_for(model, names)
    kinds: dict[str, dict[str, Any]] = {"": {}, "tight_": {"tight": True}}
    if kappa is not None:
        kinds["published_"] = {"published": True, "kappa": kappa}
    request = build_request(model, u0=np.ones(len(model.states)), t1=1, dt=1e-6)

    def all_bounds(changes: dict[str, Array]) -> Array:
        values = dict(request.changed(changes).model._values)
        for name in changes:
            if name.endswith("_sq"):
                # The bounds hold σ only as σ², so a slope in σ² exists at 0 too.
                values[name.removesuffix("_sq")] = jnp.sqrt(changes[name] + 1e-24)
        found = [persistence_bounds(model._with(values), **options) for options in kinds.values()]
        return jnp.stack([side for bounds in found for side in (bounds.lower, bounds.upper)])

    centre = {name: jnp.asarray(request.value(name), float) for name in names}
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
    if not run:
        return result
    simulated = sensitivity(model, names, **run)
    return result.assign(
        simulated_gradient=simulated["gradient"],
        simulated_gradient_se=simulated["gradient_se"],
        flag=simulated["flag"],
    )
