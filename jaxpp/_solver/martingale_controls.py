"""Record quantities whose mean is known to be 0, for use as control variates.

In each step the model's terms offer martingale increments ΔM, such as a Brownian increment or a
count of jumps less its mean. Each has the mean 0 whatever came before. So for any function φ of the
state u at the start of the step,

    Σ φ(u) ΔM    (summed over the steps)

has the mean 0 too. A fitted combination of such sums follows much of the noise in a time average,
and can be subtracted from it without a bias.

The functions φ are monomials in the states' *fractions*, which lie between 0 and 1, so that no sum
has a heavy tail. A resident's fraction is u / (u + its typical density). The fraction of one of the
invader's states is its part of the invader's total.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._terms.term import MartingaleIncrement, Substep
from . import rare_invader
from .arithmetic import State
from .intervals import Interval
from .recorders import Beginning, StepRecorder, Update
from .setup import Setup
from .state import Path
from .step import StepReport
from .xla import cpu, gpu

Monomial = tuple[int, ...]
"""A product of fractions, by their places: (0, 0) is the first fraction squared, and () is 1."""

# More functions follow the noise more closely, but cost time in every step, and need more paths to
# fit. So the basis shrinks as the number of states grows.
_MOST_STATES_WITH_CROSS_TERMS = 4
_MOST_STATES_WITH_POWERS = 8

# These keep a fraction's numerator finite, and its denominator positive, in float32.
_LARGEST_SIZE = 1e18
_SMALLEST_DENOMINATOR = 1e-18


def _basis(states: int, moved_state: int | None) -> list[Monomial]:
    """List the functions φ for an increment that moves one state, or that moves none directly."""
    if states > _MOST_STATES_WITH_POWERS:
        return [()]
    if moved_state is None:
        linear = [(j,) for j in range(states)]
        squares = [(j, j) for j in range(states)]
        return [(), *linear, *squares]
    i = moved_state
    basis: list[Monomial] = [(), (i,), (i, i), (i, i, i)]
    if states <= _MOST_STATES_WITH_CROSS_TERMS:
        basis += [(j,) for j in range(states) if j != i]
    return basis


def _bounded_monomials(states: int) -> list[Monomial]:
    """List the monomials whose own changes over a time serve as further control variates.

    The change in any bounded function of the state has the mean 0, once the state is stationary.
    """
    monomials: list[Monomial] = []
    if states > _MOST_STATES_WITH_POWERS:
        return monomials
    for i in range(states):
        monomials += [(i,), (i, i), (i, i, i)]
        if states <= _MOST_STATES_WITH_CROSS_TERMS:
            monomials += [(i, j) for j in range(i + 1, states)]
    return monomials


def _evaluate(monomial: Monomial, fractions: Sequence[Array]) -> Array:
    return math.prod((fractions[j] for j in monomial), start=jnp.ones_like(fractions[0]))


class MartingaleControls(StepRecorder):
    """The record is a vector of the sums Σ φ(u) ΔM: for each increment in turn, one for each φ.

    If a pilot run has fitted weights for the sums, the record is only their weighted total.
    """

    is_cumulative = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._state_count = len(setup.structure.states)
        self._weights = setup.problem.start.control_weights
        # Within an interval, the sums of all the paths are then kept in one array, for speed.
        self._sums_whole_batch = self._weights is None and not setup.rates.in_arrays

    def _fractions(self, state: State) -> list[Array]:
        """Return each column's fraction.

        This runs in every step. So it works on the exponents only in ways that stay the same
        throughout an interval of fixed exponents, which the compiler can move out of the loop.
        """
        is_invader = self.setup.is_invader
        scales = self.setup.scales
        invader_exponent = rare_invader.largest_exponent(state, is_invader)

        sizes = []
        for density, belongs, scale in zip(state, is_invader, scales, strict=True):
            unit = jnp.where(belongs, invader_exponent, scale.exponent)
            sizes.append(jnp.minimum(density.at(unit), _LARGEST_SIZE))
        invader_total = rare_invader.sum_over_invader(sizes, is_invader)

        fractions = []
        for size, belongs, scale in zip(sizes, is_invader, scales, strict=True):
            denominator = jnp.where(belongs, invader_total, size + scale.mantissa)
            fractions.append(size / jnp.maximum(denominator, _SMALLEST_DENOMINATOR))
        return fractions

    def _increments(self, substep: Substep, draws: Sequence[Any]) -> list[MartingaleIncrement]:
        """Collect the terms' increments for one substep."""
        # They are centred under the parameters of the draws, before any fluctuation varied those.
        substep = substep._replace(p=self.setup.parameters.in_regime(draws))
        increments: list[MartingaleIncrement] = []
        for term, own_draws in zip(self.setup.terms, draws, strict=True):
            increments += term.martingale_increments(substep, own_draws)
        return increments

    def _products(
        self, fractions: Sequence[Array], increments: Sequence[MartingaleIncrement]
    ) -> Array:
        """Return every φ(u) ΔM of one substep, for all the paths of the batch, (sums, paths)."""
        monomials: list[Monomial] = []  # Each is evaluated once, however many increments use it.
        pairs = []
        for k, increment in enumerate(increments):
            for monomial in _basis(self._state_count, increment.state):
                if monomial not in monomials:
                    monomials.append(monomial)
                pairs.append((k, monomials.index(monomial)))

        sizes = cpu.gather_batch([increment.size for increment in increments])
        fractions = cpu.gather_batch(fractions)
        functions = [_evaluate(monomial, fractions) for monomial in monomials]
        which_increment, which_function = np.transpose(pairs)
        return cpu.pick_rows(sizes, which_increment) * cpu.pick_rows(functions, which_function)

    def _weighted_total(
        self, fractions: Sequence[Array], increments: Sequence[MartingaleIncrement], weights: Array
    ) -> Array:
        """Return the total of one substep's φ(u) ΔM under the weights."""
        remaining_weights = iter(weights)
        total = jnp.zeros(())
        for increment in increments:
            basis = _basis(self._state_count, increment.state)
            combination = sum(
                next(remaining_weights) * _evaluate(monomial, fractions) for monomial in basis
            )
            total += increment.size * combination
        return total

    def _contribution(self, state: State, report: StepReport) -> Array:
        """Return what one substep, which began at this state, adds to the partial record."""
        increments = self._increments(report.substep, report.draws)
        if self.setup.rates.in_arrays:  # A model with so many states has only the function φ = 1.
            sizes = jnp.hstack([increment.size for increment in increments])
            if self._weights is None:
                return sizes
            return jnp.sum(sizes * self._weights[: len(sizes)])
        if self._weights is None:
            return self._products(self._fractions(state), increments)
        weights = gpu.keep_as_one_array(self._weights, report.time.length)
        return self._weighted_total(self._fractions(state), increments, weights)

    def start(self, beginning: Beginning) -> Array:
        if self._weights is not None:
            return jnp.zeros(())
        setup = self.setup

        def one_array_for_each_sum() -> list[Array]:
            first = jax.tree.map(lambda rows: rows[0], beginning.draw_first_block())
            substep = Substep(
                h=first.time.length,
                p=setup.parameters.first,
                scheme=setup.plan.method.scheme,
                rates=setup.rates,
            )
            arrays = []
            for increment in self._increments(substep, first.draws):
                arrays += [increment.size] * len(_basis(self._state_count, increment.state))
            return arrays

        # Only the terms know how many increments they have, so we trace a substep and count.
        shapes = jax.eval_shape(one_array_for_each_sum)
        return jnp.zeros(sum(math.prod(array.shape) for array in shapes))

    def open(self, record: Array) -> Array:
        if self._sums_whole_batch:
            return cpu.zeros_of_batch(len(record))
        return jnp.zeros(record.shape)

    def updater(self, interval: Interval) -> Update:
        def update(sums: Array, report: StepReport) -> Array:
            return sums + self._contribution(interval.arithmetic.wide(report.start), report)

        return update

    def close(self, record: Array, sums: Array, interval: Interval, end: Path) -> Array:
        return record + (cpu.own_entries(sums) if self._sums_whole_batch else sums)

    def cumulative_fields(self, record: Array, state: State) -> dict[str, Array]:
        """Besides the sums, return the functions of the state whose changes serve as controls."""
        setup = self.setup
        fractions = self._fractions(state)
        bounded = [
            _evaluate(monomial, fractions) for monomial in _bounded_monomials(self._state_count)
        ]
        sizes = rare_invader.relative_sizes(state, setup.is_invader, setup.scales)
        log_sizes = setup.columns.stacked([size.log() for size in sizes])
        return {
            "martingale_increments": jnp.atleast_1d(record),
            "bounded": jnp.array(bounded, float),
            "logs": jnp.maximum(log_sizes, rare_invader.LOG_OF_ZERO),
        }
