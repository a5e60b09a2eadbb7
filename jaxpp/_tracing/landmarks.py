"""Find the values of a parameter at which a formula may hide a narrow feature.

No grid of samples would meet the peak of exp(-((h - 0.37) / 1e-4)**2). But its part `h - 0.37`
changes sign there, and any grid shows that. A *landmark* is a value of the parameter at which some
intermediate value of a traced program changes its sign or its direction.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr

from . import host
from .interpreter import Environment, input_dependencies, type_of
from .pulses import intervals_to_refine, refined_grid

_INITIAL_POINTS = 257  # They only have to keep two landmarks of one intermediate value apart.
_DECIMALS = 7  # Landmarks that agree to so many decimals are one, as float32 cannot part them.


def parameter_terms(
    program: ClosedJaxpr, parameters: Sequence[np.ndarray], other_inputs: int
) -> list[np.ndarray]:
    """Return each intermediate value of a program that depends on its parameters alone.

    Args:
        program: A program on single numbers.
        parameters: Its last inputs, each (points,) or (1,). Values that depend on none of the first
            kind are left out.
        other_inputs: How many inputs come before those, such as the states and the time.
    """
    env: Environment = {}
    host.run(program, [*np.ones((other_inputs, 1)), *parameters], env=env)
    terms = []
    for variable, inputs in input_dependencies(program).items():
        if inputs and min(inputs) >= other_inputs and not type_of(variable).shape:
            terms.append(np.asarray(env[variable], float))
    return [term for term in terms if len(term) > 1]


def find_landmarks(terms_at: Callable[[np.ndarray], list[np.ndarray]]) -> np.ndarray:
    """Return the landmarks between 0 and 1, in rising order.

    Args:
        terms_at: From points between 0 and 1 to the intermediate values at them, each (points,).
    """

    def series_on(grid: np.ndarray) -> list[np.ndarray]:
        # A constant has no landmark, and keeps the list from being empty.
        return [np.ones_like(grid), *terms_at(grid)]

    with np.errstate(all="ignore"):
        grid = refined_grid(np.linspace(0, 1, _INITIAL_POINTS), series_on)
        intervals = np.concatenate(list(map(intervals_to_refine, series_on(grid))))
    return np.unique(grid[intervals].round(_DECIMALS))
