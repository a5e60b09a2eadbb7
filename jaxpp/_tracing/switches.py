"""Find the switches in a program: the operations at which its value can be discontinuous.

A harvest `h * (t > start)` has a switch in time, and `jnp.where(u > K, a, b)` has one in the state.
Automatic differentiation cannot see a switch move, and a step that crosses one loses accuracy. So
the solver and the sensitivities need to know where they are.
"""

from collections.abc import Iterable

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from .interpreter import (
    COMPARISONS,
    all_equations,
    input_dependencies,
    is_float,
    literal_value,
    variables,
)

# A test of equality is left out, since it holds only at single points.
_DISCONTINUOUS = (COMPARISONS - {"eq", "ne"}) | set(
    "floor ceil round sign rem argmax argmin".split()
)
_KEEP_POSITIVE = frozenset("add mul div sqrt square integer_pow convert_element_type copy".split())


def _is_switch(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    truncates = name == "convert_element_type" and not is_float(eqn.outvars[0])
    return (truncates or name in _DISCONTINUOUS) and is_float(eqn.invars[0])


def _holds_switch(eqn: JaxprEqn) -> bool:
    """Test whether an equation is a switch, or has one in its body."""
    if _is_switch(eqn):
        return True
    # A function with a derivative rule of its own, such as a root finder, is taken to be smooth.
    if eqn.primitive.name == "custom_jvp_call":
        return False
    return any(any(map(_is_switch, all_equations(body))) for body in jaxprs_in_params(eqn.params))


def switch_inputs(program: ClosedJaxpr, positive_inputs: Iterable[int]) -> list[frozenset[int]]:
    """For each switch, list the positions of the inputs that decide where it lies.

    Args:
        program: A program on single numbers.
        positive_inputs: The positions of the inputs that are never negative. A test such as
            `x + y > 0` on these only guards a division, and does not count as a switch.
    """
    dependencies = input_dependencies(program)
    positive: set[Var] = {program.jaxpr.invars[position] for position in positive_inputs}
    switches = []
    for eqn in program.jaxpr.eqns:
        name = eqn.primitive.name
        if positive.issuperset(variables(eqn.invars)):
            constants = [literal_value(atom) for atom in eqn.invars if isinstance(atom, Literal)]
            if name in _KEEP_POSITIVE and all(constant > 0 for constant in constants):
                positive.update(eqn.outvars)
            if name in COMPARISONS and constants == [0]:
                continue
        if eqn.outvars and _holds_switch(eqn):
            switches.append(dependencies[eqn.outvars[0]])
    return switches
