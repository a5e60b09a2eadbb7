"""Restore the sums that a model conserves, such as S + I + R, after a step has let them drift.

A step in log densities keeps each state positive, but keeps a sum only up to the step's error. So
the members of each sum are scaled by one factor afterwards, which is a projection method.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp

from .._tracing import wide
from .._tracing.wide import Wide
from .term import Arithmetic, Density

Total = Mapping[int, float]
"""A conserved sum: the weight of each of its members, by that member's index among the states."""

# Where two totals share a state, scaling one disturbs the other. They are then scaled in turn this
# many times (iterative proportional fitting). More rounds would cost more in every step.
_ROUNDS_IF_SHARED = 8


def _weighted_sum(total: Total, state: Sequence[Wide]) -> Wide:
    terms = [state[i]._replace(mantissa=state[i].mantissa * weight) for i, weight in total.items()]
    return wide.add(*terms)


def with_totals_of(
    totals: Sequence[Total],
    arithmetic: Arithmetic,
    before: Sequence[Density],
    after: Sequence[Density],
) -> list[Density]:
    """Return the state `after`, scaled so that each total has the value that it had `before`."""
    members = [i for total in totals for i in total]
    rounds = 1 if len(set(members)) == len(members) else _ROUNDS_IF_SHARED

    u = list(after)
    for _ in range(rounds):
        for total in totals:
            target = _weighted_sum(total, arithmetic.wide(before))
            present = _weighted_sum(total, arithmetic.wide(u))
            factor = jnp.where(present.mantissa == 0, 1, wide.ratio(target, present))
            for i in total:
                u[i] = arithmetic.tidy(arithmetic.times(u[i], factor))
    return u
