"""The JSON record of a study: enough to run it again, and to tell it from any other.

Every result file and checkpoint holds such a record, so its keys are part of the file format. A
file cannot hold the user's functions. The record has their fingerprint instead, against which a
model is tested when the user passes it in again.
"""

import json
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._equations.building import model_of_record
from .._execution.grid_run import GridRun
from .._execution.run import Run, UnrevisedStep
from .._model import rules
from .._model.model import Model, structure_of, unchecked_copy, values_of
from .._model.published import PUBLISHED, Published
from .._solver.plan import REVISION
from .._tracing.fingerprint import Fingerprint

Settings = dict[str, Any]
"""A record or a part of one. It holds JSON's types, and until it is written also `Fingerprint`s."""


def as_json(settings: object) -> str:
    """Return the text that a file holds for a record, or for any part of one."""
    return json.dumps(settings, default=lambda fingerprint: fingerprint.record)


def describe_model(model: Model) -> Settings:
    """Return the record of a model: its species, its numbers, its terms and its functions."""
    structure = structure_of(model)
    values = values_of(model)
    record: Settings = {
        "class": "Model",
        "species": [[name, list(stages)] for name, stages in structure.species],
        "values": {name: float(value) for name, value in sorted(values.items())},
        **structure.record(),
    }

    # A published model can be built again from its class and arguments. That fails for a user's
    # subclass of it, or if the user has added general terms, since both may bring new functions.
    is_unaltered = type(model) in PUBLISHED.values() and "general" not in record
    if isinstance(model, Published) and is_unaltered:
        parameters = {name: float(values[name]) for name in structure.user_parameters}
        record["class"] = type(model).__name__
        record["arguments"] = parameters | model._arguments()
    else:
        record["fingerprint"] = structure.rates.fingerprint(values, structure.user_parameters)
    return record


def _is_all_text(record: Settings) -> bool:
    """Whether the record holds typed equations that need none of the user's functions."""
    if "equations" not in record:
        return False
    history_is_a_function = isinstance(record.get("history"), dict)
    return not history_is_a_function and "functions" not in record["equations"]


def _model_with_the_functions(record: Settings, users_model: Model | None) -> Model:
    """Return a model that should have the record's functions. Its numbers may be any."""
    if record["class"] in PUBLISHED:
        if users_model is not None:
            raise ValueError(
                f"The result holds its whole {record['class']} model. Leave out model=."
            )
        return PUBLISHED[record["class"]](**record["arguments"])
    if users_model is not None:
        return users_model
    if not _is_all_text(record):
        raise ValueError(
            "The result came from a user's own model, whose functions a file cannot hold. "
            "Pass that model as model=; its numbers are taken from the result."
        )
    return model_of_record(record)


def restore_model(record: Settings, users_model: Model | None) -> Model:
    """Build the model that `describe_model` described.

    Args:
        record: The model's record.
        users_model: A model that supplies the functions which the record cannot hold. It is not
            needed for a published model or for typed equations.

    Raises:
        ValueError: If that model is needed but missing, or is not the one in the record.
    """
    template = _model_with_the_functions(record, users_model)
    structure = structure_of(template).restored(record)
    values = {name: np.float64(value) for name, value in record["values"].items()}
    model = unchecked_copy(template, values, structure)

    # The table of parameters comes last, because it cannot even be made for some wrong models.
    is_same_model = (
        set(structure.user_parameters) <= set(values)
        and not differences(describe_model(model), record)
        and set(values) <= set(structure.table)
    )
    if not is_same_model:
        raise ValueError("model is not the one that made this result: its rates or names differ.")
    rules.check(structure, values)
    return model


def describe_run(run: Run, t1: float, burn_in: float | None, paths: int) -> Settings:
    """Return the record of a run's arguments.

    `t1` and `burn_in` are recorded as the user gave them, and None stands for a default. The dt is
    the one that divides t1 evenly, before any division into substeps.
    """
    thresholds = {}
    for k, watched in enumerate(run.watched):
        thresholds[watched] = None if run.thresholds_are_default[k] else float(run.thresholds[k])

    method = run.plan.method
    record = {
        "u0": [float(u) for u in map(np.ldexp, run.start.mantissa, run.start.exponent)],
        "t1": float(t1),
        "dt": float(run.time_grid.h),
        "burn_in": None if burn_in is None else float(burn_in),
        "paths": paths,
        "seed": [int(word) for word in np.asarray(run.seed)],
        "scheme": method.scheme,
        "sampler": method.sampler,
        "extinction_threshold": thresholds,
        "dtype": jnp.result_type(float).name,
    }
    if method.revision > 1:  # Records of the first revision have no such key.
        record["revision"] = method.revision
    return record


def describe_study(kind: str, grid_run: GridRun, options: Settings) -> Settings:
    """Return the whole record of a study over a grid.

    Args:
        kind: The name of the public call, such as "sweep".
        grid_run: Its work.
        options: Its arguments besides those of the run.
    """
    return {
        "kind": kind,
        "model": describe_model(grid_run.run.model),
        "grid": grid_run.grid.describe(),
        "run": describe_run(grid_run.run, grid_run.t1, grid_run.burn_in, grid_run.paths),
        "options": options,
    }


def revision_of(record: Settings) -> int:
    """Return the revision of the rules under which a run was made, from that run's record."""
    return record.get("revision", 1)


def require_known_rules(record: Settings) -> None:
    """Raise a ValueError if a run or a call was made under a revision that this release lacks."""
    if revision_of(record) > REVISION:
        raise ValueError("The result was made under the rules of a later release. Upgrade jaxpp.")


def run_arguments(record: Settings) -> Settings:
    """Turn the record from `describe_run` back into the keyword arguments of a study."""
    require_known_rules(record)
    not_arguments = ("seed", "dtype", "revision")
    arguments = {name: value for name, value in record.items() if name not in not_arguments}
    arguments["key"] = np.array(record["seed"], np.uint32)
    if revision_of(record) == 1:
        arguments["dt"] = UnrevisedStep(arguments["dt"])
    return arguments


def differences(new: Any, old: Any, name: str = "") -> list[str]:
    """List what differs between two records, in words for a message.

    Args:
        new: The record of the present call, or the part of it under the key `name`.
        old: The same, as it was read from a file.
        name: The key of these parts.
    """
    if isinstance(new, Mapping) and isinstance(old, Mapping):
        listed = []
        for key in {**new, **old}:
            listed += differences(new.get(key), old.get(key), key)
        return listed

    if name == "fingerprint":
        is_same = isinstance(new, Fingerprint) and old and new.matches(old)
        return [] if is_same else ["the functions"]

    new = json.loads(as_json(new))  # As if read from a file, so that a tuple equals a list.
    if new == old:
        return []
    if name == "sha256":
        return ["the grid's values"]
    return [f"{name} ({old} there, {new} here)"]
