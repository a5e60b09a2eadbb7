"""`rerun`: repeat a study from the settings that its result holds.

Every stored result has the attribute `settings`, a JSON record with these entries:

- `kind`: the name of the study;
- `model`: the model's parameters, and its equations or a fingerprint of its functions;
- `run`: the start, the times, the seed and the number of paths;
- `grid`: the names of the grid's axes, whose values are the result's coordinates;
- `options`: the study's other arguments.

A call that has no one run, such as `verdict`, records its `arguments` in the place of the last
three entries.

This file turns such a record back into the arguments of a call. A record from an earlier release
lacks some entries, and is then repeated by the rules that made it.
"""

import inspect
import json
import os
from collections.abc import Callable, Container, Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._equations.averages import expression_of, stored_average
from .._execution.grid import GridLike
from .._io.result_files import as_path, read_dataset
from .._io.run_record import differences, require_known_rules, restore_model, run_arguments
from .._io.stored_calls import UNRECORDED_ARGUMENTS
from .._model.model import Model
from .._persistence.estimator_names import WITHOUT_PILOTS
from .._slopes.difference_steps import AbsoluteSteps
from .._slopes.observables import build_observable
from .density import stationary_density
from .extinction_risk import extinction_risk
from .extinction_time import extinction_time
from .global_sensitivity import global_sensitivity
from .graph import invasion_graph
from .invasion import invasion_rate
from .long_run import long_run
from .maximize import maximize
from .phase import phase_diagram
from .recorded_simulation import recorded_simulation
from .sensitivity import sensitivity
from .sweep import sweep
from .threshold import threshold
from .verdict import verdict

if TYPE_CHECKING:
    from xarray import Dataset

STUDIES_BY_KIND: dict[str, Callable[..., Any]] = {
    "simulate": recorded_simulation,
    "sweep": sweep,
    "phase_diagram": phase_diagram,
    "sensitivity": sensitivity,
    "long_run": long_run,
    "threshold": threshold,
    "extinction_risk": extinction_risk,
    "extinction_time": extinction_time,
    "verdict": verdict,
    "invasion_rate": invasion_rate,
    "invasion_graph": invasion_graph,
    "stationary_density": stationary_density,
    "maximize": maximize,
    "global_sensitivity": global_sensitivity,
}
"""The function that makes each `kind` of result."""

# The names that a record may hold. A file may come from anyone, so it can only say how to compute.
# In particular it cannot set `out`, which would let it write to a path of its choice.
_STORED_NAMES = frozenset(
    """
    u0 t1 dt burn_in paths key scheme sampler extinction_threshold save_every save_at
    invasion second_moment step_bias kappa persistence tolerance
    wrt of species check step step_sizes elasticity
    average rtol budget chosen control_variates estimator
    parameter bracket residents
    by census quantiles
    """.split()
)

# The value of `control_variates` that gives each stored estimator.
_CONTROL_VARIATES = {"plain": False, "rates": None, "all": True}

# The arguments that can be functions. A record holds only a fingerprint of such a one, as a dict.
_FUNCTION_ARGUMENTS = ("of", "average")


def _stored_grid(result: "Dataset", record: dict[str, Any]) -> GridLike | None:
    """Rebuild the argument `grid` from the result's coordinates; None if it had no grid."""
    axes = {name: result[name].values.ravel() for name in record["names"]}
    if record["listed"]:
        points = zip(*axes.values(), strict=True)
        return [dict(zip(axes, point, strict=True)) for point in points]
    return axes or None


def _has_invasion_rates(kind: str, options: dict[str, Any]) -> bool:
    if kind == "sweep":
        return bool(options["invasion"])
    if kind == "sensitivity":
        return options["of"] == "invasion_rate"
    return kind == "phase_diagram"


def _stored_control_variates(kind: str, options: dict[str, Any]) -> object:
    """Return the value of `control_variates` that repeats the estimator of a finite window."""
    estimator = options.get("estimator")
    if estimator:
        return _CONTROL_VARIATES[estimator]
    # Invasion rates that were stored without an estimator were made before there were pilot runs.
    return WITHOUT_PILOTS if _has_invasion_rates(kind, options) else None


