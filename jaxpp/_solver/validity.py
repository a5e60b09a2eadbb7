"""The checks of a problem that are made inside the compiled program.

Under a user's `jax.jit`, `vmap` or `grad` the numbers are not known while Python runs, so no error
can be raised for a bad one. Its paths get the status INVALID instead.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model import rules
from .._parameters import Rule
from . import rare_invader
from .arithmetic import State
from .setup import Setup

# A delay's past needs this many steps of capacity beyond its lag: the past is interpolated between
# two steps, and a step that an event cuts writes one place ahead.
_SPARE_HISTORY_STEPS = 3


def input_is_valid(setup: Setup) -> Array:
    """Tell whether the problem meets every condition that the host has not checked already."""
    structure = setup.structure
    method = setup.plan.method
    h = setup.time_grid.h

    conditions = []
    for p in setup.parameters.by_regime:
        conditions += [jnp.isfinite(p[name].mantissa) for name in setup.rates.derived]
        longest_lag = method.history_capacity - _SPARE_HISTORY_STEPS
        conditions += [p[name] / h <= longest_lag for name in structure.declared("lags")]

    model_rules: list[Rule] = []
    if not setup.plan.checked:
        for density in setup.initial_state:
            conditions.append((density.mantissa >= 0) & jnp.isfinite(density.mantissa))
        for threshold in setup.thresholds:
            conditions.append((threshold > 0) & jnp.isfinite(threshold))
        model_rules += rules.parameter_rules(structure, setup.parameters.values)
        model_rules += rules.step_rules(structure, setup.parameters.values, h, method.sampler)

    # No message can be shown from inside a program, so these rules need no words.
    unnamed_rules = [Rule("", condition, "") for condition in conditions]
    return jnp.asarray(rules.all_hold([*model_rules, *unnamed_rules]))


def invader_can_be_rare(setup: Setup) -> Array:
    """Tell whether the invader has a growth rate when rare. With no invader, the answer is yes."""
    if not setup.is_invader:
        return jnp.asarray(True)
    p = setup.parameters.first
    arithmetic = setup.free_arithmetic(setup.initial_state, p)

    def noise_per_head(state: State) -> list[Any]:
        """Add each log density's variance per unit time and the relative size of its jumps."""
        substep = setup.substep(arithmetic, state, jnp.zeros(()), setup.time_grid.h, p)
        return [
            sum(
                term.variance(substep, {i: 1}) + term.relative_jump_size(substep, i)
                for term in setup.terms
            )
            for i in range(len(state))
        ]

    noise_may_be_unbounded = any(setup.structure.noise_reaches_zero) or setup.term_functions
    variances = noise_per_head if noise_may_be_unbounded else None
    return rare_invader.has_rate_when_rare(arithmetic, p, setup.is_invader, variances)
