"""Turn many similar scalar equations into a few operations on vectors, which compile far sooner.

The equations of a large food web that is typed as text come one by one. Most of them differ only
in which states and parameters they read, and so can be computed together:

    g1 = r1 - a1 * x1
    g2 = r2 - a2 * x2        →        g = r - a * x
    g3 = r3 - a3 * x3

Compilers call this superword-level parallelism (Larsen and Amarasinghe, 2000, "Exploiting superword
level parallelism with multimedia instruction sets").

Two values have the same *pattern* if the same operations compute them from the same kinds of
input. A *pack* is a tuple of values with one pattern, such as (g1, g2, g3), and becomes one vector.
We pack the outputs by their patterns, and then work backwards: the first operands of a pack's
members are a pack too, and so are the second.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal, Var

from .interpreter import ELEMENTWISE, Atom, bind, defining_equations, literal_value, type_of

# Scalar code runs 2 to 3 times as fast on a CPU, but its time to compile grows faster than its
# length. So a model is stacked only if it has more states or more operations than these. The second
# is that of 16 species which all interact, while 30 such species took minutes to compile.
_MANY_STATES = 32
_MANY_OPERATIONS = 512
_MIN_SHRINKAGE = 3
"""Stacking must shorten the program by this factor, to be worth its slower steps."""

_Pack = tuple[Atom, ...]


class StackedProgram(NamedTuple):
    """A model's rates as operations on vectors.

    Attributes:
        program: It takes the vector of states, the time, and one vector of parameters. It returns
            the vectors of growth rates, inflows and noise factors.
        parameter_indices: For each entry of that vector of parameters, the index of the model's
            parameter that belongs there. A parameter may occur several times.
    """

    program: ClosedJaxpr
    parameter_indices: list[int]


class _PackedOutput(NamedTuple):
    """One output vector, such as the growth rates of all states."""

    packs: list[_Pack]
    order: list[int]  # Where each state's entry lies when the packs are joined end to end.


class _Packer:
    """Find the packs of a scalar program whose inputs are the states, t and the parameters."""

    def __init__(self, program: ClosedJaxpr, state_count: int) -> None:
        self.state_count = state_count
        self.definitions = defining_equations(program)
        self.input_positions = {variable: k for k, variable in enumerate(program.jaxpr.invars)}

        # An input's pattern is its kind. Any other variable's is a serial number, which stands for
        # its operation and the patterns of its operands.
        self._patterns: dict[Var, Hashable] = {
            variable: self._kind_of_input(k) for variable, k in self.input_positions.items()
        }
        serial_numbers: dict[Hashable, int] = {}
        for variable, eqn in self.definitions.items():
            recipe = (eqn.primitive, repr(eqn.params), *map(self.pattern, eqn.invars))
            self._patterns[variable] = serial_numbers.setdefault(recipe, len(serial_numbers))

    def _kind_of_input(self, position: int) -> str:
        if position < self.state_count:
            return "state"
        return "time" if position == self.state_count else "parameter"

    def pattern(self, atom: Atom) -> Hashable:
        return type_of(atom).dtype.name if isinstance(atom, Literal) else self._patterns[atom]

    def pack_output(self, entries: Sequence[Atom]) -> _PackedOutput:
        """Sort the entries of one output vector, one for each state, into packs."""
        states_by_pattern = defaultdict(list)
        for state, entry in enumerate(entries):
            states_by_pattern[self.pattern(entry)].append(state)
        groups = list(states_by_pattern.values())
        packs = [tuple(map(entries.__getitem__, states)) for states in groups]
        return _PackedOutput(packs, order=np.argsort(np.concatenate(groups)).tolist())

    def operand_packs(self, pack: tuple[Var, ...]) -> list[_Pack]:
        return list(zip(*(self.definitions[member].invars for member in pack), strict=True))

    def needed_packs(self, outputs: Sequence[_PackedOutput]) -> list[tuple[Var, ...]]:
        """List the packs of variables that the outputs need, each after its operands."""
        needed: dict[tuple[Var, ...], None] = {}  # A dict serves as a set that keeps its order.
        waiting = [pack for output in outputs for pack in output.packs]
        while waiting:
            pack = waiting.pop()
            if isinstance(pack[0], Literal) or pack in needed:
                continue
            pack = cast(tuple[Var, ...], pack)
            needed[pack] = None
            if pack[0] in self.definitions:
                waiting += self.operand_packs(pack)

        program_order = {variable: k for k, variable in enumerate(self._patterns)}
        return sorted(needed, key=lambda pack: program_order[pack[0]])


def _take(vector: Array, indices: Sequence[int]) -> Array:
    """Return vector[indices], built from a slice for each run of consecutive indices.

    Extended-range numbers pass through a slice as they are, but a gather would normalise them, and
    the solver could then not hold their exponents fixed.
    """
    slices = []
    # Within a run, each index differs from its position in the list by the same amount.
    for _, pairs in groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
        run = [index for _, index in pairs]
        slices.append(lax.slice(vector, (run[0],), (run[-1] + 1,)))
    return slices[0] if len(slices) == 1 else lax.concatenate(slices, 0)


def _trace_on_vectors(
    packer: _Packer, packs: Sequence[tuple[Var, ...]], outputs: Sequence[_PackedOutput]
) -> StackedProgram:
    """Write the program that computes each pack as one vector."""
    state_count = packer.state_count

    # The vector of parameters is laid out so that each pack of them is one slice of it.
    parameter_indices: list[int] = []
    slice_starts = {}
    for pack in packs:
        if packer.pattern(pack[0]) == "parameter":
            slice_starts[pack] = len(parameter_indices)
            parameter_indices += [packer.input_positions[x] - (state_count + 1) for x in pack]

    def rates(u: Array, t: Array, parameters: Array) -> list[Array]:
        vectors: dict[_Pack, Array] = {}

        def vector_of(pack: _Pack) -> Array | np.ndarray:
            if isinstance(pack[0], Literal):
                return np.array([literal_value(cast(Literal, member)) for member in pack])
            return vectors[pack]

        def compute(pack: tuple[Var, ...]) -> Array:
            if pack[0] in packer.definitions:
                operands = list(map(vector_of, packer.operand_packs(pack)))
                return bind(packer.definitions[pack[0]], operands)[0]
            if pack in slice_starts:
                start = slice_starts[pack]
                return lax.slice(parameters, (start,), (start + len(pack),))
            if packer.pattern(pack[0]) == "time":
                return jnp.broadcast_to(t, len(pack))
            states = [packer.input_positions[member] for member in pack]
            if len(set(states)) == 1:
                return jnp.broadcast_to(u[states[0]], len(pack))
            return _take(u, states)

        for pack in packs:
            vectors[pack] = compute(pack)
        return [
            _take(jnp.concatenate(list(map(vector_of, output.packs))), output.order)
            for output in outputs
        ]

    with jax.enable_x64(True):
        shapes = [(state_count,), (), (len(parameter_indices),)]
        placeholders = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        return StackedProgram(jax.make_jaxpr(rates)(*placeholders), parameter_indices)


def stack_equations(program: ClosedJaxpr, state_count: int) -> StackedProgram | None:
    """Rewrite a model's rates on vectors. Return None if that is impossible or gains too little.

    Args:
        program: A program on single numbers. It takes the states, t and the parameters, and returns
            every state's growth rate, then every inflow, and then every noise factor.
        state_count: The number of states.
    """
    jaxpr = program.jaxpr
    if state_count <= _MANY_STATES and len(jaxpr.eqns) <= _MANY_OPERATIONS:
        return None
    if program.consts or any(eqn.primitive.name not in ELEMENTWISE for eqn in jaxpr.eqns):
        return None

    packer = _Packer(program, state_count)
    outputs = [
        packer.pack_output(jaxpr.outvars[start : start + state_count])
        for start in range(0, len(jaxpr.outvars), state_count)
    ]
    packs = packer.needed_packs(outputs)
    operations = [pack for pack in packs if pack[0] in packer.definitions]
    if _MIN_SHRINKAGE * len(operations) > len(jaxpr.eqns):
        return None
    return _trace_on_vectors(packer, packs, outputs)
