"""`grad`: automatic differentiation of a function of a model, by parameter name."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._model.model import Model, structure_of, unchecked_copy, values_of
from .._solver.derivatives import refuses_autodiff


def grad(function: Callable[..., Array]) -> Callable[..., dict[str, Array]]:
    """Differentiate a function of a model with respect to the model's parameters, like `jax.grad`.

    Automatic differentiation follows each path while its random events stay as they are. It would
    be wrong for a parameter that decides whether or when an event happens, so such parameters are
    left out: the jump rate, the rates of switching between regimes, the weights of a `Discrete`
    law, the times of impulses, and the time or the level at which a rate jumps. Use `sensitivity`
    for them.

    Args:
        function: A JAX function that takes a `Model`, and then any further arguments, and returns
            one number. It may call `simulate`.

    Returns:
        A function of the same arguments. It returns a dict of the derivatives by parameter name.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> slopes = pp.grad(lambda m: pp.persistence_bounds(m).upper[0])(model)
    >>> round(float(slopes["sigma1"]), 3)
    -3.333
    """

    def gradient(model: Model, *args: Any, **kwargs: Any) -> dict[str, Array]:
        structure = structure_of(model)
        differentiable = {
            name: value
            for name, value in model.parameters.items()
            if not refuses_autodiff(structure, name)
        }
        if not differentiable:
            raise TypeError(
                "Every parameter of this model changes which events happen, so automatic "
                "differentiation would be wrong in all of them. Use jaxpp.sensitivity."
            )

        def function_of(parameters: dict[str, Array]) -> Array:
            return function(unchecked_copy(model, values_of(model) | parameters), *args, **kwargs)

        slopes = jax.grad(function_of)(differentiable)
        # JAX sorts a dict by its keys, so we put the model's own order back.
        return {name: slopes[name] for name in differentiable}

    return gradient
