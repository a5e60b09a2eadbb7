"""`simulate` as a study whose result can be stored and run again, as `jaxpp run` needs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._execution.placement import recording_devices
from .._execution.run import build_run
from .._io.result_files import result_attributes
from .._io.run_record import describe_model, describe_run
from .._model.model import Model
from .simulate import simulate

if TYPE_CHECKING:
    from xarray import Dataset


@recording_devices()
def recorded_simulation(
    model: Model,
    *,
    paths: int = 1,
    save_every: int | None = None,
    save_at: Sequence[float] | None = None,
    **arguments: Any,
) -> "Dataset":
    """Call `simulate`, and return its solution as a Dataset that holds the call's settings."""
    solution = simulate(model, paths=paths, save_every=save_every, save_at=save_at, **arguments)
    result = solution.to_xarray()

    options: dict[str, Any] = {"save_every": None if save_every is None else int(save_every)}
    if save_at is not None:
        options["save_at"] = result["time"].values.tolist()

    # The record has the step that was asked for, since a repeat will shorten it in the same way.
    run = build_run(model, **arguments)
    settings = {
        "kind": "simulate",
        "model": describe_model(run.model),
        "run": describe_run(run, solution.t1, solution.burn_in, len(solution.status)),
        "options": options,
    }
    if run.plan.method.revision == 1:  # A stored result of that revision has no such variable.
        result = result.drop_vars("extinction_threshold")
    return result.assign_attrs(result_attributes(settings) | {"dt": solution.dt})
