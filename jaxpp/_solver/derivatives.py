"""Refuse, or warn of, the derivatives that automatic differentiation would silently get wrong.

Automatic differentiation follows each path with its random events held fixed. It therefore misses
whatever a parameter does by changing which events happen, or by moving a discontinuity.
"""

from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from .._checks import warn
from .._model.structure import ModelStructure


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def no_derivative(message: str, fatal: bool, value: Any, watched: Any) -> Any:
    """Return `value`, but object if the array `watched` is being differentiated.

    The objection is a TypeError with the message if it is `fatal`, and otherwise a warning.
    """
    return value


def _object_to_tangent(message: str, fatal: bool, primals: Any, tangents: Any) -> Any:
    value, _ = primals
    value_tangent, watched_tangent = tangents
    if not isinstance(watched_tangent, SymbolicZero):
        if fatal:
            raise TypeError(message)
        warn(message)
    return value, value_tangent


no_derivative.defjvp(_object_to_tangent, symbolic_zeros=True)


def _underlying_parameter(structure: ModelStructure, name: str) -> str:
    """Return the parameter of which this variable is a regime's copy or the square, or itself."""
    variable = structure.variables.get(name)
    if variable is None:
        return name
    return variable.copy_of or variable.square_of or name


def _moves_a_switch(structure: ModelStructure, name: str) -> bool:
    """Tell whether a variable can change the time at which a rate jumps.

    If a rate jumps at some density, every variable can, by moving the path.
    """
    parameter = _underlying_parameter(structure, name)
    return any(
        function.switches_with_state or parameter in (function.time_switch_parameters or ())
        for function in structure.functions
    )


def moves_discontinuities(structure: ModelStructure, name: str) -> bool:
    """Tell whether a variable can change the time at which a rate jumps or a path is absorbed."""
    return structure.noise_reaches_boundary or _moves_a_switch(structure, name)


def refuses_autodiff(structure: ModelStructure, name: str) -> bool:
    """Tell whether a variable acts by moving events, or sets the point at which a rate jumps."""
    if name not in structure.table:  # It is a starting density, or the square of a parameter.
        return name in structure.variables and structure.variables[name].moves_events
    parameter = _underlying_parameter(structure, name)
    sets_a_switch = any(parameter in function.switch_parameters for function in structure.functions)
    return structure.table[name].moves_events or sets_a_switch


def guard_derivative(structure: ModelStructure, name: str, value: Any) -> Any:
    """Return a variable's value, set to raise or warn if a derivative in it need not exist."""
    advice = f"Use jaxpp.sensitivity(model, wrt=[{name!r}], ...) for it"
    if refuses_autodiff(structure, name) or _moves_a_switch(structure, name):
        message = (
            f"Automatic differentiation in {name} would be wrong, as it changes which events "
            f"happen, or when a rate jumps. {advice}, and jaxpp.grad(function)(model) for the "
            "gradient in any parameters that have one."
        )
        if any(function.switches_with_state for function in structure.functions):
            message += (
                " If a rate only bends at some density, write it with minimum or maximum in the "
                "place of a comparison."
            )
        return no_derivative(message, fatal=True, value=value, watched=value)
    if structure.noise_reaches_boundary:  # absorptions.py makes such derivatives NaN.
        message = (
            f"The derivative in {name} is NaN if noise takes any path to 0 or to a ceiling, since "
            f"automatic differentiation cannot see how often that happens. {advice} then."
        )
        return no_derivative(message, fatal=False, value=value, watched=value)
    return value
