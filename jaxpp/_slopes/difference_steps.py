"""Choose the steps and the stencils of finite differences in a parameter.

A stencil has the offsets k_j and the weights w_j. With the step δ it estimates the derivative as

    f'(θ) ≈ Σ_j w_j (f(θ + k_j δ) − f(θ)) / δ.

A step that is too wide biases this where f is curved, and one that is too narrow drowns it in noise
and rounding. The step is a fraction of the parameter's *size*. The size is its absolute value, but
no less than a floor, because a parameter at or near 0 needs a step too. The floor comes from the
model's own scales, so that a change of units changes every step in proportion.

Several functions take `xp`, which is `jax.numpy` inside a compiled program and NumPy on the host.
They also take `smooth`, which is False if the quantity that is differentiated changes in steps, as
an indicator of extinction does.
"""

import os
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._checks import positive_number
from .._execution.grid import Grid
from .._execution.run import Numbers, Run
from .._io.checkpoints import stored_settings
from .._model import rules
from .._parameters import DerivativeKind
from .parameter_scales import PURE_NUMBER_SCALE, parameter_scales

# The usual steps, as fractions of the size. Only the paths that gain or lose an event add to the
# difference of an indicator, or to a difference in a rate of events. Those need wider steps, so
# that enough paths do.
_SMOOTH_STEP = 0.02
_INDICATOR_STEP = 0.05
_EVENT_RATE_STEP = 1 / 8
# A step in a rate of events adds at least so many events to a path, on average.
_LEAST_EXTRA_EVENTS = 0.25

# The floors of the sizes, in multiples of the parameter's scale: the least change in it that
# matters to the model. A strength of noise acts through its square, so a weak one needs a step as
# wide as a moderate one's; and wider still for an indicator.
_NOISE_FLOOR = 1.0
_WIDE_NOISE_FLOOR = 2.5
# Any other parameter keeps its own size, unless its step would then be lost in float32's rounding.
_ROUNDING_FLOOR = 0.1
# One that is exactly 0 gets this size, so that its usual step is a fifth of its scale.
_SIZE_OF_ZERO = 10.0

STENCIL_POINTS = 4
"""The number of shifted values in each stencil, besides the centre."""

# The three rows of a stencil are the offsets k_j, the weights w_j, and the weights of an estimate
# of order 2, which shows how much the curvature matters.
_CENTRAL = np.array(  # of order 4
    [
        [-2, -1, 1, 2],
        [1 / 12, -2 / 3, 2 / 3, -1 / 12],
        [0, -1 / 2, 1 / 2, 0],
    ]
)
_FORWARD = np.array(  # of order 3, with an idle last point so that all stencils have one shape
    [
        [1, 2, 3, 0],
        [3, -3 / 2, 1 / 3, 0],
        [2, -1 / 2, 0, 0],
    ]
)
_BACKWARD = -_FORWARD


class AbsoluteSteps(NamedTuple):
    """A value for `step=` with which `rerun` repeats a result whose record has no `step_sizes`.

    Such a result took the floors of its steps from the number 1, in whatever units the model had.
    """

    step: float | None


class StepRule(NamedTuple):
    """How a call chooses the steps of its differences."""

    relative_step: float | None  # the user's step as a fraction of the size; None for the usual one
    from_model: bool  # whether the floors come from the model's scales, and not from the number 1

    @staticmethod
    def of(step: float | AbsoluteSteps | None, out: str | os.PathLike[str] | None) -> "StepRule":
        """Check the argument `step`. A study that was begun in the file `out` keeps its floors."""
        if isinstance(step, AbsoluteSteps):
            step = step.step
            from_model = False
        else:
            stored = stored_settings(out)
            from_model = not stored or "step_sizes" in stored.get("options", {})
        return StepRule(None if step is None else positive_number("step", step), from_model)

    def record(self) -> dict[str, float | str | None]:
        """Return the entries that a result stores among its options."""
        if self.from_model:
            return {"step": self.relative_step, "step_sizes": "model"}
        return {"step": self.relative_step}


def _needs_wide_step(kind: DerivativeKind, smooth: bool) -> bool:
    """Whether most paths are unchanged by a small step, so that only a few show the slope."""
    # A weight is the probability of one of the sizes that a jump may have.
    return not smooth or kind is DerivativeKind.WEIGHT


