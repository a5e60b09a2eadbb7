"""Running statistics whose memory does not depend on the horizon."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._forcings.forcing import Stretch
from .._model.form import Form
from .._rates import wide
from .._rates.wide import Wide

Vector = Sequence[Array]

# -zeta(1/2) / sqrt(2 pi): a path seen only at the steps crosses a barrier moved this many
# standard deviations of a step towards it as often as the whole path crosses the barrier itself
# (the continuity correction of Broadie, Glasserman and Kou).
_OVERSHOOT = 0.5825971579390107
NEVER = 2**31 - 1


class Sum(NamedTuple):
    """Kahan's compensated sum."""

    total: Array
    lost: Array

    def plus(self, term: Array) -> "Sum":
        term = term - self.lost
        total = self.total + term
        lost = (total - self.total) - term
        return Sum(total, jnp.where(jnp.isfinite(total), lost, 0))


def add_moments(sums: Vector, weight: Array, nodes: Sequence[Vector]) -> Vector:
    """Add the mean of some states, then of their squares, to sums in the mantissas' units."""
    columns = list(zip(*nodes, strict=True))
    terms = [reduce(add, (x**power for x in column)) for power in (1, 2) for column in columns]
    return [total + weight / len(nodes) * term for total, term in zip(sums, terms, strict=True)]


def bank_moments(totals: Sequence[Sum], sums: Vector, units: Vector) -> list[Sum]:
    powers = [*units, *(2 * e for e in units)]
    terms = (Wide.of(*pair).density() for pair in zip(sums, powers, strict=True))
    return [total.plus(term) for total, term in zip(totals, terms, strict=True)]


def in_units_of(form: Form, limits: Vector, units: Vector) -> list[Array]:
    """For each state, the factor from multiples of 2**unit to multiples of its species' limit."""
    each = zip(form.members.values(), map(Wide.of, lax.stop_gradient(limits)), strict=True)
    return [
        Wide(1 / limit.mantissa, units[i] - limit.exponent, False).at()
        for members, limit in each
        for i in members
    ]


def shifted_limits(form: Form, stretch: Stretch, state: Sequence[Wide], limits: Vector) -> Vector:
    """The thresholds that paths seen only after each stretch cross as often as whole ones do."""
    shifted = []
    for members, limit in zip(form.members.values(), limits, strict=True):
        total = wide.add(*(state[i] for i in members))
        size = jnp.where(total.mantissa > 0, total.mantissa, 1)
        shares = {i: state[i].at(total.exponent) / size if len(members) > 1 else 1 for i in members}
        variance = sum(forcing.variance(stretch, shares) for forcing in form.active) * stretch.h
        # State-dependent noise can be far louder here than at the threshold, hence the cap.
        variance = variance if form.rates.proportional else jnp.fmin(variance, 1)
        shifted.append(limit * jnp.exp(_OVERSHOOT * jnp.sqrt(jnp.maximum(variance, 0))))
    return shifted


def first_passage(form: Form, firsts: Vector, w: Vector, weights: Vector, steps: Array) -> Vector:
    """For each species, the fewest steps after which it was under its threshold, or NEVER."""
    totals = [sum(w[i] * weights[i] for i in members) for members in form.members.values()]
    pairs = zip(firsts, totals, strict=True)
    return [jnp.minimum(first, jnp.where(total < 1, steps, NEVER)) for first, total in pairs]