def _require_known_names(names: Iterable[str], known: Container[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(
                f"The result's record holds {name!r}, which jaxpp never stores. It was edited, or "
                "comes from a later release. Get the original file, or upgrade jaxpp."
            )


def _arguments_of_call(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments from a record that holds a call, and not a run."""
    require_known_rules(settings)
    arguments = dict(settings["arguments"])
    parameters = inspect.signature(STUDIES_BY_KIND[settings["kind"]]).parameters
    _require_known_names(arguments, parameters.keys() - set(UNRECORDED_ARGUMENTS))
    if "key" in arguments:
        arguments["key"] = np.array(arguments["key"], np.uint32)
    return arguments


def _stored_arguments(result: "Dataset", settings: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of the call that made the result, all but its model."""
    kind = settings["kind"]
    if kind not in STUDIES_BY_KIND:
        raise ValueError(
            f"The result is of the kind {kind!r}, but this version can repeat only "
            f"{', '.join(STUDIES_BY_KIND)}. Upgrade jaxpp."
        )
    if "arguments" in settings:
        return _arguments_of_call(settings)

    arguments = run_arguments(settings["run"]) | settings["options"]
    # These are the settings that the study chose itself, such as the step of a long run.
    chosen_by_study = arguments.pop("chosen", ())
    _require_known_names((*arguments, *chosen_by_study), _STORED_NAMES)

    if kind in ("extinction_risk", "extinction_time"):
        # These calls take nothing of the run but its start and its seed, and choose the rest.
        kept = {name: arguments[name] for name in ("u0", "key", *settings["options"])}
        return kept | {"grid": _stored_grid(result, settings["grid"])}

    # A sensitivity may be of either sort, and only those of the long run have a tolerance.
    is_long_run = "rtol" in arguments
    if kind == "phase_diagram" or is_long_run:
        del arguments["extinction_threshold"]  # Every record has one, but these calls take none.
    if kind != "simulate":
        arguments["grid"] = _stored_grid(result, settings["grid"])
    if kind not in ("simulate", "threshold") and not is_long_run:
        arguments["control_variates"] = _stored_control_variates(kind, arguments)
        arguments.pop("estimator", None)
    if kind == "sensitivity" and arguments.pop("step_sizes", None) is None:
        arguments["step"] = AbsoluteSteps(arguments["step"])

    # Given None, the study chooses them again, and from the same seed it chooses the same.
    return arguments | dict.fromkeys(chosen_by_study, None)


def _require_same_functions(
    model: Model, arguments: dict[str, Any], settings: dict[str, Any]
) -> None:
    """Refuse an `of` or an `average` that computes something else than the one that was stored."""
    stored_arguments = settings["arguments" if "arguments" in settings else "options"]
    for name in _FUNCTION_ARGUMENTS:
        stored_record = stored_arguments.get(name)
        if not isinstance(stored_record, dict) or not callable(arguments[name]):
            continue
        record: object
        if name == "of":
            observable = build_observable(
                model, arguments[name], species=None, kappa=None, burn_in=None
            )
            record = observable.record(model)
        else:
            record = expression_of(model, arguments[name]).record()
        if differences(record, stored_record):
            raise ValueError(
                f"{name} is not the function that made this result. To use another function, call "
                f"{settings['kind']} itself."
            )


def rerun(
    result: "Dataset | str | os.PathLike[str]", model: Model | None = None, **changes: Any
) -> Any:
    """Repeat a study from its result or from its file, with the same settings and the same noise.

    It takes any file that `out=` or the command `jaxpp run` has written, or the Dataset of any call
    that takes `out=`. Other results, such as a verdict, hold their settings only in their files.

    Args:
        result: The Dataset, or the path of its netCDF file.
        model: The model, if you built it from Python functions, since a file cannot hold those. It
            is refused if they compute anything else than they did. The parameters' values always
            come from the result.
        changes: Arguments of the study to override, such as `paths=4000` or `seed=1`. If `of` or
            `average` was a Python function, pass it again here.

    Returns:
        The new result, as the study documents it.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ds = pp.sweep(model, {"sigma1": [0.2, 0.6]}, u0=(1, 1, 1), t1=50.0, dt=0.25, paths=32)
    >>> pp.rerun(ds).equals(ds)
    True
    """
    if isinstance(result, str | os.PathLike):
        result = read_dataset(as_path("result", result))
    if "settings" not in getattr(result, "attrs", {}):
        raise ValueError(
            "result has no settings to repeat. Pass the whole Dataset that a study returned, or "
            "the path of the file that its out= has written."
        )
    settings = json.loads(result.attrs["settings"])

    arguments = _stored_arguments(result, settings)
    if "seed" in changes:
        # The stored seed may come back as a key, and a call refuses both.
        arguments.pop("key", None)
    elif "key" in changes:
        arguments.pop("seed", None)
    if changes.keys() & {"save_every", "save_at"}:  # Either one takes the place of both.
        arguments.pop("save_every", None)
        arguments.pop("save_at", None)
    arguments |= changes
    for name in _FUNCTION_ARGUMENTS:
        if isinstance(arguments.get(name), dict):
            raise ValueError(
                f"The result came from a Python function, which a file cannot hold. Pass it again "
                f"as {name}=."
            )

    dtype = settings["dtype"] if "arguments" in settings else settings["run"]["dtype"]
    with jax.enable_x64(dtype == "float64"):
        model = restore_model(settings["model"], model)
        if isinstance(arguments.get("average"), str) and "average" not in changes:
            # Stored text is read by the rules under which it was first read.
            arguments["average"] = stored_average(model, arguments["average"])
        _require_same_functions(model, arguments, settings)
        return STUDIES_BY_KIND[settings["kind"]](model, **arguments)
