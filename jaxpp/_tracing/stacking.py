"""Turn many equations of a few shapes into operations on arrays, which compile far sooner.

The equations of a typed food web come one by one, but most differ only in which states and
parameters they read. All those of one shape are worked out together, on vectors of their inputs.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

from .interpreter import ELEMENTWISE, bind, dtype_of, read

MANY_STATES = 32
"""The most that are stepped one by one. Once compiled, that is 2 to 3 times as fast on a CPU."""
_LEAST_SAVING = 3  # the factor by which the program must shrink


class Stacked(NamedTuple):
    """`program` takes the states, t and one vector, and gives growth, inflow and noise."""

    program: ClosedJaxpr
    places: list[int]  # among the parameters, that of each entry of the vector


def _picked(vector: Array, places: Sequence[int]) -> Array:
    """vector[places], from slices, through which the stepper can keep the exponents fixed."""
    runs = [list(x) for _, x in groupby(enumerate(places), lambda pair: pair[1] - pair[0])]
    parts = [lax.slice(vector, (run[0][1],), (run[-1][1] + 1,)) for run in runs]
    return parts[0] if len(parts) == 1 else lax.concatenate(parts, 0)


class _Stacker:
    """A column holds one variable from each of the equations of one shape, at the same place."""

    def __init__(self, closed: ClosedJaxpr, states: int) -> None:
        self.jaxpr, self.states = closed.jaxpr, states
        self.inputs = {x: k for k, x in enumerate(self.jaxpr.invars)}
        self.makers = {eqn.outvars[0]: eqn for eqn in self.jaxpr.eqns}
        # Two variables have the same shape if the same operations make them of like inputs.
        self.shapes: dict[Any, Any] = {x: np.sign(k - states) for x, k in self.inputs.items()}
        known: dict[Any, str] = {}
        for x, eqn in self.makers.items():
            recipe = eqn.primitive, repr(eqn.params), *map(self.shape, eqn.invars)
            self.shapes[x] = known.setdefault(recipe, str(len(known)))
        self.places: list[int] = []
        self.done: dict[tuple[Any, ...], Any] = {}

    def shape(self, atom: Any) -> Any:
        return dtype_of(atom).name if isinstance(atom, Literal) else self.shapes[atom]

    def _operands(self, column: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        return list(zip(*(self.makers[x].invars for x in column), strict=True))

    def gather(self, outputs: Sequence[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
        """The columns that the outputs need, each after its operands, but for those of literals."""
        found: dict[tuple[Any, ...], None] = {}
        waiting = list(outputs)
        while waiting:
            if not isinstance((column := waiting.pop())[0], Literal) and column not in found:
                found[column] = None
                waiting += self._operands(column) if column[0] in self.makers else []
        order = {x: k for k, x in enumerate(self.shapes)}
        return sorted(found, key=lambda column: order[column[0]])

    def value(self, column: tuple[Any, ...]) -> Any:
        return np.array(read({}, column)) if isinstance(column[0], Literal) else self.done[column]

    def compute(self, column: tuple[Any, ...], u: Array, t: Array, vector: Array) -> Array:
        if column[0] in self.makers:
            return bind(self.makers[column[0]], list(map(self.value, self._operands(column))))[0]
        places = [self.inputs[x] for x in column]
        if places[0] > self.states:
            first = len(self.places)
            self.places += [k - self.states - 1 for k in places]
            return lax.slice(vector, (first,), (len(self.places),))
        if len(set(places)) > 1:
            return _picked(u, places)
        return jnp.broadcast_to(t if places[0] == self.states else u[places[0]], len(column))


def stacked(closed: ClosedJaxpr, states: int) -> Stacked | None:
    """From a program on single numbers; None if its equations are too unlike to gain by it."""
    jaxpr = closed.jaxpr
    if closed.consts or not {eqn.primitive.name for eqn in jaxpr.eqns} <= ELEMENTWISE:
        return None
    stacker, kinds = _Stacker(closed, states), []
    for first in range(0, len(jaxpr.outvars), states):
        outputs, alike = jaxpr.outvars[first : first + states], defaultdict(list)
        for i, x in enumerate(outputs):
            alike[stacker.shape(x)].append(i)
        order = np.argsort(np.concatenate(list(alike.values()))).tolist()
        kinds.append(([tuple(outputs[i] for i in group) for group in alike.values()], order))
    columns = stacker.gather([column for groups, _ in kinds for column in groups])
    if _LEAST_SAVING * sum(x[0] in stacker.makers for x in columns) > len(jaxpr.eqns):
        return None

    def function(*inputs: Array) -> list[Array]:
        for column in columns:
            stacker.done[column] = stacker.compute(column, *inputs)
        return [_picked(jnp.concatenate(list(map(stacker.value, x))), order) for x, order in kinds]

    size = sum(len(x) for x in columns if stacker.inputs.get(x[0], 0) > states)
    with jax.enable_x64(True):
        examples = [jax.ShapeDtypeStruct(shape, "f8") for shape in ((states,), (), (size,))]
        return Stacked(jax.make_jaxpr(function)(*examples), stacker.places)
