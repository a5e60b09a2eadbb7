"""The JSON record of a run: enough to repeat it, and to tell it from any other."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._models import rules
from .._models.builtin import BuiltIn
from .._models.catalogue import MODELS
from .._models.form import Form
from .._models.model import Model
from .._simulation.request import Request

Settings = dict[str, Any]
_STRUCTURE = ("jumps", "marks", "compensated", "clocks", "correlated", "first_regime", "impulses")


@partial(jax.jit, static_argnums=0)
def _probe(form: Form, values: dict[str, Array]) -> Array:
    """The rates at fixed states, times and nudged parameters.

    A file cannot hold a user's functions, and their traces differ between versions of JAX.
    """
    rows = []
    for k, scale in enumerate((0.03, 0.7, 9.0)):
        u = scale * (1 + 0.37 * jnp.arange(len(form.states)))
        nudged = {name: values[name] + 0.013 * k for name in form.ecological_names}
        p = form.with_derived(values | nudged)
        rows += [form.rate(which, u, p, 1.7 * scale) for which in ("growth", "inflow", "noise")]
    return jnp.concatenate(rows)


def fingerprint(numbers: Any) -> list[float]:
    return (
        np.nan_to_num(np.asarray(numbers, float), nan=-1e30, posinf=1e30, neginf=-1e30)
        .ravel()
        .tolist()
    )


def describe_model(model: Model) -> Settings:
    form = model._form
    record = {
        "class": "Model",
        "species": [[name, list(stages)] for name, stages in form.species],
        "values": {name: float(value) for name, value in sorted(model._values.items())},
        "regimes": [sorted(changed) for changed in form.regimes],
        **{name: getattr(form, name) for name in _STRUCTURE},
    }
    if isinstance(model, BuiltIn) and type(model) in MODELS.values():
        arguments = {name: float(model._values[name]) for name in form.ecological_names}
        return record | {"class": type(model).__name__, "arguments": arguments | model._arguments()}
    return record | {"fingerprint": fingerprint(_probe(form, model._values))}


def restore_model(record: Settings, own: Model | None) -> Model:
    if record["class"] in MODELS:
        if own is not None:
            raise ValueError(
                f"The result holds its whole {record['class']} model. Leave out model=."
            )
        own = MODELS[record["class"]](**record["arguments"])
    elif own is None:
        raise ValueError(
            "The result came from a user's own model, whose functions a file cannot hold. "
            "Pass that model as model=; its numbers are taken from the result."
        )
    structure = {name: record[name] for name in _STRUCTURE}
    form = dataclasses.replace(own._form, regimes=tuple(map(tuple, record["regimes"])), **structure)
    values = {name: np.float64(value) for name, value in record["values"].items()}
    model = own._with(values, form)
    if not set(form.ecological_names) <= set(values) or differences(describe_model(model), record):
        raise ValueError("model is not the one that made this result: its rates or names differ.")
    rules.check(form, values)
    return model


def describe_run(request: Request, t1: float, burn_in: float | None, paths: int) -> Settings:
    start = zip(*request.start, strict=True)
    return {
        "u0": [float(np.ldexp(w, e)) for w, e in start],
        "t1": float(t1),
        "dt": float(request.clock.h),
        "burn_in": None if burn_in is None else float(burn_in),
        "paths": paths,
        "seed": [int(word) for word in np.asarray(request.seed)],
        "scheme": request.plan.scheme,
        "sampler": request.plan.sampler,
        "extinction_threshold": dict(
            zip(request.model.species, map(float, request.limits), strict=True)
        ),
        "dtype": jnp.result_type(float).name,
    }


def run_arguments(record: Settings) -> Settings:
    """The keyword arguments that `describe_run` describes."""
    arguments = {name: value for name, value in record.items() if name not in ("seed", "dtype")}
    return arguments | {"key": np.array(record["seed"], np.uint32)}


def differences(new: Any, old: Any, name: str = "") -> list[str]:
    """What differs between two records, by name."""
    if isinstance(new, Mapping) and isinstance(old, Mapping):
        keys = dict.fromkeys([*new, *old])
        return [d for key in keys for d in differences(new.get(key), old.get(key), key)]
    if name == "fingerprint":
        alike = new and old and len(new) == len(old) and np.allclose(new, old, 1e-5, 1e-6)
        return [] if alike else ["the functions"]
    if name == "sha256":
        return [] if new == old else ["the grid's values"]
    return [] if new == old else [f"{name} ({old} there, {new} here)"]
