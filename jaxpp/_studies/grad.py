"""`simulate`, and the gradient of a function of it."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._model.model import Model, structure_of, unchecked_copy, values_of
from .._solver.derivatives import refuses_autodiff


def grad(function: Callable[..., Array]) -> Callable[..., dict[str, Array]]:
    """Like `jax.grad` for a function of a model: a dict of derivatives by parameter name.

    Parameters that decide whether events happen (the jump rate, switching rates, discrete marks'
    weights, impulse times) have no pathwise derivative and are left out. So are those that set the
    time or the level at which a rate jumps. `sensitivity` covers them.

    Args:
        function: of a model and any further arguments, with one number as its result.

    Returns:
        A function of the same arguments.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> slopes = pp.grad(lambda m: pp.persistence_bounds(m).upper[0])(model)
    >>> round(float(slopes["sigma1"]), 3)
    -3.333
    """

    def gradient(model: Model, *args: Any, **kwargs: Any) -> dict[str, Array]:
        structure, values = structure_of(model), values_of(model)
        free = {
            name: x for name, x in model.parameters.items() if not refuses_autodiff(structure, name)
        }
        if not free:
            raise TypeError(
                "Every parameter of this model changes which events happen, so automatic "
                "differentiation would be wrong in all of them. Use jaxpp.sensitivity."
            )
        slopes = jax.grad(lambda x: function(unchecked_copy(model, values | x), *args, **kwargs))(
            free
        )
        return {name: slopes[name] for name in free}

    return gradient
