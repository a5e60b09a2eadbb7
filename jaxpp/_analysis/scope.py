"""Which models a paper's theorems speak of."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._models.form import Params
from .._models.model import Model, check_model


class NotCoveredError(ValueError):
    """A theorem was asked about a model outside its hypotheses."""


def _features(model: Model) -> dict[str, bool]:
    form, rate = model._form, model._values.get("jump_rate", 0.0)
    return {
        "another functional response": getattr(model, "response", "holling2") != "holling2",
        "jumps": is_traced(rate) or bool(np.any(rate != 0)),
        "uncompensated jumps": not form.compensated,
        "a clock per state": form.clocks != "shared",
        "correlated noise": form.correlated,
        "regimes": bool(form.regimes),
        "impulses": bool(form.impulses),
    }


def covered(model: Model, kind: type, what: str, allowed: Iterable[str] = ()) -> Params:
    """The parameters as arrays of one shape, if the model is a `kind` with no other features."""
    way_out = "Use invasion_rate or verdict, which work for any model."
    if not isinstance(check_model(model), kind):
        found = type(model).__name__
        raise NotCoveredError(f"{what} hold for {kind.__name__} only, but got {found}. {way_out}")
    for feature, present in _features(model).items():
        if present and feature not in allowed:
            raise NotCoveredError(f"{what} do not cover a model with {feature}. {way_out}")
    values = {"jump_rate": 0.0} | model._values
    arrays = jnp.broadcast_arrays(*(jnp.asarray(value, float) for value in values.values()))
    return Params(dict(zip(values, arrays, strict=True)))


def by_state(*entries: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)
