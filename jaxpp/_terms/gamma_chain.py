"""The mean of the past under a gamma kernel, by the linear chain trick.

The kernel with the rate a and a whole shape n is the density of the sum of n exponential waits. So
the mean of an input x under it is the last of n *stages* y_1, ..., y_n, which follow

    dy_j/dt = a (y_(j−1) − y_j),    with y_0 = x.

No past is stored and none is cut off. A step solves these equations exactly, for an input that runs
in a straight line between its values at the step's ends.

A shape n + f, with 0 < f < 1, adds one more wait with the law Gamma(f, a). That law is a mixture of
exponential laws with the rates a (1 + r), for r > 0. In Laplace transforms, with z = λ / a,

    (1 + z)^(−f) = sin(π f) / π ∫ r^(−f) / (1 + r + z) dr.

The trapezoidal rule in ln r turns the integral into a few *branches*. Each is one more stage, fed
by y_n, and the kernel's mean is their weighted sum. The slowest branch has the rate a itself, so
the kernel's far tail is kept. That tail sets the growth rate of a species that falls nearly as fast
as e^(−a t).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing import wide
from .._tracing.wide import Wide
from .forcing import Values
from .numerics import exprel
from .term import Instant, PathStart

# The Poisson chances are summed to this many terms past the last stage. That is enough for a mean
# under the next constant; for a larger one, the tails are not small and are taken from 1.
_EXTRA_POISSON_TERMS = 32
_LARGEST_MEAN_FOR_SUM = 4

# The history is averaged by Gauss–Laguerre's rule with this many nodes.
_LAGUERRE_NODES = 32

# The trapezoidal rule's spacing in ln r. For real z its relative error is about
# 2 exp(−2 π² / spacing), which is 3e-7, and so near the precision of float32.
_LOG_SPACING = 1.25
# Its nodes r run from 1.3e-5 to 2.2e4. Those below them are gathered into one branch with r = 0,
# and those above into a wait of no length. Either moves a growth rate by at most about 1e-5 a.
_NODES = np.exp(_LOG_SPACING * np.arange(-9, 9))
# Each branch's rate, in units of a.
_BRANCH_RATES = np.concatenate([[1.0], 1 + _NODES])

# With a fractional shape, the stages are run through the history in this many steps. They start
# from the lag (24 + 3 · shape) / a, beyond which lies less than 1e-9 of the kernel.
_HISTORY_STEPS = 512
_HISTORY_LENGTH = 24
_HISTORY_LENGTH_PER_SHAPE = 3


class ChainMemory(NamedTuple):
    """The stages and their input, as they were at the time (`step` + `place`) · h."""

    stages: Array
    """The mantissas of the stages, and then of any branches. They share one exponent."""
    exponent: Array
    input: Wide
    step: Array
    place: Array


def _normalised(memory: ChainMemory) -> ChainMemory:
    """The same values, with the largest mantissa between 1 and 2."""
    shift = wide.exponent_of(abs(memory.stages).max())
    stages = memory.stages * wide.power_of_two(-shift)
    return memory._replace(stages=stages, exponent=memory.exponent + shift)


def _advance_stages(stages: Array, old_input: Array, new_input: Array, duration: Array) -> Array:
    """Solve the chain's equations over a time, given as `duration` = a · time.

    In that time a unit moves on by a Poisson number K of stages, whose mean is `duration`. So stage
    j receives P(K = j − i) of stage i. Of the input it receives P(K >= j) in all, and the part
    j P(K >= j + 1) / duration of that is owed to the input's old value.
    """
    count = len(stages)
    ratios = duration / np.arange(1, count + _EXTRA_POISSON_TERMS)
    exactly = jnp.cumprod(jnp.concatenate([jnp.exp(-duration)[None], ratios]))  # P(K = k)
    # Small tails are summed from their small end, where their digits are.
    at_least = jnp.where(
        duration < _LARGEST_MEAN_FOR_SUM,
        jnp.cumsum(exactly[::-1])[::-1],
        1 + exactly - jnp.cumsum(exactly),
    )

    j = np.arange(1, count + 1)
    from_old_input = j * at_least[j + 1] / jnp.where(duration > 0, duration, 1)
    from_new_input = at_least[j] - from_old_input
    gaps = j[:, None] - j
    transfer = jnp.where(gaps >= 0, exactly[abs(gaps)], 0)
    from_stages = jnp.sum(transfer * stages, axis=1)
    return from_stages + from_old_input * old_input + from_new_input * new_input


@dataclass(frozen=True)
class GammaChain:
    """A gamma kernel whose shape is a whole number. It is one of the methods in kernels.py."""

    rate: str
    """The name of the parameter a."""
    stages: int

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return (self.rate,)

    def mean_lag(self, values: Values) -> np.ndarray:
        return self.stages / values[self.rate]

    def history_times(self, path: PathStart) -> Array:
        """The times at which `start` needs the input."""
        nodes, _ = np.polynomial.laguerre.laggauss(_LAGUERRE_NODES)
        return -nodes / path.p[self.rate]

    def start(self, history: Wide, present: Wide, p: Values) -> ChainMemory:
        """Stage j starts as the history's mean under the gamma kernel with the shape j."""
        nodes, weights = np.polynomial.laguerre.laggauss(_LAGUERRE_NODES)
        # Row j − 1 is s^(j − 1) / (j − 1)!, and Laguerre's weights supply the factor e^(−s).
        factors = [np.ones_like(nodes), *(nodes / j for j in range(1, self.stages))]
        kernels = weights * np.cumprod(factors, axis=0)
        exponent = wide.sum_over(history, 0).exponent
        stages = jnp.sum(kernels * history.at(exponent), axis=1)
        return _normalised(ChainMemory(stages, exponent, present, jnp.int32(0), jnp.zeros(())))

    def _advance(
        self, stages: Array, old_input: Array, new_input: Array, duration: Array, p: Values
    ) -> Array:
        """Advance all that the memory holds, in one unit with the inputs."""
        return _advance_stages(stages, old_input, new_input, duration)

    def _output(self, stages: Array, p: Values) -> Array:
        return stages[-1]

    def _after(self, memory: ChainMemory, present: Wide, duration: Array, p: Values) -> ChainMemory:
        stages = Wide(memory.stages, memory.exponent, ~memory.stages.any())
        exponent = wide.largest_exponent(stages, memory.input, present)
        advanced = self._advance(
            stages.at(exponent), memory.input.at(exponent), present.at(exponent), duration, p
        )
        return _normalised(memory._replace(stages=advanced, exponent=exponent, input=present))

    def updated(
        self, memory: ChainMemory, present: Wide, instant: Instant, p: Values
    ) -> ChainMemory:
        """The memory at this instant, at which the input is `present`."""
        steps = (instant.step - memory.step) + (instant.place - memory.place)
        advanced = self._after(memory, present, p[self.rate] * instant.h * steps, p)
        return advanced._replace(step=instant.step, place=instant.place)

    def mean(self, memory: ChainMemory, present: Wide, instant: Instant, p: Values) -> Wide:
        """The kernel's mean of the input, at this instant."""
        now = self.updated(memory, present, instant, p)
        return Wide.of(self._output(now.stages, p), now.exponent)


