"""Which states can affect which, read from the model's equations.

The answer about a state may depend only on the states upstream of it: those that its equation
reads, those that theirs read, and so on.
"""

from functools import lru_cache

import numpy as np

from .._model.structure import ModelStructure
from .._terms.general import GeneralTerms
from .._terms.varying_jumps import VaryingJumps
from .._tracing.rates import RATE_KINDS, Rates


def _variables_read(rates: Rates, row: int, lines: list[str], states: int) -> set[int]:
    """The places of the variables that one equation reads, now or at a delay.

    The variables are the states and then the signed lines. The inputs of the function are its own
    states, the time, the parameters, and the states again for each delay.
    """
    width = len(rates.states)
    first_parameter = width + 1
    first_past = first_parameter + len(rates.names)

    inputs = set[int]()
    for kind in range(len(RATE_KINDS)):
        output = kind * width + row
        inputs |= rates.delayed.reads(slice(output, output + 1))

    places = {k for k in inputs if k < width}
    places |= {(k - first_past) % width for k in inputs if k >= first_past}

    # The rates see a signed line as a parameter, and perhaps through a derived one.
    names = {rates.names[k - first_parameter] for k in inputs if first_parameter <= k < first_past}
    if names & set(rates.derived):
        names |= rates.derivation_inputs
    return places | {states + j for j, line in enumerate(lines) if line in names}


@lru_cache(256)
def _influence(
    functions: tuple[Rates, ...], jumps: VaryingJumps | None, lines: tuple[str, ...], states: int
) -> np.ndarray:
    """The transitive closure of "reads", by Warshall's algorithm."""
    count = states + len(lines)
    reads = np.zeros((count, count), bool)
    for rates in functions:
        if jumps and rates is jumps.rates:
            continue
        for row in range(len(rates.states)):
            reads[row, sorted(_variables_read(rates.as_scalars, row, list(lines), states))] = True

    # All that a jump moves depends on what its rate reads.
    if jumps:
        for k, kind in enumerate(jumps.kinds):
            read = sorted(_variables_read(jumps.rates, states + k, list(lines), states))
            signed = [states + j for j in range(len(lines)) if kind.size.moves_signed(j)]
            for row in (*kind.size.moved_states, *signed):
                reads[row, read] = True

    for middle in range(count):
        reads |= reads[:, [middle]] & reads[[middle], :]
    return reads[:states, :states]


def influence(structure: ModelStructure) -> np.ndarray:
    """A (states, states) mask, whose entry (i, j) says that the state j can affect the state i.

    The diagonal says whether a state's rates per head depend on its own density.
    """
    general = structure.forcing(GeneralTerms)
    lines = tuple(line.name for line in general.lines)
    return _influence(tuple(structure.functions), general.varying, lines, len(structure.states))


def upstream(structure: ModelStructure, states: np.ndarray) -> np.ndarray:
    """The mask of these states, and of all that can affect one of them."""
    return states | influence(structure)[states].any(axis=0)


def downstream(structure: ModelStructure, states: np.ndarray) -> np.ndarray:
    """The mask of these states, and of all that one of them can affect."""
    return states | influence(structure)[:, states].any(axis=1)
