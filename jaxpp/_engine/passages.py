"""Tell whether a species has passed under its extinction threshold within a step."""

from collections.abc import Sequence
from operator import mul
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._forcings.term import Substep
from .._model.form import Form
from .._rates.wide import Wide

Vector = Sequence[Array]

# -zeta(1/2) / sqrt(2 pi): a path seen only at the steps crosses a barrier moved this many
# standard deviations of a step towards it as often as the whole path crosses the barrier itself
# (the continuity correction of Broadie, Glasserman and Kou).
_OVERSHOOT = 0.5825971579390107
NEVER = 2**31 - 1


def in_units_of(form: Form, limits: Vector, units: Vector) -> list[Array]:
    """For each column, the factor from multiples of 2**unit to multiples of its species' limit."""
    each = map(Wide.of, form.columns.spread(lax.stop_gradient(limits)))
    return [
        Wide(1 / limit.mantissa, unit - limit.exponent, False).at()
        for limit, unit in zip(each, units, strict=True)
    ]


def shifted_limits(form: Form, substep: Substep, state: Sequence[Wide], limits: Vector) -> Vector:
    """The thresholds that paths seen only after each substep cross as often as whole ones do."""
    columns, shifted = form.columns, []
    shares: list[Any] = [1] * len(state)
    if len(form.species) < len(form.states):
        totals = columns.sums(state)
        sizes = columns.spread([jnp.where(x.mantissa > 0, x.mantissa, 1) for x in totals])
        units = columns.spread([x.exponent for x in totals])
        shares = [x.at(unit) / size for x, unit, size in zip(state, units, sizes, strict=True)]
    for group, limit in zip(columns.groups, limits, strict=True):
        own = {i: shares[i] if len(group) > 1 or columns.in_arrays else 1 for i in group}
        variance = sum(term.variance(substep, own) for term in form.terms)
        variance = columns.folded(jnp.asarray(variance)) * substep.h
        # State-dependent noise can be far louder here than at the threshold, hence the cap.
        if not form.rates.proportional or any(x.traits.moves for x in form.terms):
            variance = jnp.fmin(variance, 1)
        shifted.append(limit * jnp.exp(_OVERSHOOT * jnp.sqrt(jnp.maximum(variance, 0))))
    return shifted


def if_under(form: Form, mantissas: Vector, weights: Vector, steps: Array) -> list[Array]:
    """For each species, `steps` if it is under its threshold, and else NEVER."""
    totals = form.columns.totals(list(map(mul, mantissas, weights)))
    # A plain choice between `steps` and NEVER compiles to a masked store, slow on some CPUs.
    return [steps | jnp.where(total < 1, 0, NEVER) for total in totals]