def _branch_weights(fraction: Array) -> Array:
    """The weights of the branches for the law Gamma(f). What they lack of 1 has no wait."""
    # sin(π f) / π is written as g sinc(g), with g = 1 − f, so that the slowest branch's weight has
    # its limit 1 as f nears 1. That weight is the geometric series over all the nodes left out.
    g = 1 - fraction
    slowest = jnp.sinc(g) * _NODES[0] ** g / exprel(_LOG_SPACING * g)
    others = _LOG_SPACING * g * jnp.sinc(g) * _NODES**g / (1 + _NODES)
    return jnp.concatenate([slowest[None], others])


@dataclass(frozen=True)
class FractionalGammaChain(GammaChain):
    """A gamma kernel whose shape is a parameter, from 1 to `stages` + 1.

    The shape may differ between the points of a sweep, so the chain has room for `stages` stages,
    and uses the first n of them.
    """

    shape: str
    """The name of the parameter n + f."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return (self.rate, self.shape)

    def mean_lag(self, values: Values) -> np.ndarray:
        return values[self.shape] / values[self.rate]

    def _stages_in_use(self, p: Values) -> Array:
        return jnp.minimum(jnp.floor(lax.stop_gradient(p[self.shape])), self.stages)

    def _last_stage(self, chain: Array, p: Values) -> Array:
        """y_n."""
        return jnp.sum(jnp.where(np.arange(1, self.stages + 1) == self._stages_in_use(p), chain, 0))

    def _advance(
        self, stages: Array, old_input: Array, new_input: Array, duration: Array, p: Values
    ) -> Array:
        chain, branches = jnp.split(stages, [self.stages])
        new_chain = _advance_stages(chain, old_input, new_input, duration)
        # While a species falls, later stages hold far more than earlier ones. Unused stages are
        # kept at 0, since they would otherwise set the shared exponent and round the others away.
        new_chain = jnp.where(np.arange(self.stages) < self._stages_in_use(p), new_chain, 0)

        # Each branch relaxes towards y_n, exactly so if y_n runs in a straight line.
        old_feed = self._last_stage(chain, p)
        new_feed = self._last_stage(new_chain, p)
        decay = _BRANCH_RATES * duration
        relaxation = jnp.expm1(-decay) * (branches - old_feed)
        response_to_ramp = (1 - exprel(-decay)) * (new_feed - old_feed)
        return jnp.concatenate([new_chain, branches + relaxation + response_to_ramp])

    def _output(self, stages: Array, p: Values) -> Array:
        chain, branches = jnp.split(stages, [self.stages])
        weights = _branch_weights(p[self.shape] - self._stages_in_use(p))
        without_wait = jnp.maximum(1 - weights.sum(), 0)
        return jnp.sum(weights * branches) + without_wait * self._last_stage(chain, p)

    def _history_lags(self, p: Values) -> Array:
        """The lags a · s at which the history is read: the oldest first, and closest near 0."""
        longest = _HISTORY_LENGTH + _HISTORY_LENGTH_PER_SHAPE * lax.stop_gradient(p[self.shape])
        return longest * np.linspace(1, 0, _HISTORY_STEPS + 1) ** 2

    def history_times(self, path: PathStart) -> Array:
        return -self._history_lags(path.p) / path.p[self.rate]

    def start(self, history: Wide, present: Wide, p: Values) -> ChainMemory:
        """Start at rest at the history's oldest value, and run through the history up to t = 0."""
        history = wide.broadcast(history)
        oldest = jax.tree.map(lambda part: part[0], history)
        later = jax.tree.map(lambda part: part[1:], history)
        at_rest = jnp.full(self.stages + len(_BRANCH_RATES), oldest.mantissa)
        first = ChainMemory(at_rest, oldest.exponent, oldest, jnp.int32(0), jnp.zeros(()))

        def advance(memory: ChainMemory, inputs: tuple[Wide, Array]) -> tuple[ChainMemory, None]:
            value, duration = inputs
            return self._after(memory, value, duration, p), None

        last, _ = lax.scan(advance, first, (later, -jnp.diff(self._history_lags(p))))
        return last._replace(input=present)
