"""The states' shares, from 0 to 1, and the terms of mean 0 for control variates that they give.

A resident state's share is u / (u + its scale), and one of the invader's is its part of the total.
So no term has a heavy tail.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._terms.term import PATHS, MartingaleIncrement, Substep, batched_as
from . import rare_invader
from .arithmetic import State
from .recorders import Beginning, Recorder, Update
from .step import Interval, Path, Row, Stepper, Taken

_CROSSED, _CURVED = 4, 8  # the most states for which the basis has products, and powers


class Controls(Recorder):
    """Sums each shock times each function of the shares before it. The record is one vector.

    Where a pilot has fitted their weights, it keeps only their weighted sum.
    """

    is_a_sum = True

    def __init__(self, stepper: Stepper) -> None:
        super().__init__(stepper)
        self.weights = stepper.origin.control_weights
        self.shares_memory = self.weights is None and not stepper.rates.in_arrays  # see `_products`

    def _shares(self, state: State) -> list[Array]:
        """Return each column's share, as a float."""
        # This runs in every step, so the work on the exponents must be such as can leave the loop.
        held, scales = self.stepper.is_invader, self.stepper.scales
        top, rows = rare_invader.top(state, held), list(zip(state, held, scales, strict=True))
        sizes = [jnp.minimum(x.at(jnp.where(flag, top, y.exponent)), 1e18) for x, flag, y in rows]
        total = rare_invader.added(sizes, held)
        return [
            size / jnp.maximum(jnp.where(flag, total, size + scale.mantissa), 1e-18)
            for size, (_, flag, scale) in zip(sizes, rows, strict=True)
        ]

    def _basis(self, i: int | None) -> list[tuple[int, ...]]:
        """The products of shares that multiply a shock to the state i, or one to no state.

        Each lists the places of its factors: (0, 0) is the square of the first state's share.
        """
        places = range(len(self.stepper.structure.states))
        if len(places) > _CURVED:
            return [()]
        if i is None:
            return [(), *((j,) for j in places), *((j, j) for j in places)]
        others = [(j,) for j in places if j != i and len(places) <= _CROSSED]
        return [(), (i,), (i, i), (i, i, i), *others]

    def _bounded(self, state: State) -> list[Array]:
        """Bounded functions of the state. Their changes have the mean 0 once it is stationary."""
        shares, products = self._shares(state), list[tuple[int, ...]]()
        for i in range(len(shares)):
            basis = self._basis(i)
            products += [*basis[1:4], *((i, *other) for other in basis[4 + i :])]
        return [reduce(mul, (shares[j] for j in x)) for x in products]

    def _products(
        self, shares: Sequence[Array], martingale_increments: Sequence[MartingaleIncrement]
    ) -> Array:
        """Each shock times each function of its basis, for the whole tile: (terms, paths).

        A CPU works along the last axis, and with the terms there it takes five times as long.
        """
        sizes, shares = lax.all_gather(([x.size for x in martingale_increments], shares), PATHS)
        terms = [
            (k, x)
            for k, shock in enumerate(martingale_increments)
            for x in self._basis(shock.state)
        ]
        basis, one = list(dict.fromkeys(x for _, x in terms)), jnp.ones_like(shares[0])
        functions = [math.prod((shares[j] for j in x), start=one) for x in basis]
        which_shock, which_function = np.transpose([(k, basis.index(x)) for k, x in terms])
        return jnp.stack(sizes)[which_shock] * jnp.stack(functions)[which_function]

    def _weighted(
        self,
        shares: Sequence[Array],
        martingale_increments: Sequence[MartingaleIncrement],
        weights: Array,
    ) -> Array:
        """The sum of those products under the weights."""
        unused, total = iter(weights), jnp.zeros(())
        for shock in martingale_increments:
            functions = (math.prod(shares[j] for j in x) for x in self._basis(shock.state))
            total += shock.size * sum(next(unused) * x for x in functions)
        return total

    def _shocks(self, substep: Substep, row: Row) -> list[MartingaleIncrement]:
        """The terms' shocks, under the parameters that their draws had, before any fluctuation."""
        substep = substep._replace(p=self.stepper.in_regime(row.draws))
        pairs = zip(self.stepper.terms, row.draws, strict=True)
        return [
            shock for term, drawn in pairs for shock in term.martingale_increments(substep, drawn)
        ]

    def _terms(self, state: State, taken: Taken) -> Array:
        """What one substep, which began at this state, adds to the running value."""
        martingale_increments, weights = self._shocks(taken.substep, taken.row), self.weights
        if self.stepper.rates.in_arrays:  # so many states have no basis but the constant
            terms = jnp.hstack([x.size for x in martingale_increments])
            return terms if weights is None else jnp.sum(terms * weights[: len(terms)])
        if weights is None:
            return self._products(self._shares(state), martingale_increments)
        # Tied to the step, they stay one array. XLA would else take them apart before the loop,
        # into more inputs than one kernel on a GPU can have.
        weights = jnp.where(taken.row.at.length >= 0, weights, 0)
        return self._weighted(self._shares(state), martingale_increments, weights)

    def start(self, beginning: Beginning) -> Array:
        """Return zeros: one for each term, or a single one where there are weights."""
        if self.weights is not None:
            return jnp.zeros(())
        stepper = self.stepper

        def first_terms() -> list[Array]:
            row = jax.tree.map(lambda x: x[0], beginning.rows())
            substep = Substep(row.at.length, stepper.p, self.plan.method.scheme, stepper.rates)
            return [x.size for x in self._shocks(substep, row) for _ in self._basis(x.state)]

        return jnp.zeros(sum(x.size for x in jax.eval_shape(first_terms)))

    def open(self, record: Array, path: Path) -> Array:
        if self.shares_memory:
            zeros = jnp.zeros((len(record), lax.axis_size(PATHS)))
            return batched_as(self.stepper.witness == 0, zeros)
        return batched_as(path.status == 0, jnp.zeros(record.shape))

    def updater(self, span: Interval) -> Update:
        wide = span.arithmetic.wide
        return lambda running, taken: running + self._terms(wide(taken.before), taken)

    def close(self, record: Array, running: Array, span: Interval, end: Path) -> Array:
        return record + (running[:, lax.axis_index(PATHS)] if self.shares_memory else running)

    def tallied(self, record: Array, state: State) -> dict[str, Array]:
        """Besides the sums, give functions of the state whose changes serve as controls too."""
        sizes = rare_invader.sizes(state, self.stepper.is_invader, self.stepper.scales)
        return {
            "martingale_increments": jnp.atleast_1d(record),
            "bounded": jnp.array(self._bounded(state), float),
            "logs": jnp.maximum(self.stacked([x.log() for x in sizes]), rare_invader.LOG_OF_ZERO),
        }
