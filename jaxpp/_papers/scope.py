"""Check that a model meets the hypotheses of a theorem, before a closed form is applied to it."""

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._model.model import Model, structure_of, values_of
from .._model.published import NotCoveredError, Published
from .._tracing.calling import Params

_ADVICE = "Use invasion_rate or verdict, which work for any model."


def parameters_if_covered(
    model: Model, model_class: type[Published], theorems: str, allowed: Collection[str] = ()
) -> Params:
    """Return a model's parameters, or raise `NotCoveredError` if the theorems do not cover it.

    Args:
        model: The user's model.
        model_class: The paper's model.
        theorems: Their name in the plural, to begin a message.
        allowed: The features beyond independent Brownian noise that they cover, such as "jumps".

    Returns:
        Every parameter that the model could have, as arrays of one shape. One that is not set is 0.
    """
    structure = structure_of(model)
    values = values_of(model)
    if not isinstance(model, model_class):
        raise NotCoveredError(
            f"{theorems} hold for {model_class.__name__} only, but got {type(model).__name__}. "
            f"{_ADVICE}"
        )
    for feature in (*model._departures(), *structure.features(values)):
        if feature not in allowed:
            raise NotCoveredError(f"{theorems} do not cover a model with {feature}. {_ADVICE}")

    values = dict.fromkeys(structure.table, 0.0) | values
    arrays = jnp.broadcast_arrays(*(jnp.asarray(value, float) for value in values.values()))
    return Params(dict(zip(values, arrays, strict=True)))


def by_state(*entries: ArrayLike) -> Array:
    """Stack one entry for each state into an array of the shape (..., states)."""
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)
