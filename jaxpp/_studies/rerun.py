"""Run a stored result again from its own record."""

import json
import os
from typing import TYPE_CHECKING, Any

import jax

from .._equations.averages import expression_of, stored_average
from .._execution.run import build_run
from .._io.result_files import load, result_attributes
from .._io.run_record import describe_model, describe_run, differences, restore_model, run_arguments
from .._model.model import Model
from .._persistence.estimator_names import WITHOUT_PILOTS
from .._slopes.difference_steps import AbsoluteSteps
from .._slopes.observables import build_observable
from .long_run import long_run
from .phase import phase_diagram
from .sensitivity import sensitivity
from .simulate import simulate
from .sweep import sweep

if TYPE_CHECKING:
    from xarray import Dataset


_STORED = frozenset(
    """u0 t1 dt burn_in paths key scheme sampler extinction_threshold save_every invasion
    second_moment step_bias kappa persistence tolerance budget chosen estimator wrt of species check
    step elasticity average rtol control_variates step_sizes""".split()
)


def _grid(result: "Dataset", record: dict[str, Any]) -> Any:
    axes = {name: result[name].values.ravel() for name in record["names"]}
    if record["listed"]:
        return [dict(zip(axes, row, strict=True)) for row in zip(*axes.values(), strict=True)]
    return axes or None


def _stored_arguments(result: "Dataset", settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the call that made the result.

    A file may come from anyone, so it can set only what says how to compute, and never a path.
    """
    kind = settings["kind"]
    if kind not in STUDIES_BY_KIND:
        raise ValueError(
            f"The result is of the kind {kind!r}, and this jaxpp can repeat "
            f"{', '.join(STUDIES_BY_KIND)}. "
            "Upgrade jaxpp."
        )
    arguments = run_arguments(settings["run"]) | settings["options"]
    for name in (*arguments, *arguments.get("chosen", ())):
        if name not in _STORED:
            raise ValueError(
                f"The result's record holds {name!r}, which jaxpp never stores. It was edited, or "
                "comes from a later release. Get the original file, or upgrade jaxpp."
            )
    is_long_run = "rtol" in arguments
    if kind == "phase_diagram" or is_long_run:
        del arguments["extinction_threshold"]
    if kind != "simulate":
        arguments["grid"] = _grid(result, settings["grid"])
    if kind != "simulate" and not is_long_run:
        methods = {None: WITHOUT_PILOTS, "plain": False, "rates": None, "all": True}
        method = arguments.pop("estimator", None)
        had_rates = arguments.get(
            "invasion", arguments.get("of", "invasion_rate") == "invasion_rate"
        )
        arguments["control_variates"] = methods[method] if method or had_rates else None
    if kind == "sensitivity" and arguments.pop("step_sizes", None) is None:
        arguments["step"] = AbsoluteSteps(arguments["step"])
    chosen = arguments.pop("chosen", ())
    return arguments | dict.fromkeys(chosen)


def rerun(
    result: "Dataset | str | os.PathLike[str]", model: Model | None = None, **changes: Any
) -> "Dataset":
    """Repeat a study, or a `jaxpp run`, from its result or its file.

    Args:
        result: a Dataset, or the path of its file.
        model: the user's own model, whose functions a file cannot hold. It is refused if they
            compute anything else than they did.
        changes: arguments to override, such as `paths=4000`; and `of` or `average`, if that was
            a function.

    Returns:
        The new Dataset.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ds = pp.sweep(model, {"sigma1": [0.2, 0.6]}, u0=(1, 1, 1), t1=50.0, dt=0.25, paths=32)
    >>> pp.rerun(ds).equals(ds)
    True
    """
    result = load(result) if isinstance(result, str | os.PathLike) else result
    if "settings" not in getattr(result, "attrs", {}):
        raise ValueError(
            "result has no settings. Pass one of sweep, phase_diagram, long_run or sensitivity."
        )
    settings = json.loads(result.attrs["settings"])
    arguments = _stored_arguments(result, settings)
    if "seed" in changes:
        del arguments["key"]
    arguments |= changes
    for name in ("of", "average"):
        if isinstance(arguments.get(name), dict):
            raise ValueError(
                f"The result came from a user's own function. Pass it again as {name}=."
            )
    with jax.enable_x64(settings["run"]["dtype"] == "float64"):
        model = restore_model(settings["model"], model)
        if isinstance(arguments.get("average"), str) and "average" not in changes:
            arguments["average"] = stored_average(model, arguments["average"])
        records = {
            "of": lambda of: build_observable(model, of, None, None, None).record(model),
            "average": lambda average: expression_of(model, average).record(),
        }
        for name, record in records.items():
            stored = settings["options"].get(name)
            own = isinstance(stored, dict) and callable(arguments[name])
            if own and differences(record(arguments[name]), stored):
                raise ValueError(
                    f"{name} is not the function that made this result. For another, call "
                    f"{settings['kind']}."
                )
        return STUDIES_BY_KIND[settings["kind"]](model, **arguments)


def simulation(
    model: Model, *, paths: int = 1, save_every: int | None = None, **arguments: Any
) -> "Dataset":
    """`simulate` as a Dataset that holds its own record."""
    solution = simulate(model, paths=paths, save_every=save_every, **arguments)
    run = build_run(model, **arguments)
    record = describe_run(run, solution.t1, solution.burn_in, len(solution.status))
    options = {"save_every": None if save_every is None else int(save_every)}
    settings = {
        "kind": "simulate",
        "model": describe_model(run.model),
        "run": record,
        "options": options,
    }
    result = solution.to_xarray()
    if run.plan.method.revision == 1:
        result = result.drop_vars("extinction_threshold")
    return result.assign_attrs(result_attributes(settings) | {"dt": solution.dt})


STUDIES_BY_KIND: dict[str, Any] = {
    "simulate": simulation,
    "sweep": sweep,
    "phase_diagram": phase_diagram,
    "sensitivity": sensitivity,
    "long_run": long_run,
}
"""By the `kind` of a result."""
