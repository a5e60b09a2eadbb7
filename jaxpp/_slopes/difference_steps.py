"""The steps and the stencils of finite differences in a parameter.

A step is a fraction of the parameter's *size*. That is its absolute value, but no less than a floor
which comes from the model, so that a change of units changes every step in proportion.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._checks import positive_number
from .._execution.grid import Grid
from .._execution.run import Numbers, Run
from .._io.checkpoints import stored_settings
from .._model import rules
from .._parameters import DerivativeKind
from .parameter_scales import parameter_scales

# The usual steps, relative to the size. Only the paths that gain or lose an event add to the
# difference of an indicator or to one in a rate of events, so those need wider steps.
_SMOOTH_STEP = 0.02
_INDICATOR_STEP = 0.05
_EVENT_RATE_STEP = 1 / 8
_LEAST_EXTRA_EVENTS = 0.25  # on each path, at one step in a rate of events

# The floors of the sizes, in multiples of the least change that matters to the model. A strength
# of noise acts through its square, so a small one needs a step as wide as a moderate one's.
_NOISE_FLOOR = 1.0
_WIDE_NOISE_FLOOR = 2.5
_SIZE_OF_ZERO = 10.0
_ROUNDING_FLOOR = 0.1  # under which the step in any other parameter would be lost in float32
_PURE_SCALE = 0.2  # the change that matters in a pure number

# Each stencil has three rows: the offsets in steps; the weights of the differences from the centre;
# and the weights of an estimate of lower order. The central one has the order 4, the others 3.
_CENTRAL = np.array([[-2, -1, 1, 2], [1 / 12, -2 / 3, 2 / 3, -1 / 12], [0, -0.5, 0.5, 0]])
_FORWARD = np.array([[1, 2, 3, 0], [3, -1.5, 1 / 3, 0], [2, -0.5, 0, 0]])
_STENCILS = np.stack([_CENTRAL, _FORWARD, -_FORWARD])


class AbsoluteSteps(NamedTuple):
    """For `step=`, to repeat a result whose record has no `step_sizes`.

    Such a result took the floors of its steps from the number 1, in whatever units the model had.
    """

    step: float | None


class StepRule(NamedTuple):
    """How a call chooses the steps of its differences."""

    given: float | None  # the user's relative step
    from_model: bool  # whether the floors are the model's own, and not absolute

    @staticmethod
    def of(step: Any, out: Any) -> "StepRule":
        """Check the argument `step`. A run that was begun at `out` keeps its rule."""
        from_model = not isinstance(step, AbsoluteSteps)
        given = step if from_model else step.step
        if from_model and (stored := stored_settings(out)):
            from_model = "step_sizes" in stored.get("options", {})
        return StepRule(None if given is None else positive_number("step", given), from_model)

    def record(self) -> dict[str, Any]:
        """Return its entries in a result's options."""
        return {"step": self.given} | ({"step_sizes": "model"} if self.from_model else {})


def _is_wide(slope: DerivativeKind, smooth: bool) -> bool:
    return not smooth or slope is DerivativeKind.WEIGHT


def size_at_unit_scale(run: Run, name: str, smooth: bool = True, xp: ModuleType = jnp) -> Numbers:
    """Return a parameter's size with the floors of a model whose scales are all about 1."""
    value = abs(xp.asarray(run.value(name), float))
    slope = run.structure.variables[name].slope
    if slope in (DerivativeKind.NOISE, DerivativeKind.WEIGHT):
        floor = _WIDE_NOISE_FLOOR if _is_wide(slope, smooth) else _NOISE_FLOOR
        return xp.maximum(value, floor * _PURE_SCALE)
    return value if slope is DerivativeKind.RATE else xp.where(value > 0, value, _PURE_SCALE)


def parameter_sizes(run: Run, grid: Grid, names: Sequence[str], smooth: bool = True) -> np.ndarray:
    """Return each parameter's size at each point of the grid, (points, names).

    `smooth` is False if the differences are those of an indicator.
    """
    at_points = run.with_changes(grid.points())
    sizes = []
    for name, scale in zip(names, parameter_scales(run, grid, names).T, strict=True):
        value = np.broadcast_to(abs(np.asarray(at_points.value(name), float)), scale.shape)
        slope = run.structure.variables[name].slope
        if slope is DerivativeKind.NOISE:
            floor = scale * (_NOISE_FLOOR if smooth else _WIDE_NOISE_FLOOR)
        elif slope is DerivativeKind.WEIGHT:
            floor = np.full_like(scale, _WIDE_NOISE_FLOOR * _PURE_SCALE)
        else:
            floor = scale * np.where(value > 0, _ROUNDING_FLOOR, _SIZE_OF_ZERO)
        size = np.fmax(value, floor)
        # A parameter that is 0 and moves no rate, such as an impulse's phase, is taken for pure.
        sizes.append(np.where(size > 0, size, _PURE_SCALE))
    return np.stack(sizes, axis=1)


def difference_step(
    run: Run,
    name: str,
    size: Numbers,
    given: float | None,
    smooth: bool = True,
    xp: ModuleType = jnp,
) -> Numbers:
    """Return the step in a parameter of this size, from the relative one that may be `given`."""
    slope = run.structure.variables[name].slope
    if slope is DerivativeKind.RATE:
        horizon = run.time_grid.h * run.time_grid.steps
        rate = xp.asarray(run.value(name), float)
        return xp.maximum((given or _EVENT_RATE_STEP) * rate, _LEAST_EXTRA_EVENTS / horizon)
    is_wide = _is_wide(slope, smooth) or run.structure.variables[name].sets_jump_rate
    usual = _INDICATOR_STEP if is_wide else _SMOOTH_STEP
    return (given or usual) * size


def choose_stencil(
    run: Run, name: str, step: Numbers, keeps_sign: bool, xp: ModuleType = jnp
) -> Numbers:
    """Return the first of the stencils that stays among the allowed values.

    If it `keeps_sign`, none of the model's own parameters is taken through 0, or below it from 0.
    The equations state no range for those, but a negative inflow or capacity has no meaning.
    """
    variable = run.structure.variables[name]
    centre = run.value(name)

    def is_allowed(offset: int) -> Numbers:
        value = centre + offset * step
        allowed = rules.all_hold(
            rules.parameter_rules(run.structure, run.with_changes({name: value}).values)
        )
        if keeps_sign and variable.slope is DerivativeKind.PATHWISE:
            allowed = allowed & ((value < 0) == (centre < 0))
        return allowed & variable.range.holds(value)

    choice = xp.where(is_allowed(-2) & is_allowed(2), 0, xp.where(is_allowed(3), 1, 2))
    return xp.asarray(_STENCILS, float)[choice]
