"""Refuse the derivatives that automatic differentiation would get silently wrong."""

import re
from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

_DISCRETE = re.compile(
    r"jump_rate(_regime\d+)?|switch\d+_\d+|gamma_weight\d+|impulse\d+_(period|phase)"
)


def moves_events(name: str) -> bool:
    """Whether a parameter decides if events happen, which no tangent of a path can see."""
    return _DISCRETE.fullmatch(name) is not None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def no_derivative(message: str, value: Any, witness: Any) -> Any:
    """`value`; but raise `message` if `witness` is being differentiated."""
    return value


def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    if not isinstance(tangents[1], SymbolicZero):
        raise TypeError(message)
    return primals[0], tangents[0]


no_derivative.defjvp(_refuse, symbolic_zeros=True)


def guard(values: dict[str, Any]) -> dict[str, Any]:
    def message(name: str) -> str:
        return (
            f"Automatic differentiation in {name} would be wrong, as it changes which events "
            f"happen. Use jaxpp.sensitivity(model, wrt=[{name!r}], ...) for it, and "
            "jaxpp.grad(function)(model) for the gradient in all other parameters."
        )

    return {
        name: no_derivative(message(name), value, value) if moves_events(name) else value
        for name, value in values.items()
    }
