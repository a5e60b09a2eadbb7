"""Run a stored result again from its own record."""

import json
import os
from typing import TYPE_CHECKING, Any

import jax

from .._models.model import Model
from .._simulation.request import build_request
from .._simulation.simulate import simulate
from .files import load, stamp
from .phase import phase_diagram
from .sensitivity import sensitivity
from .settings import describe_model, describe_run, restore_model, run_arguments
from .sweep import sweep

if TYPE_CHECKING:
    from xarray import Dataset


def _grid(result: "Dataset", record: dict[str, Any]) -> Any:
    axes = {name: result[name].values.ravel() for name in record["names"]}
    if record["listed"]:
        return [dict(zip(axes, row, strict=True)) for row in zip(*axes.values(), strict=True)]
    return axes or None


def rerun(
    result: "Dataset | str | os.PathLike[str]", model: Model | None = None, **changes: Any
) -> "Dataset":
    """Repeat a sweep, phase diagram, sensitivity study or `jaxpp run` from its result or its file.

    `changes` override its arguments, such as `paths=4000`. A user's own model, or a function
    given as `of`, cannot be stored and must be passed again.
    """
    result = load(result) if isinstance(result, str | os.PathLike) else result
    if "settings" not in getattr(result, "attrs", {}):
        raise ValueError(
            "result has no settings. Pass a result of sweep, phase_diagram or sensitivity."
        )
    settings = json.loads(result.attrs["settings"])
    arguments = run_arguments(settings["run"]) | settings["options"]
    if "seed" in changes:
        del arguments["key"]
    if settings["kind"] == "phase_diagram":
        del arguments["extinction_threshold"]
    if settings["kind"] != "simulate":
        arguments["grid"] = _grid(result, settings["grid"])
    arguments |= changes
    if isinstance(arguments.get("of"), dict):
        raise ValueError("The result came from a user's own function. Pass it again as of=.")
    with jax.enable_x64(settings["run"]["dtype"] == "float64"):
        return CALLS[settings["kind"]](restore_model(settings["model"], model), **arguments)


def simulation(
    model: Model, *, paths: int = 1, save_every: int | None = None, **run: Any
) -> "Dataset":
    """`simulate` as a Dataset that holds its own record."""
    solution = simulate(model, paths=paths, save_every=save_every, **run)
    request = build_request(model, **run)
    record = describe_run(request, solution.t1, solution.burn_in, len(solution.status))
    options = {"save_every": None if save_every is None else int(save_every)}
    settings = {
        "kind": "simulate",
        "model": describe_model(request.model),
        "run": record,
        "options": options,
    }
    return solution.to_xarray().assign_attrs(stamp(settings))


CALLS: dict[str, Any] = {
    "simulate": simulation,
    "sweep": sweep,
    "phase_diagram": phase_diagram,
    "sensitivity": sensitivity,
}
"""By the `kind` of a result."""
