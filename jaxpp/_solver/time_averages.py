"""Record time averages over the window from the burn-in to the end of the run.

Each substep adds its weight, which is its fraction of the window, times the mean over a few nodes:
the densities that the scheme visited in that substep. The terms of one interval between
renormalisations are added plainly, and those sums are added with Kahan's compensation.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.expression import Expression
from .._terms.forcing import Values
from .._tracing.wide import Wide
from .arithmetic import Densities, DensityArithmetic, State
from .intervals import Interval
from .recorders import Beginning, Observation, StepRecorder, Update
from .setup import Setup
from .state import Path
from .step import StepReport
from .sums import KahanSum


class _TimeAverages(StepRecorder):
    """The record is a `KahanSum` for each average, and the partial record a plain sum for each."""

    is_cumulative = True

    def _weight_of_first_half_step(self) -> Array:
        return self.setup.time_grid.window_fraction(step=0, left=0.0, right=0.5)

    def open(self, record: Sequence[KahanSum]) -> list[Array]:
        return [jnp.zeros(average.total.shape) for average in record]

    def cumulative_fields(self, record: Sequence[KahanSum], state: State) -> dict[str, Array]:
        return {"area": self._first_moments(record)}

    def _first_moments(self, record: Sequence[KahanSum]) -> Array:
        raise NotImplementedError


class StateAverages(_TimeAverages):
    """The time averages of the densities, followed by those of their squares if they are wanted.

    Within an interval it adds up mantissas, and it applies the exponents once, to each sum.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._powers = range(1, setup.plan.outputs.highest_moment + 1)
        self._column_count = len(setup.initial_state)

    def _weighted_means(
        self, arithmetic: DensityArithmetic, nodes: Sequence[Densities], weight: Array
    ) -> list[Array]:
        """Return the weight times the mean over the nodes, for each power and each column."""
        nodes_by_column = list(zip(*map(arithmetic.floats, nodes), strict=True))
        means = []
        for power in self._powers:
            for values in nodes_by_column:
                means.append(weight / len(nodes) * reduce(add, (x**power for x in values)))
        return means

    def _added(
        self, record: Sequence[KahanSum], sums: Sequence[Array], arithmetic: DensityArithmetic
    ) -> list[KahanSum]:
        """Add sums that are in the arithmetic's units to the record."""
        exponents = [power * unit for power in self._powers for unit in arithmetic.units]
        return [
            average.plus(Wide.of(mantissa, exponent).density())
            for average, mantissa, exponent in zip(record, sums, exponents, strict=True)
        ]

    def start(self, beginning: Beginning) -> list[KahanSum]:
        """Begin at 0, or with the first half step of drift if that has been taken."""
        zeros = jnp.zeros_like(beginning.start[0].mantissa)
        record = [KahanSum(zeros, zeros)] * (self._column_count * len(self._powers))
        if beginning.half_drift is None:
            return record
        arithmetic, drift = beginning.half_drift
        nodes = [drift.start, drift.predicted]
        means = self._weighted_means(arithmetic, nodes, self._weight_of_first_half_step())
        return self._added(record, means, arithmetic)

    def updater(self, interval: Interval) -> Update:
        def update(sums: Sequence[Array], report: StepReport) -> list[Array]:
            means = self._weighted_means(interval.arithmetic, report.nodes, report.time.weight)
            return list(map(add, sums, means))

        return update

    def close(
        self, record: Sequence[KahanSum], sums: Sequence[Array], interval: Interval, end: Path
    ) -> list[KahanSum]:
        return self._added(record, sums, interval.arithmetic)

    def _first_moments(self, record: Sequence[KahanSum]) -> Array:
        averages = record[: self._column_count]
        return self.setup.columns.stacked([average.total for average in averages])

    def result(self, record: Sequence[KahanSum], now: Observation) -> dict[str, Any]:
        fields = {"time_average": self._first_moments(record)}
        squares = [average.total for average in record[self._column_count :]]
        if squares:
            fields["second_moment"] = self.setup.columns.stacked(squares)
        return fields


class ExpressionAverages(_TimeAverages):
    """The time averages of the outputs of a user's expression in the densities."""

    def __init__(self, setup: Setup, expression: Expression) -> None:
        super().__init__(setup)
        self._expression = expression

    def _weighted_means(
        self,
        arithmetic: DensityArithmetic,
        nodes: Sequence[Densities],
        weight: Array,
        t: Array,
        p: Values,
    ) -> list[Array]:
        """Return the weight times the mean over the nodes, for each of the expression's outputs."""
        outputs_by_node = []
        for node in nodes:
            u = self.setup.columns.stacked([column.density() for column in arithmetic.wide(node)])
            outputs_by_node.append(self._expression(u, t, p))
        # A value in the burn-in may be infinite, and must not reach the sum as 0 · inf.
        return [
            jnp.where(weight > 0, weight / len(nodes) * reduce(add, values), 0)
            for values in zip(*outputs_by_node, strict=True)
        ]

    def start(self, beginning: Beginning) -> list[KahanSum]:
        """Begin at 0, or with the first half step of drift if that has been taken."""
        zero = jnp.zeros(())
        record = [KahanSum(zero, zero)] * len(self._expression.labels)
        if beginning.half_drift is None:
            return record
        arithmetic, drift = beginning.half_drift
        means = self._weighted_means(
            arithmetic,
            nodes=[drift.start, drift.predicted],
            weight=self._weight_of_first_half_step(),
            t=zero,
            p=self.setup.parameters.first,
        )
        return list(map(KahanSum.plus, record, means))

    def updater(self, interval: Interval) -> Update:
        def update(sums: Sequence[Array], report: StepReport) -> list[Array]:
            # A merged substep's nodes run from its own noise to that of the next substep, so their
            # middle is at the substep's end.
            time = report.time
            middle = time.start + time.length * (1 if self.setup.merges_drifts else 0.5)
            p = report.parameters_after_noise(report.after_noise, 0.0)
            means = self._weighted_means(interval.arithmetic, report.nodes, time.weight, middle, p)
            return list(map(add, sums, means))

        return update

    def close(
        self, record: Sequence[KahanSum], sums: Sequence[Array], interval: Interval, end: Path
    ) -> list[KahanSum]:
        return list(map(KahanSum.plus, record, sums))

    def _first_moments(self, record: Sequence[KahanSum]) -> Array:
        return jnp.stack([average.total for average in record])

    def result(self, record: Sequence[KahanSum], now: Observation) -> dict[str, Any]:
        return {"time_average": self._first_moments(record)}
