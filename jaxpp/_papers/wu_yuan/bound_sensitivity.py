"""`bound_sensitivity`: the exact slopes of the persistence bounds, beside the simulated slopes."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._checks import flag
from ..._execution.grid import with_parameters_enabled
from ..._execution.run import build_run
from ..._model.model import Model
from ..._slopes.parameter_names import expand_names
from ..._studies.sensitivity import sensitivity
from .bounds import persistence_bounds

if TYPE_CHECKING:
    from xarray import Dataset

_NOTE = (
    "With compensated jumps the bounds contain sigma1, gamma1 and no other noise: the predator's "
    "noise has mean zero and drops out of the balances behind them. A zero here is a blind spot "
    "of the bound, not a sign that the parameter has no effect; see simulated_gradient."
)

# The bounds hold σ only as σ², so they have a slope in σ² even at 0. But a model stores σ, and the
# square root has no slope at 0. Adding this to σ² steps around that, and is lost in rounding.
_LEAST_VARIANCE = 1e-24


def _exact_slopes(model: Model, names: list[str], kappa: float | None) -> "Dataset":
    """Return each bound's `value`, and its `gradient` in these parameters by autodiff."""
    import xarray

    # The arguments of `persistence_bounds`, by the prefix of the bounds' labels.
    kinds: dict[str, dict[str, Any]] = {"": {}, "tight_": {"tight": True}}
    if kappa is not None:
        kinds["published_"] = {"published": True, "kappa": kappa}
    labels = [prefix + side for prefix in kinds for side in ("lower", "upper")]

    # This run is never simulated. It only turns names such as sigma1_sq into a model's parameters.
    # Its start and its times are arbitrary, except that dt is small to pass the checks on the step.
    run = build_run(model, u0=np.ones(len(model.states)), t1=1, dt=1e-6)

    def all_bounds(point: dict[str, Array]) -> Array:
        """Return the bounds in the order of `labels`, of the shape (bounds, states)."""
        # `square_of` is set for a variance such as sigma1_sq, and names the σ that it squares.
        changes = {
            name: value + _LEAST_VARIANCE if run.structure.variables[name].square_of else value
            for name, value in point.items()
        }
        changed_model = run.with_changes(changes).model
        rows = []
        for arguments in kinds.values():
            bounds = persistence_bounds(changed_model, **arguments)
            rows += [bounds.lower, bounds.upper]
        return jnp.stack(rows)

    @jax.jit
    def bounds_and_slopes(point: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        return all_bounds(point), jax.jacfwd(all_bounds)(point)

    point = {name: jnp.asarray(run.value(name), float) for name in names}
    value, slopes = jax.device_get(bounds_and_slopes(point))
    # Autodiff gives 0 for a bound whose conditions fail, which would read as "no effect".
    gradient = np.stack([np.where(np.isnan(value), np.nan, slopes[name]) for name in names], axis=1)
    return xarray.Dataset(
        {
            "gradient": (("bound", "parameter", "state"), gradient),
            "value": (("bound", "state"), value),
        },
        coords={"bound": labels, "parameter": names, "state": list(model.states)},
        attrs={"note": _NOTE},
    )


def _with_simulated_slopes(result: "Dataset", slopes: "Dataset", window: str) -> "Dataset":
    """Add the variables of a result of `sensitivity`, under names that tell them from the exact."""
    renamed = {
        f"simulated_{name}": slopes[name]
        for name in slopes
        if str(name).startswith(("gradient", "value"))
    }
    remarks = {name: slopes[name] for name in ("flag", "outcome") if name in slopes}
    return result.assign(renamed).assign(remarks).assign_attrs(simulated=window)


def bound_sensitivity(
    model: Model,
    wrt: str | Sequence[str] | None = None,
    *,
    kappa: float | None = None,
    variance: bool = False,
    u0: ArrayLike | Sequence[float] | None = None,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    burn_in: float | None = None,
    seed: int | None = None,
    key: Array | None = None,
    scheme: str | None = None,
    sampler: str | None = None,
    extinction_threshold: float | Mapping[str, float] | None = None,
    step: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    simulated: bool = False,
    rtol: float | None = None,
    budget: float | None = None,
    executor: Executor | None = None,
    overwrite: bool = False,
) -> "Dataset":
    """Find how far each of the `persistence_bounds` moves for a unit change in each parameter.

    The bounds are on each state's long-run time average, and their slopes are exact. With
    `simulated=True`, or with `t1` and `dt`, the slopes of the true averages stand beside them, and
    show which effects the bounds miss. The arguments from `u0` on are for that simulation.

    Args:
        model: A `WuYuan`.
        wrt: The names of the parameters, as in `sensitivity`.
        kappa: Also give the slopes of the published bounds, those of the paper's Theorem 5.2. It is
            the bound κ on the average of x² that the theorem assumes.
        variance: Take the slopes in each σ² and not in σ, as in `sensitivity`.
        u0: The densities at time 0.
        t1: With `dt`, simulate the averages up to this time, and not those of the long run.
        dt: The time step, in the model's unit of time.
        paths: The number of paths.
        burn_in: The time at the start of each path that the averages leave out.
        seed: An integer that fixes the random numbers, as in `simulate`.
        key: A JAX random key, in the place of `seed`.
        scheme: The numerical scheme, as in `simulate`.
        sampler: The way in which jumps are drawn, as in `simulate`.
        extinction_threshold: The density under which a species counts as lost, as in `simulate`.
        step: The step of the finite differences, as in `sensitivity`.
        out: A file in which to keep the simulated slopes, as in `sensitivity`.
        progress: Whether to show a progress bar, as in `sweep`.
        memory: The most memory to use, in bytes, as in `sweep`.
        simulated: Also simulate the true long-run averages and their slopes.
        rtol: The relative error to reach in the long run, as in `sensitivity`.
        budget: The most work to spend, in path-steps, as in `sensitivity`.
        executor: Workers on which to run the paths, as in `sweep`.
        overwrite: Whether to replace what `out` holds, as in `sweep`.

    Returns:
        An xarray Dataset.

        - `value`, over (bound, state), holds the bounds. Their labels are "lower", "upper",
          "tight_lower", "tight_upper" and, with `kappa`, "published_lower" and "published_upper".
          The tight ones are the sharper bounds of `persistence_bounds(tight=True)`.
        - `gradient`, over (bound, parameter, state), holds their slopes. Both are NaN where a
          bound's conditions fail.
        - A simulation adds `simulated_value` and `simulated_gradient`, each with its `_se`, and
          the `flag` of `sensitivity`. One of the long run also adds each `_error`, and `outcome`.

    >>> import jaxpp as pp
    >>> ds = pp.bound_sensitivity(pp.preset("wu-yuan/fig3").model, ["sigma1"])
    >>> round(ds.gradient.sel(bound="upper", state="x").item(), 3)
    -3.333
    """
    for_simulation: dict[str, Any] = {
        "u0": u0,
        "t1": t1,
        "dt": dt,
        "paths": paths,
        "burn_in": burn_in,
        "seed": seed,
        "key": key,
        "scheme": scheme,
        "sampler": sampler,
        "extinction_threshold": extinction_threshold,
        "step": step,
        "out": out,
        "progress": progress,
        "memory": memory,
        "rtol": rtol,
        "budget": budget,
        "executor": executor,
        "overwrite": flag("overwrite", overwrite) or None,
    }
    for_simulation = {name: value for name, value in for_simulation.items() if value is not None}
    simulates = flag("simulated", simulated) or (t1 is not None and dt is not None)
    if for_simulation and not simulates:
        raise ValueError(
            f"{next(iter(for_simulation))} is for a simulation. Give both t1 and dt with it, or "
            "for the long run simulated=True."
        )

    names = expand_names(model, wrt, variance)
    # A parameter that is unset, such as the σ of a model without noise, is set to 0 so it can vary.
    model = with_parameters_enabled(model, names)
    result = _exact_slopes(model, names, kappa)
    if not simulates:
        return result
    slopes = sensitivity(model, names, **for_simulation)
    window = "long run" if t1 is None else f"over [{burn_in or 0:g}, {t1:g}]"
    return _with_simulated_slopes(result, slopes, window)
