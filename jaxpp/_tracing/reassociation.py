"""Regroup products, so that a step takes fewer operations and fewer passes over memory."""

from collections import Counter
from collections.abc import Collection
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .interpreter import input_dependencies, is_float, variables


class _Graph:
    def __init__(self, closed: ClosedJaxpr, moving: Collection[int]) -> None:
        jaxpr, inputs = closed.jaxpr, frozenset(moving)
        self.makers = {v: eqn for eqn in jaxpr.eqns for v in eqn.outvars}
        atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
        self._uses = Counter(variables(atoms))
        self._moving = {v for v, found in input_dependencies(closed).items() if found & inputs}

    def moves(self, atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in self._moving

    def operation(self, atom: Any) -> str:
        """That makes a float, if it is a single number."""
        made = not isinstance(atom, Literal) and atom in self.makers
        usable = made and is_float(atom) and not atom.aval.shape
        return self.makers[atom].primitive.name if usable else ""

    def is_free(self, atom: Any, operation: str) -> bool:
        """Whether this operation makes it, and nothing else would see it change."""
        return self.operation(atom) == operation and self._uses[atom] == 1


def dividing_last(closed: ClosedJaxpr, moving: Collection[int]) -> ClosedJaxpr:
    """With a (b / c) as a b / c, where c depends on the `moving` inputs.

    XLA stores each quotient, and works out again in every reader all that comes after it.
    """
    graph, eqns = _Graph(closed, moving), list[JaxprEqn]()
    for eqn in closed.jaxpr.eqns:
        is_product = eqn.outvars and graph.operation(eqn.outvars[0]) == "mul"
        for quotient, other in (eqn.invars, eqn.invars[::-1]) if is_product else ():
            if graph.is_free(quotient, "div") and graph.moves(graph.makers[quotient].invars[1]):
                division = graph.makers[quotient]
                eqns.remove(division)
                eqns.append(eqn.replace(invars=[other, division.invars[0]], outvars=[quotient]))
                eqn = division.replace(invars=[quotient, division.invars[1]], outvars=eqn.outvars)
                graph.makers[eqn.outvars[0]] = eqn
                break
        eqns.append(eqn)
    return ClosedJaxpr(closed.jaxpr.replace(eqns=eqns), closed.consts)
