"""A control variate for long-run averages, made from the model's generator L.

By Dynkin's formula, LV has the long-run mean 0 for any function V that grows slowly enough. So f
and f − LV have the same long-run average. If V nearly solves Poisson's equation, LV = f − ⟨f⟩, then
f − LV is nearly constant. That removes most of the noise of the average, and with it most of the
biases that the time step and the start give. The idea is that of Henderson and Glynn (2002,
"Approximating martingales for variance reduction in Markov process simulation").

Here V is a weighted sum of the functions of a basis, whose weights control_fit.py finds. Any
weights keep the mean at 0, provided that they were not fitted on the paths that are averaged.

The points that a path has saved are divided into time *segments*, and a point's *position* is its
index within its segment. An axis called "segments" holds those of all paths, one path after
another. A *round* sums over some consecutive positions. An estimate takes one round with all the
positions, and a fit takes a round for each.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimators.cases import CaseJob
from .._execution import machine
from .._execution.reductions import Reducer
from .._model.expression import Expression
from .._tracing.rates import Rates
from .generator import Generator
from .model_functions import Outputs

RELATIVE_ERROR = 1e-6
"""What an error budget allows for the arithmetic of f − LV, relative to the typical size of f.

It is small even for paths in float32. Their rounding moves f and LV nearly alike, and f − LV itself
is computed in float64.
"""

# Without jumps, L of the basis at one point costs about as much as two time steps of a path. Every
# eight kinds of jump add that cost once more. That was measured for three states, on a CPU.
_STEPS_FOR_A_POINT = 2
_KINDS_FOR_A_POINT = 8


class Moments(NamedTuple):
    """The moments of the rows [L of the basis; f], over the time segments of some paths.

    The first half of the paths and the second are kept apart, on the first axis of each array.

    Attributes:
        means: The rows' means in each round, (2, rounds, rows). Any further rounds have 0.
        covariances: Their covariances within a round, summed over the rounds, (2, rows, rows).
    """

    means: Array
    covariances: Array

    def with_round(self, number: Array, rows: Array) -> "Moments":
        """Add the round with this number, whose rows have the shape (rows, segments)."""
        halves = rows.reshape(len(rows), 2, -1).swapaxes(0, 1)
        means = halves.mean(axis=2)
        deviations = halves - means[..., None]
        return Moments(
            means=self.means.at[:, number].set(means),
            covariances=self.covariances + deviations @ deviations.mT / halves.shape[2],
        )


class GeneratorControl(NamedTuple):
    """f − LV at one set of parameters, for each of several outputs f.

    Attributes:
        generator: L, with its basis.
        outputs: The numbers on which f depends.
        weights: The weights of the basis in each output's V, (outputs, functions).
    """

    generator: Generator
    outputs: Outputs
    weights: np.ndarray

    @property
    def steps_for_a_point(self) -> float:
        """The time steps of one path that cost as much as f − LV at one point."""
        return _STEPS_FOR_A_POINT * (1 + self.generator.jump_rule.kinds / _KINDS_FOR_A_POINT)

    def sums(self, reducer: Reducer, points: Array, positions: int) -> np.ndarray:
        """Sum f − LV over the first so many positions of each segment, (outputs, segments).

        The points have the shape (positions, states, segments), and lie on the reducer's device.
        """
        sums, _ = self._evaluate(reducer, points, rounds=1, positions=positions)
        return np.asarray(sums)

    def moments(self, reducer: Reducer, points: Array, positions: int) -> Moments:
        """Return the moments at the points that `sums` reads, with a round for each position."""
        _, moments = self._evaluate(reducer, points, rounds=positions, positions=1)
        return jax.device_get(moments)

    def _evaluate(
        self, reducer: Reducer, points: Array, rounds: int, positions: int
    ) -> tuple[Array, Moments]:
        assert isinstance(reducer.job, CaseJob)
        at_once = machine.is_accelerator(reducer.device)
        static = (reducer.run.structure.rates, reducer.job.expression, at_once)
        # The arithmetic is heavy, so we ask for a fast program and not for a quick compilation.
        return reducer(_sums_and_moments, static, self, points, rounds, positions, quick=False)


def _sum_over_positions(
    function: Callable[[Array], list[Array]],
    points: Array,
    start: Array,
    stop: Array,
    at_once: bool,
) -> Array:
    """Sum the rows that a function gives for each of points[start:stop], (rows, segments).

    The function takes the points at one position, (states, segments). It returns its rows as a list
    of blocks, which are joined here.

    A CPU takes one position after another, so that its arrays stay in the cache. An accelerator
    takes them all `at_once`, since each turn of a loop would cost it several launches.
    """
    if at_once:
        positions = jnp.arange(len(points))[:, None, None]
        rows = jnp.concatenate(jax.vmap(function)(points), axis=1)
        return rows.sum(axis=0, where=(positions >= start) & (positions < stop))

    def add_position(position: Array, totals: list[Array]) -> list[Array]:
        return jax.tree.map(jnp.add, totals, function(points[position]))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, points[0]))
    return jnp.concatenate(lax.fori_loop(start, stop, add_position, zeros))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _sums_and_moments(
    rates: Rates,
    expression: Expression | None,
    at_once: bool,
    control: GeneratorControl,
    points: Array,
    rounds: Array,
    positions: Array,
) -> tuple[Array, Moments]:
    """Sum the rows [L of the basis; f] over so many positions, and repeat that for so many rounds.

    A fit and an estimate both use this one program, so that L is compiled only once.

    Returns:
        The sums of f − LV in the last round, (outputs, segments). And the moments of the rows,
        which only a fit needs, and which are left at 0 unless each round has a single position.
    """
    outputs, functions = control.weights.shape
    row_count = functions + outputs

    @jax.jit  # This lets both uses share one trace.
    def rows_at(log_densities: Array) -> list[Array]:
        terms = control.generator.applied(rates, log_densities)
        return [*terms, control.outputs.at(expression, log_densities)]

    def add_round(number: Array, carry: tuple[Array, Moments]) -> tuple[Array, Moments]:
        _, moments = carry
        start = number * positions
        rows = _sum_over_positions(rows_at, points, start, start + positions, at_once)
        controlled = rows[functions:] - control.weights @ rows[:functions]
        with_round = partial(Moments.with_round, number=number, rows=rows)
        return controlled, lax.cond(positions == 1, with_round, lambda same: same, moments)

    no_moments = Moments(
        means=jnp.zeros((2, len(points), row_count)),
        covariances=jnp.zeros((2, row_count, row_count)),
    )
    return lax.fori_loop(0, rounds, add_round, (jnp.zeros((outputs, points.shape[2])), no_moments))
