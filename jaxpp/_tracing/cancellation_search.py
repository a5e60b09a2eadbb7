"""Find the operations of a program that suffer catastrophic cancellation as inputs approach 0.

In `1 - exp(-x)` both terms tend to 1 as x tends to 0, so in float32 the difference has no correct
digit once x is below 1e-7. The logarithm in `log(1 + x)` loses its digits in the same way. That
matters when a rare species' rate is such a value divided by its density.

We find these operations by experiment. The program is run at an ordinary point, and then with some
inputs set to 0. A sum or a logarithm cancels if its result vanishes there but its operands do not.

The search is made twice. Random parameters show the cancellations that always happen. Parameters
that are all 1 show those that happen only where parameters coincide, as in a - b exp(-x).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from . import host
from .interpreter import SUMS, Environment, input_types, is_float, read, type_of

Group = frozenset[int]
"""The positions of inputs that may approach 0 together, such as the stages of one species."""
_Probe = dict[Var, np.ndarray]
"""Each scalar of a program, (1 + groups,): at an ordinary point, and then with each group at 0."""

_CAN_CANCEL = SUMS | {"log"}
_ROUNDING_MARGIN = 8  # A result within so many rounding errors of 0 counts as 0.
_VANISHED = 1e-14  # The same for float64 arrays, as a fraction of the first operand.


class Cancellations(NamedTuple):
    """Where a program cancels.

    Attributes:
        groups_by_result: For each result that cancels, the groups at whose 0 it does.
        vanishing: For each of those groups, all variables that are exactly 0 when its inputs are.
    """

    groups_by_result: dict[Var, list[Group]]
    vanishing: dict[Group, set[Var]]


def _probe(program: ClosedJaxpr, groups: Sequence[Group], random_inputs: int) -> _Probe:
    """Run the program with random values for its first `random_inputs` inputs, and 1 for others."""
    random = np.random.default_rng(0)
    inputs = []
    for position, array_type in enumerate(input_types(program)):
        if position < random_inputs:
            value = random.uniform(*host.ORDINARY_RANGE, array_type.shape)
        else:
            value = np.ones(array_type.shape)
        factors = [1.0, *(0.0 if position in group else 1.0 for group in groups)]
        inputs.append(np.multiply.outer(factors, value))

    env: Environment = {}
    host.run(program, inputs, env=env)
    return {
        variable: np.broadcast_to(value, 1 + len(groups))
        for variable, value in env.items()
        if not type_of(variable).shape
    }


def _cancelling_groups(eqn: JaxprEqn, probe: _Probe) -> list[int]:
    """Return the indices of the groups at whose 0 the equation cancels."""
    result = probe[eqn.outvars[0]]
    operands = np.array([np.broadcast_to(read(probe, atom), result.shape) for atom in eqn.invars])
    smallest_operand = abs(operands).min(axis=0)
    rounding = _ROUNDING_MARGIN * np.finfo(type_of(eqn.outvars[0]).dtype).eps
    with np.errstate(all="ignore"):
        cancels = (abs(result) < rounding * smallest_operand) & (smallest_operand < np.inf)

    # Groups that give the same operands are the same cancellation, so we keep the first of them.
    # If it cancels at the ordinary point too, a group that leaves it unchanged is not the cause.
    first_groups: dict[tuple[float, ...], int] = {}
    for group, row in enumerate(range(1, len(result))):
        is_unchanged = np.all(operands[:, row] == operands[:, 0])
        if cancels[row] and not (cancels[0] and is_unchanged):
            first_groups.setdefault(tuple(operands[:, row]), group)
    return list(first_groups.values())


def _vanishing_variables(probes: Sequence[_Probe], group: int) -> set[Var]:
    """Return the floats that are 0 when the group is 0, but not at the ordinary point."""
    row = 1 + group

    def vanishes(variable: Var) -> bool:
        return all(probe[variable][row] == 0 and probe[variable][0] != 0 for probe in probes)

    return {variable for variable in probes[0] if is_float(variable) and vanishes(variable)}


def find_cancellations(
    program: ClosedJaxpr, groups: Sequence[Group], state_count: int, final_sums: set[Var]
) -> Cancellations:
    """Search a program on single numbers.

    Args:
        program: The program. Its first inputs are the states, and the rest count as parameters.
        groups: The groups of inputs to set to 0.
        state_count: The number of states.
        final_sums: The sums that are only added into a growth rate or a noise factor. Their small
            absolute errors do no harm, so they are not searched with parameters of 1.
    """
    at_random = _probe(program, groups, random_inputs=len(program.in_avals))
    at_ones = _probe(program, groups, random_inputs=state_count)

    cancellations = Cancellations({}, {})
    for eqn in program.jaxpr.eqns:
        if eqn.primitive.name not in _CAN_CANCEL:
            continue
        (result,) = eqn.outvars
        if result not in at_random or not is_float(result):
            continue
        indices = _cancelling_groups(eqn, at_random)
        if not indices and result not in final_sums:
            indices = _cancelling_groups(eqn, at_ones)
        for index in indices:
            group = groups[index]
            cancellations.groups_by_result.setdefault(result, []).append(group)
            if group not in cancellations.vanishing:
                cancellations.vanishing[group] = _vanishing_variables([at_random, at_ones], index)
    return cancellations


def _any_sum_vanishes(program: ClosedJaxpr, inputs: list[np.ndarray], ignored: set[Var]) -> bool:
    """Test whether an entry of a sum or a logarithm vanishes in some row, but not in the first."""
    env: Environment = {}
    host.run(program, inputs, env=env)
    for eqn in program.jaxpr.eqns:
        result = eqn.outvars[0]
        if eqn.primitive.name not in _CAN_CANCEL or not is_float(result) or result in ignored:
            continue
        # With the rows last, a scalar operand broadcasts against a result of any shape.
        size = np.moveaxis(abs(np.asarray(env[result])), 0, -1)
        operand = read(env, eqn.invars[0])
        has_rows = isinstance(operand, host.RowArray)
        operand = np.moveaxis(operand, 0, -1) if has_rows else operand[..., None]
        threshold = _VANISHED * abs(operand)
        if np.any((size < threshold) & (size[..., :1] > threshold)):
            return True
    return False


def array_program_cancels(program: ClosedJaxpr, final_sums: set[Var]) -> bool:
    """Test whether a program on arrays cancels anywhere. Its first input is the vector of states.

    `final_sums` is as in `find_cancellations`.
    """
    random = np.random.default_rng(0)
    state_type, *parameter_types = input_types(program)
    count = state_type.size
    # The rows have all states present, then none, and then each one absent in turn.
    is_present = np.vstack([np.ones(count), np.zeros(count), 1 - np.eye(count)])
    u = random.uniform(*host.ORDINARY_RANGE, count) * is_present

    shapes = [(1, *array_type.shape) for array_type in parameter_types]
    random_parameters = [random.uniform(*host.ORDINARY_RANGE, shape) for shape in shapes]
    if _any_sum_vanishes(program, [u, *random_parameters], ignored=set()):
        return True
    return _any_sum_vanishes(program, [u, *map(np.ones, shapes)], ignored=final_sums)
