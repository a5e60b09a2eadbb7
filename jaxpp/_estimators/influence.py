"""Which states can affect which, as the model's equations show.

The answer about a state can depend only on the states upstream of it: those that its equation
reads, those that their equations read, and so on. The chain may pass through an auxiliary variable,
such as a temperature with an equation of its own. So the graph here has a node for each state, and
then one for each auxiliary variable.
"""

from functools import lru_cache

import numpy as np

from .._model.structure import ModelStructure
from .._terms.general import GeneralTerms
from .._terms.varying_jumps import VaryingJumps
from .._tracing.rates import RATE_KINDS, Rates


def _nodes_read(
    rates: Rates, equation: int, auxiliaries: tuple[str, ...], states: int
) -> list[int]:
    """Return the nodes that one equation of a traced function reads, now or at a delay."""
    # The function's inputs are its own variables, the time, the parameters, and then the variables
    # again for each delay. Its outputs are each kind of rate in turn, for every variable.
    variables = len(rates.states)
    first_parameter = variables + 1
    first_delayed = first_parameter + len(rates.names)

    inputs = set[int]()
    for kind in range(len(RATE_KINDS)):
        output = kind * variables + equation
        inputs |= rates.delayed.reads(slice(output, output + 1))

    nodes = set[int]()
    parameters = set[str]()
    for index in inputs:
        if index < variables:
            nodes.add(index)
        elif index >= first_delayed:
            nodes.add((index - first_delayed) % variables)
        elif index >= first_parameter:
            parameters.add(rates.names[index - first_parameter])

    # The rates see an auxiliary variable as a parameter, and perhaps through a derived one.
    if parameters & set(rates.derived):
        parameters |= rates.derivation_inputs
    nodes |= {states + j for j, name in enumerate(auxiliaries) if name in parameters}
    return sorted(nodes)


@lru_cache(256)
def _influence(
    functions: tuple[Rates, ...],
    jumps: VaryingJumps | None,
    auxiliaries: tuple[str, ...],
    states: int,
) -> np.ndarray:
    """Build the graph of what each equation reads, and return its transitive closure."""
    nodes = states + len(auxiliaries)
    reads = np.zeros((nodes, nodes), bool)
    for rates in functions:
        if jumps and rates is jumps.rates:
            continue
        for equation in range(len(rates.states)):
            reads[equation, _nodes_read(rates.as_scalars, equation, auxiliaries, states)] = True

    # All that a jump moves depends on what its rate reads. The rates of the kinds of jump are the
    # equations after the states' own, in a function of their own.
    if jumps:
        for k, kind in enumerate(jumps.kinds):
            read_by_rate = _nodes_read(jumps.rates, states + k, auxiliaries, states)
            moved = list(kind.size.moved_states)
            moved += [states + j for j in range(len(auxiliaries)) if kind.size.moves_auxiliary(j)]
            for node in moved:
                reads[node, read_by_rate] = True

    # This is Warshall's algorithm.
    for middle in range(nodes):
        reads |= reads[:, [middle]] & reads[[middle], :]
    return reads[:states, :states]


def influence(structure: ModelStructure) -> np.ndarray:
    """Return a mask, (states, states), whose entry (i, j) says that the state j can affect i.

    The diagonal says whether a state's rates per head depend on its own density.
    """
    general = structure.forcing(GeneralTerms)
    auxiliaries = tuple(variable.name for variable in general.auxiliaries)
    states = len(structure.states)
    return _influence(tuple(structure.functions), general.varying, auxiliaries, states)


def upstream(structure: ModelStructure, states: np.ndarray) -> np.ndarray:
    """Add to a mask of states all those that can affect one of them."""
    return states | influence(structure)[states].any(axis=0)


def downstream(structure: ModelStructure, states: np.ndarray) -> np.ndarray:
    """Add to a mask of states all those that one of them can affect."""
    return states | influence(structure)[:, states].any(axis=1)
