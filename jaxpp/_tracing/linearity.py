"""Find out whether a model's rates are linear in some parameters, and what such a term conserves.

White noise on a parameter, such as r → r + σ dW/dt, has a meaning only if the rates are linear in
it. If the parameter moves individuals between states, as a rate of infection does, then the noise
must also keep the sum of those states.
"""

from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from . import host
from .interpreter import MOVES, SUMS, evaluate
from .rates import RATE_KINDS, Rates

_NONLINEAR = 2
_LINEAR_IN_ALL_OPERANDS = SUMS | {"neg", "copy", "convert_element_type", "reduce_sum", "cumsum"}
_LINEAR_IN_SOME_OPERANDS = {
    **MOVES,
    "div": slice(1),  # The dividend.
    "select_n": slice(1, None),  # The cases, but not the choice among them.
}
_ANALYTIC = SUMS | set("mul div neg copy convert_element_type integer_pow square sin cos".split())

# The samples from which conserved sums are found.
_BASE_SAMPLES = 64
_SAMPLES_PER_STATE = 4
_DECADES = 15  # The densities range over so many powers of ten on either side of 1.

# Each of these separates a true 0 from the rounding errors of float64, with a wide margin.
_SMALLEST_FLOW = 1e-9
_SMALLEST_SINGULAR_VALUE = 1e-10
_SMALLEST_WEIGHT = 1e-6
_LARGEST_IMBALANCE = 1e-12


def _as_degree(value: object) -> int:
    return value if isinstance(value, int) else 0  # A constant comes as a NumPy array.


def _degree_of_result(eqn: JaxprEqn, operands: list[object]) -> list[int]:
    name = eqn.primitive.name
    operand_degrees = list(map(_as_degree, operands))
    if name in ("mul", "dot_general"):
        return [sum(operand_degrees)]

    if name in _LINEAR_IN_ALL_OPERANDS or (name == "integer_pow" and eqn.params["y"] == 1):
        linear_operands = slice(None)
    else:
        linear_operands = _LINEAR_IN_SOME_OPERANDS.get(name, slice(0))
    others_are_constant = sum(operand_degrees) == sum(operand_degrees[linear_operands])
    degree = max(operand_degrees, default=0) if others_are_constant else _NONLINEAR
    return [degree] * len(eqn.outvars)


def _output_degrees(program: ClosedJaxpr, input_degrees: Sequence[int]) -> list[int]:
    return list(map(_as_degree, evaluate(program, input_degrees, _degree_of_result)))


def degrees(rates: Rates, names: Collection[str]) -> np.ndarray:
    """Return the degree of each growth, inflow and noise, (3, states), in these parameters jointly.

    It is 0 for a rate that does not read them, 1 for one that is linear in them, and more for any
    other. It is read from the operations, so r * r / r counts as nonlinear.
    """
    parameters = [1 if name in names else 0 for name in rates.parameter_names]
    if rates.derivation:
        parameters += _output_degrees(rates.derivation.float64_program, parameters)
    states_and_time = [0] * (len(rates.states) + 1)
    past = [0] * len(rates.past)
    outputs = _output_degrees(rates.delayed.float64_program, states_and_time + parameters + past)
    return np.reshape(outputs, (len(RATE_KINDS), -1))


def inflow_is_linear_in_own_state(rates: Rates, state: int) -> bool:
    """Test whether a state's inflow is a + b u, where u is that state and a and b are constants."""
    count = len(rates.states)
    degrees_by_input = [_NONLINEAR] * (count + 1)  # for the other states, and for the time
    degrees_by_input[state] = 1
    degrees_by_input += [0] * len(rates.names) + [_NONLINEAR] * len(rates.past)
    outputs = _output_degrees(rates.delayed.float64_program, degrees_by_input)
    return outputs[rates.output_positions("inflow")[state]] <= 1


def is_analytic(rates: Rates) -> bool:
    """Test whether the rates are made of arithmetic and sines alone.

    Such a function cannot vanish at random samples unless it vanishes everywhere. A term that is
    switched on only in a narrow range can, and so can a narrow exponential pulse.
    """
    primitives = {eqn.primitive.name for eqn in rates.delayed.float64_program.eqns}
    return rates.is_concrete and primitives <= _ANALYTIC


def _sample_flows(rates: Rates, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Sample the part of the drift that a parameter multiplies: the drift at 1 less that at 0.

    Returns:
        That flow for each state, and the summed sizes of its terms, each (states, samples).
    """
    count = len(rates.states)
    program = rates.delayed.float64_program
    samples = _BASE_SAMPLES + _SAMPLES_PER_STATE * count
    random = np.random.default_rng(0)
    inputs = random.uniform(*host.ORDINARY_RANGE, (len(program.in_avals), samples))
    inputs[:count] *= 10 ** np.linspace(-_DECADES, _DECADES, samples)
    position = rates.parameter_positions[rates.parameter_names.index(name)]

    def drift_terms(value: float) -> np.ndarray:
        inputs[position] = value
        growth, inflow, _ = np.reshape(host.run(program, inputs), (len(RATE_KINDS), count, samples))
        return np.array([inputs[:count] * growth, inflow])

    terms = np.concatenate([drift_terms(1.0), -drift_terms(0.0)])
    return terms.sum(axis=0), abs(terms).sum(axis=0)


@lru_cache(256)
def conserved_groups(rates: Rates, name: str) -> list[dict[int, float]]:
    """Find disjoint groups of states whose sum the terms with this parameter leave unchanged.

    Each group maps the positions of its states to their weights in the sum, which are all 1.
    """
    if not is_analytic(rates):
        return []
    flows, sizes = _sample_flows(rates, name)
    moved = np.flatnonzero((abs(flows) > _SMALLEST_FLOW * sizes).any(axis=1))
    scaled_flows = flows[moved] / sizes[moved].max(axis=0, initial=1e-300)
    if len(moved) < 2 or not np.isfinite(scaled_flows).all():
        return []

    # The weights of a conserved sum are in the left null space of the flows. Each row of the
    # projector onto that space shows the states with which one state shares its sum.
    vectors, singular_values, _ = np.linalg.svd(scaled_flows)
    null_space = vectors[:, singular_values < _SMALLEST_SINGULAR_VALUE]
    projector = null_space @ null_space.T
    candidates = {tuple(moved[abs(row) > _SMALLEST_WEIGHT].tolist()) for row in projector}

    groups = []
    taken: set[int] = set()
    for group in sorted(map(list, candidates), key=lambda group: (-len(group), group)):
        imbalance = abs(flows[group].sum(axis=0))
        is_conserved = np.all(imbalance <= _LARGEST_IMBALANCE * sizes[group].sum(axis=0))
        if len(group) > 1 and is_conserved and taken.isdisjoint(group):
            groups.append(dict.fromkeys(group, 1.0))
            taken.update(group)
    return groups
