"""Give the sums that a model conserves, such as S + I + R, the values that they had."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp

from .._tracing import wide
from .._tracing.wide import Wide
from .term import Arithmetic, Density

Total = Mapping[int, float]
"""The weight of each member of a sum, by its place among the states."""
_ROUNDS = 8  # of scaling one total after another, where two share a state


def _sum(total: Total, state: Sequence[Wide]) -> Wide:
    terms = (state[i]._replace(mantissa=state[i].mantissa * w) for i, w in total.items())
    return wide.add(*terms)


def with_totals_of(
    totals: Sequence[Total],
    numbers: Arithmetic,
    before: Sequence[Density],
    after: Sequence[Density],
) -> list[Density]:
    """The state `after`, with the members of each total scaled alike to their sum `before`."""
    found, members = list(after), [i for total in totals for i in total]
    rounds = 1 if len(set(members)) == len(members) else _ROUNDS
    for total in [*totals] * rounds:
        old, new = (_sum(total, numbers.wide(x)) for x in (before, found))
        factor = jnp.where(new.mantissa == 0, 1, wide.ratio(old, new))
        for i in total:
            found[i] = numbers.tidy(numbers.times(found[i], factor))
    return found
