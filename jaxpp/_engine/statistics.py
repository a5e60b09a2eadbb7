"""Running statistics whose memory does not depend on the horizon."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._models.form import Form
from . import extended
from .rates import Rates, State, Vector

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


def bank_moments(totals: Sequence[Sum], sums: Vector, exponents: Vector) -> list[Sum]:
    powers = [*exponents, *(2 * e for e in exponents)]
    terms = map(extended.to_float, sums, powers)
    return [total.plus(term) for total, term in zip(totals, terms, strict=True)]


def in_units_of(limits: Vector, state: State) -> list[Array]:
    """For each state, the factor that turns its mantissa into a multiple of its limit."""
    weights = []
    for limit, exponent in zip(lax.stop_gradient(limits), state.exponent, strict=True):
        scale = extended.exponent_of(limit)
        unit = 1 / (limit * extended.power_of_two(-scale))
        weights.append(unit * extended.power_of_two(exponent - scale, 100))
    return weights


def barrier_weights(
    form: Form,
    rates: Rates,
    state: State,
    t: Array,
    p: Mapping[str, Array],
    h: Array,
    limits: Vector,
) -> list[Array]:
    """Weights c such that a species is under its threshold when the sum of c · mantissa is < 1."""
    shifted: list[Array] = []
    for members, limit in zip(form.members.values(), limits, strict=True):
        total, top = state.total(members)
        loads: list[Any] = []
        for i in members:
            share: Any = state.mantissa[i] * extended.power_of_two(state.exponent[i] - top)
            share = share / jnp.where(total > 0, total, 1) if len(members) > 1 else 1.0
            factor = 1.0 if form.noise is None else rates.noise(state.mantissa, t, p, i)[0]
            loads.append(share * factor * p[f"sigma{i + 1}"])
        variance = sum(load**2 for load in loads)
        for a, i in enumerate(members if form.correlated else ()):
            for b, j in enumerate(members[:a]):
                variance += 2 * p[f"rho{j + 1}_{i + 1}"] * loads[a] * loads[b]
        # State-dependent noise can be far louder here than at the threshold, hence the cap.
        shift = _OVERSHOOT * jnp.sqrt(jnp.clip(variance * h, 0, 1 if form.noise else None))
        shifted += [limit * jnp.exp(shift)] * len(members)
    return in_units_of(shifted, state)


def first_passage(form: Form, firsts: Vector, w: Vector, weights: Vector, steps: Array) -> Vector:
    """For each species, the fewest steps after which it was under its threshold, or NEVER."""
    totals = [sum(w[i] * weights[i] for i in members) for members in form.members.values()]
    pairs = zip(firsts, totals, strict=True)
    return [jnp.minimum(first, jnp.where(total < 1, steps, NEVER)) for first, total in pairs]
