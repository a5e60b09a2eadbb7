"""Move a division to the end of the product that it is in, so that a step runs faster.

    q = div b c        →        q = mul a b
    y = mul a q                 y = div q c

The compiler, XLA, stores every quotient in memory. It then recomputes the cheap operations that
follow the quotient in each place that reads their result (seen on JAX 0.10.2). With the division
last, the stored value is the finished product, and nothing is recomputed.
"""

from collections import Counter
from collections.abc import Collection

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .interpreter import (
    Atom,
    defining_equations,
    input_dependencies,
    is_float,
    type_of,
    variables,
)


def _is_scalar_operation(eqn: JaxprEqn, primitive: str) -> bool:
    """Test whether an equation applies this primitive, and gives a single float."""
    if eqn.primitive.name != primitive:
        return False
    (result,) = eqn.outvars
    return is_float(result) and not type_of(result).shape


def dividing_last(program: ClosedJaxpr, varying: Collection[int]) -> ClosedJaxpr:
    """Rewrite each a · (b / c) as (a · b) / c, if c changes from step to step.

    Args:
        program: A program on single numbers.
        varying: The positions of the inputs that change from step to step.
    """
    jaxpr = program.jaxpr
    definitions = defining_equations(program)
    dependencies = input_dependencies(program)
    uses = Counter(variables(jaxpr.outvars))
    for eqn in jaxpr.eqns:
        uses.update(variables(eqn.invars))

    def movable_division(factor: Atom) -> JaxprEqn | None:
        """Return the division that gives this factor, if nothing else reads its result."""
        if isinstance(factor, Literal) or factor not in definitions or uses[factor] != 1:
            return None
        division = definitions[factor]
        if not _is_scalar_operation(division, "div"):
            return None
        _, divisor = division.invars
        is_constant = isinstance(divisor, Literal) or dependencies[divisor].isdisjoint(varying)
        return None if is_constant else division

    equations: list[JaxprEqn] = []
    for eqn in jaxpr.eqns:
        if _is_scalar_operation(eqn, "mul"):
            left, right = eqn.invars
            for quotient, other_factor in ((left, right), (right, left)):
                division = movable_division(quotient)
                if division is None:
                    continue
                # The quotient's variable is free, and now holds the product a · b.
                dividend, divisor = division.invars
                equations.remove(division)
                equations.append(eqn.replace(invars=[other_factor, dividend], outvars=[quotient]))
                eqn = division.replace(invars=[quotient, divisor], outvars=eqn.outvars)
                definitions[eqn.outvars[0]] = eqn  # A later product may move it again.
                break
        equations.append(eqn)
    return ClosedJaxpr(jaxpr.replace(eqns=equations), program.consts)
