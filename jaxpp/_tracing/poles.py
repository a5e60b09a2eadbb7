"""Find the states whose per-capita rates grow without bound as their density nears 0.

Such a rate has a *pole* at 0. A fixed quota h gives the growth rate -h / x, and demographic noise
√x dW has the noise factor 1 / √x. With bounded rates a density can only approach 0, but with a pole
it can reach 0 in finite time, and the solver must then take more care.

We find poles by sampling the rates, with one state at a time set to almost 0.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from . import host
from .interpreter import without_dead_code

if TYPE_CHECKING:
    from .rates import Rates

_ALMOST_ZERO = 1e-150  # Its square is still within float64's range.
_UNDER_ANY_CEILING = 1e-30  # This factor makes densities tiny, but still far above `_ALMOST_ZERO`.
_POLE_RATIO = (
    1e3  # A rate has a pole if it is so many times larger there than at ordinary densities.
)

# Whether x**(θ - 1) has a pole depends on θ. So the sample parameters are multiplied by each of
# these factors. A run also looks for poles at its own parameters.
PARAMETER_FACTORS = {"growth": (1, 0.3), "noise": (1, 0.3, 3, 0, -1)}


def sample_parameters(rates: "Rates", factors: Sequence[float]) -> np.ndarray:
    """Return ordinary values of the parameters times each factor, (parameters, factors)."""
    return rates.sample_inputs()[rates.parameter_positions, None] * factors


def find_poles(rates: "Rates", kind: str, parameters: np.ndarray) -> list[bool]:
    """Test, for each state, whether its own rate grows without bound as it nears 0.

    Args:
        rates: The model's functions.
        kind: "growth" or "noise".
        parameters: Sample values of `rates.names`, (names, samples). A pole at one is enough.
    """
    count = len(rates.states)
    outputs = rates.output_positions(kind)
    if not rates.is_concrete:
        # The rates cannot be sampled, so any that reads its own state may have a pole.
        return [
            state in rates.delayed.reads(slice(output, output + 1))
            for state, output in enumerate(outputs)
        ]

    wanted = slice(outputs.start, outputs.stop)
    program = without_dead_code(rates.delayed.float64_program, wanted, effects=False)
    # In case k, state k is almost 0. In one further case, no state is.
    shape = (parameters.shape[1], count + 1)

    def sizes_at(density_scale: float) -> np.ndarray:
        """Return the size of each state's rate, (states, samples, cases)."""
        inputs = rates.sample_inputs()[:, None, None] * np.ones(shape)
        inputs[rates.parameter_positions] = parameters[..., None]
        for state in range(count):
            inputs[state] *= density_scale
            inputs[state, :, state] = _ALMOST_ZERO
        values = host.run(program, inputs.reshape(len(inputs), -1))
        return abs(np.reshape(values, (count, *shape)))

    sizes = sizes_at(1)
    # Ordinary densities may lie above a ceiling, as they do for √(p (1 − p − q)).
    is_undefined = np.isnan(sizes[..., -1:])
    if is_undefined.any():
        sizes = np.where(is_undefined, sizes_at(_UNDER_ANY_CEILING), sizes)

    has_pole = []
    for state in range(count):
        near_zero = sizes[state, :, state]
        ordinary = sizes[state, :, -1]
        has_pole.append(bool(np.any(near_zero > _POLE_RATIO * ordinary)))
    return has_pole
