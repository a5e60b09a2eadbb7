"""Which models a paper's theorems speak of."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.model import Model, structure_of, values_of
from .._model.published import NotCoveredError, Published
from .._tracing.calling import Params


def covered(model: Model, kind: type[Published], what: str, allowed: Iterable[str] = ()) -> Params:
    """The parameters as arrays of one shape, if the model is a `kind` with no other features."""
    way_out = "Use invasion_rate or verdict, which work for any model."
    structure, values = structure_of(model), values_of(model)
    if not isinstance(model, kind):
        found = type(model).__name__
        raise NotCoveredError(f"{what} hold for {kind.__name__} only, but got {found}. {way_out}")
    for feature in (*model._departures(), *structure.features(values)):
        if feature not in allowed:
            raise NotCoveredError(f"{what} do not cover a model with {feature}. {way_out}")
    values = dict.fromkeys(structure.table, 0.0) | values
    arrays = jnp.broadcast_arrays(*(jnp.asarray(value, float) for value in values.values()))
    return Params(dict(zip(values, arrays, strict=True)))


def by_state(*entries: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)
