"""Refuse, or warn of, the derivatives that automatic differentiation would get silently wrong."""

from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from .._checks import warn
from .._model.structure import ModelStructure


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def no_derivative(message: str, fatal: bool, value: Any, witness: Any) -> Any:
    """`value`; but raise `message`, or warn with it, if `witness` is being differentiated."""
    return value


def _object(message: str, fatal: bool, primals: Any, tangents: Any) -> Any:
    if not isinstance(tangents[1], SymbolicZero):
        if fatal:
            raise TypeError(message)
        warn(message)
    return primals[0], tangents[0]


no_derivative.defjvp(_object, symbolic_zeros=True)


def _root(structure: ModelStructure, name: str) -> str:
    """The parameter that a variable stands for, as a regime's copy or as its square."""
    variable = structure.variables.get(name)
    return (variable.copy_of or variable.square_of or name) if variable else name


def moves_discontinuities(structure: ModelStructure, name: str) -> bool:
    """Whether a variable decides when a rate jumps or a path reaches 0, which no tangent sees."""
    root = _root(structure, name)
    steps = (
        x.switches_with_state or root in (x.time_switch_parameters or ())
        for x in structure.functions
    )
    return any(steps) or any(structure.noise_reaches_zero) or structure.has_barriers


def refuses_autodiff(structure: ModelStructure, name: str) -> bool:
    """Whether a parameter acts by moving events, or the time or level at which a rate jumps."""
    if name not in structure.table:  # It is a start, or the square of a parameter.
        return name in structure.variables and structure.variables[name].moves_events
    sets_a_jump = any(_root(structure, name) in x.switch_parameters for x in structure.functions)
    return structure.table[name].moves_events or sets_a_jump


def guard(structure: ModelStructure, name: str, value: Any) -> Any:
    """Return the value, with an error or a warning ready if its derivative would be wrong."""
    fix = f"Use jaxpp.sensitivity(model, wrt=[{name!r}], ...) for it"
    if refuses_autodiff(structure, name):
        message = (
            f"Automatic differentiation in {name} would be wrong, as it changes which events "
            f"happen, or when a rate jumps. {fix}, and jaxpp.grad(function)(model) for the "
            "gradient in all other parameters."
        )
        return no_derivative(message, True, value, value)
    if moves_discontinuities(structure, name):
        message = (
            f"Automatic differentiation in {name} misses the effect of a step in a rate, or of "
            f"paths that reach 0, and may be far off. {fix}."
        )
        return no_derivative(message, False, value, value)
    return value