def parameter_sizes(run: Run, grid: Grid, names: Sequence[str], smooth: bool = True) -> np.ndarray:
    """Return each parameter's size at each point of the grid, (points, names)."""
    run_at_points = run.with_changes(grid.points())
    scales = parameter_scales(run, grid, names)
    sizes = []
    for name, scale in zip(names, scales.T, strict=True):
        magnitude = np.broadcast_to(abs(np.asarray(run_at_points.value(name), float)), scale.shape)
        kind = run.structure.variables[name].slope
        if kind is DerivativeKind.NOISE:
            floor = scale * (_NOISE_FLOOR if smooth else _WIDE_NOISE_FLOOR)
        elif kind is DerivativeKind.WEIGHT:
            floor = np.full_like(scale, _WIDE_NOISE_FLOOR * PURE_NUMBER_SCALE)
        else:
            floor = scale * np.where(magnitude > 0, _ROUNDING_FLOOR, _SIZE_OF_ZERO)

        # A parameter that moves no rate, such as an impulse's phase, has the scale NaN and so no
        # floor. If it is 0 as well, we take it for a pure number.
        size = np.fmax(magnitude, floor)
        sizes.append(np.where(size > 0, size, PURE_NUMBER_SCALE))
    return np.stack(sizes, axis=1)


def size_at_unit_scale(run: Run, name: str, smooth: bool = True, xp: ModuleType = jnp) -> Numbers:
    """Return a parameter's size as if all the model's scales were about 1. See `AbsoluteSteps`."""
    magnitude = abs(xp.asarray(run.value(name), float))
    kind = run.structure.variables[name].slope
    if kind in (DerivativeKind.NOISE, DerivativeKind.WEIGHT):
        floor = _WIDE_NOISE_FLOOR if _needs_wide_step(kind, smooth) else _NOISE_FLOOR
        return xp.maximum(magnitude, floor * PURE_NUMBER_SCALE)
    if kind is DerivativeKind.RATE:  # The step in a rate of events has a floor of its own.
        return magnitude
    return xp.where(magnitude > 0, magnitude, PURE_NUMBER_SCALE)


def difference_step(
    run: Run,
    name: str,
    size: Numbers,
    relative_step: float | None,
    smooth: bool = True,
    xp: ModuleType = jnp,
) -> Numbers:
    """Return the step δ in a parameter, in the parameter's own units.

    Args:
        run: The run, which holds the parameter's value.
        name: The parameter.
        size: Its size.
        relative_step: The step as a fraction of the size, or None for the usual one.
        smooth: Whether the quantity that is differentiated is continuous on each path.
        xp: NumPy or `jax.numpy`.
    """
    variable = run.structure.variables[name]
    if variable.slope is DerivativeKind.RATE:
        horizon = run.time_grid.h * run.time_grid.steps
        rate = xp.asarray(run.value(name), float)
        return xp.maximum((relative_step or _EVENT_RATE_STEP) * rate, _LEAST_EXTRA_EVENTS / horizon)

    is_wide = _needs_wide_step(variable.slope, smooth) or variable.sets_jump_rate
    usual_step = _INDICATOR_STEP if is_wide else _SMOOTH_STEP
    return (relative_step or usual_step) * size


def choose_stencil(
    run: Run, name: str, step: Numbers, keeps_sign: bool, xp: ModuleType = jnp
) -> Numbers:
    """Return the central stencil, or a one-sided one where that would leave the allowed values.

    Args:
        run: The run, which holds the parameter's value.
        name: The parameter.
        step: The step δ, in the parameter's units.
        keeps_sign: Whether a parameter of the drift must stay on its own side of 0, and must not
            go below 0 from 0 itself. The equations state no range for such a parameter, but a
            negative inflow or carrying capacity has no meaning.
        xp: NumPy or `jax.numpy`.

    Returns:
        An array (3, STENCIL_POINTS), whose rows are the offsets, the weights, and the weights of an
        estimate of lower order.
    """
    variable = run.structure.variables[name]
    centre = run.value(name)

    def is_allowed(offset: int) -> Numbers:
        value = centre + offset * step
        shifted_values = run.with_changes({name: value}).values
        allowed = rules.all_hold(rules.parameter_rules(run.structure, shifted_values))
        if keeps_sign and variable.slope is DerivativeKind.PATHWISE:
            allowed = allowed & ((value < 0) == (centre < 0))
        return allowed & variable.range.holds(value)

    # It is enough to try the outermost points of each stencil.
    central_fits = is_allowed(-2) & is_allowed(2)
    forward_fits = is_allowed(3)
    one_sided = xp.where(forward_fits, _FORWARD, _BACKWARD)
    return xp.where(central_fits, _CENTRAL, one_sided)
