"""The JSON record of a run: enough to repeat it, and to tell it from any other."""

import json
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._equations.building import typed_model
from .._equations.translation import Recipe
from .._execution.run import Run, UnrevisedStep
from .._model import rules
from .._model.model import Model, model_from_blueprint, structure_of, unchecked_copy, values_of
from .._model.published import PUBLISHED, Published
from .._solver.plan import REVISION
from .._tracing.fingerprint import Fingerprint

Settings = dict[str, Any]
"""JSON's types, and a `Fingerprint` for each function, which a file cannot hold."""


def as_json(settings: Any) -> str:
    return json.dumps(settings, default=lambda signature: signature.record)


def describe_model(model: Model) -> Settings:
    structure, values = structure_of(model), values_of(model)
    record = {
        "class": "Model",
        "species": [[name, list(stages)] for name, stages in structure.species],
        "values": {name: float(value) for name, value in sorted(values.items())},
        **{name: x for forcing in structure.forcings for name, x in forcing.record().items()},
    }
    if (
        isinstance(model, Published)
        and type(model) in PUBLISHED.values()
        and "general" not in record
    ):
        arguments = {name: float(values[name]) for name in structure.user_parameters}
        return record | {"class": type(model).__name__, "arguments": arguments | model._arguments()}
    return record | {"fingerprint": structure.rates.fingerprint(values, structure.user_parameters)}


def _is_all_text(record: Settings) -> bool:
    """Whether the record holds typed equations that need none of the user's functions."""
    has_functions = isinstance(record.get("history"), dict) or "functions" in record.get(
        "equations", ()
    )
    return "equations" in record and not has_functions


def restore_model(record: Settings, own: Model | None) -> Model:
    if record["class"] in PUBLISHED:
        if own is not None:
            raise ValueError(
                f"The result holds its whole {record['class']} model. Leave out model=."
            )
        own = PUBLISHED[record["class"]](**record["arguments"])
    elif own is None and _is_all_text(record):
        recipe = Recipe(*map(record["equations"].get, Recipe._fields))
        own = model_from_blueprint(typed_model(recipe, record["species"], recipe.params, {}))
    elif own is None:
        raise ValueError(
            "The result came from a user's own model, whose functions a file cannot hold. "
            "Pass that model as model=; its numbers are taken from the result."
        )
    structure = structure_of(own).with_forcings(
        *(x.restored(record) for x in structure_of(own).forcings)
    )
    values = {name: np.float64(value) for name, value in record["values"].items()}
    model = unchecked_copy(own, values, structure)
    same = set(structure.user_parameters) <= set(values) and not differences(
        describe_model(model), record
    )
    if not same or not set(values) <= set(structure.table):
        raise ValueError("model is not the one that made this result: its rates or names differ.")
    rules.check(structure, values)
    return model


def describe_run(run: Run, t1: float, burn_in: float | None, paths: int) -> Settings:
    """The arguments as they were given: dt may have been shortened, and None is a default."""
    limits = zip(run.model.species, run.thresholds, run.thresholds_are_default, strict=True)
    thresholds = {name: None if is_default else float(x) for name, x, is_default in limits}
    record = {
        "u0": list(map(float, map(np.ldexp, run.start.mantissa, run.start.exponent))),
        "t1": float(t1),
        "dt": float(run.time_grid.h),
        "burn_in": None if burn_in is None else float(burn_in),
        "paths": paths,
        "seed": [int(word) for word in np.asarray(run.seed)],
        "scheme": run.plan.method.scheme,
        "sampler": run.plan.method.sampler,
        "extinction_threshold": thresholds,
        "dtype": jnp.result_type(float).name,
    }
    return (
        record | {"revision": run.plan.method.revision} if run.plan.method.revision > 1 else record
    )


def revision_of(record: Settings) -> int:
    """That of the rules under which a run was made. The first records do not name it."""
    return record.get("revision", 1)


def run_arguments(record: Settings) -> Settings:
    """The keyword arguments that `describe_run` describes."""
    if revision_of(record) > REVISION:
        raise ValueError("The result was made under the rules of a later release. Upgrade jaxpp.")
    implied = ("seed", "dtype", "revision")
    arguments = {name: value for name, value in record.items() if name not in implied}
    if revision_of(record) == 1:
        arguments["dt"] = UnrevisedStep(arguments["dt"])
    return arguments | {"key": np.array(record["seed"], np.uint32)}


def differences(new: Any, old: Any, name: str = "") -> list[str]:
    """What differs between two records, by name."""
    if isinstance(new, Mapping) and isinstance(old, Mapping):
        keys = dict.fromkeys([*new, *old])
        return [d for key in keys for d in differences(new.get(key), old.get(key), key)]
    if name == "fingerprint":
        return (
            [] if isinstance(new, Fingerprint) and old and new.matches(old) else ["the functions"]
        )
    new = json.loads(as_json(new))
    if name == "sha256":
        return [] if new == old else ["the grid's values"]
    return [] if new == old else [f"{name} ({old} there, {new} here)"]
