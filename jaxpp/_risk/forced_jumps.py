"""Draw the jumps of a step that is made to have at least one, so that rare jumps are met often.

A catastrophe may be too rare for any particle to meet it, and yet be the likeliest way down. It may
come from a rare process, or be a jump of a rare size. So we use importance sampling: the step has
its ordinary Poisson jumps, and one extra jump.

Write x for all that describes a jump: its process, its substep and its *marks*, the random numbers
that decide its size. Let λ(x) be the model's expected number of such jumps in the step, and q(x)
the law of the extra jump. By Mecke's formula for Poisson processes, a step with the jumps x₁, x₂,
... then has the weight

    1 / Σ_j q(x_j) / λ(x_j),

and every mean over steps with at least one jump is unbiased. The sum is over all the step's jumps,
since any of them might have been the extra one.

The law q is a mixture. With the probability 1 − ε the extra jump is like any other. Otherwise it
has one of these *aims*, all equally likely: a given process, however rare; or a given process with
one given mark far out in a tail of its law.

A mark is known here by its *tail*, as in `JumpSizes._at_tail`: the probability of a more extreme
mark, with the sign of the side on which it lies. The tails of ordinary marks are uniform on
(−1/2, 1/2), whatever their law.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._random.counts import draw_counts
from .._random.keys import fine_uniform, substream

SAMPLER = "inversion"
"""How jumps are counted. It needs no loop, but a process's rate × step must be at most 1."""

# This is ε. A larger one meets more rare jumps, and makes the weights of the common ones noisier.
_AIMED_FRACTION = 1 / 2

MOST_EXPECTED_JUMPS = 1 / 3
"""The most jumps that a step should hold on average, over all processes with constant rates.

A weight is at most this / (1 − ε), which is 2/3. The margin to 1 is needed because the slope of a
risk in a parameter is found from runs at nearby values, where the rates may be higher.
"""

# A process with marks has at most so many jumps in a substep. More than that have a chance under
# 2e-6 in the longest step, and each halving of the step divides that chance by 64.
_MOST_MARKED_JUMPS = 6

# An aimed mark has 2 |tail| = U ** this, for a uniform U. One in five is then beyond 1e-7, and one
# in two is within 1e-3, so that every depth down to the smallest risks is met.
_TAIL_POWER = 10
# No tail is smaller than this, which float32 can still hold.
_SMALLEST_TAIL = 1e-30

# The random streams of this file, which no term of the solver uses. Each process takes its counts
# from its own stream, and the tails of its marks from that plus the second number.
_CHOICE_STREAM = 2**29 + 2**20
_OFFSET_OF_TAILS = 2**29 + 2**21

_NO_MARK = -1  # In the place of a mark's stream, for an aim that is only a process.


class Process(NamedTuple):
    """A Poisson process with a constant rate, as one step sees it.

    Attributes:
        means: Its expected number of jumps in each substep, (substeps,).
        mark_streams: The numbers of the independent random draws that its sizes read.
    """

    means: Array
    mark_streams: tuple[int, ...] = ()


class Jumps(NamedTuple):
    """One process's jumps in a step.

    Attributes:
        counts: Their number in each substep, (substeps,).
        tails: For each stream of marks, the tail of each jump's mark, (substeps, most jumps).
    """

    counts: Array
    tails: dict[int, Array]


class ForcedStep(NamedTuple):
    """The jumps of a step that has at least one.

    Attributes:
        jumps: Each process's jumps, by its random stream.
        weight: The weight of this draw. Its mean is the chance of at least one jump.
        weight_without: The weight for the same step with no jump. Its mean is the chance of none.
    """

    jumps: dict[int, Jumps]
    weight: Array
    weight_without: Array


class _Aim(NamedTuple):
    """What the extra jump is to be: the index of its process, and the stream of its far mark."""

    process: int
    mark: int


class _ExtraJump(NamedTuple):
    """The extra jump, as one process sees it.

    Attributes:
        is_ours: Whether it belongs to this process.
        far_mark: The stream of its mark that lies far out, or `_NO_MARK`.
        substep_draw: A uniform number, which chooses its substep.
        order_draw: Another, which chooses its place among the jumps of that substep.
    """

    is_ours: Array
    far_mark: Array
    substep_draw: Array
    order_draw: Array


def _chosen_index(weights: Array, uniform: Array) -> Array:
    """Choose an index with a probability in proportion to its weight."""
    cumulative = jnp.cumsum(weights)
    return jnp.sum(uniform * cumulative[-1] > cumulative[:-1])


def _ordinary_tails(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw uniform numbers on (−1/2, 1/2) that are never 0, and are 2⁻³² apart near 0."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    return (jax.lax.bitcast_convert_type(bits, jnp.int32).astype(float) + 0.5) * 2.0**-32


def _far_out(tail: Array) -> Array:
    """Turn an ordinary tail into an aimed one."""
    return jnp.sign(tail) * jnp.maximum((2 * abs(tail)) ** _TAIL_POWER / 2, _SMALLEST_TAIL)


def _density_of_aimed(tail: Array) -> Array:
    """Return the density of the aimed tails. That of the ordinary ones is 1."""
    return jnp.exp((1 / _TAIL_POWER - 1) * jnp.log(2 * abs(tail))) / _TAIL_POWER


def _draw_jumps(key: Array, stream: int, process: Process, extra: _ExtraJump) -> Jumps:
    """Draw the ordinary jumps of the process with this stream, and add any extra one."""
    substeps = len(process.means)
    count_key = substream(key, jnp.int32(0), stream)
    counts = draw_counts(count_key, process.means, substeps, SAMPLER)
    holds_extra = jnp.arange(substeps) == _chosen_index(process.means, extra.substep_draw)
    holds_extra &= extra.is_ours
    counts = jnp.where(holds_extra, counts + 1, counts)
    if not process.mark_streams:
        return Jumps(counts, tails={})

    counts = jnp.minimum(counts, _MOST_MARKED_JUMPS)
    place = jnp.ceil(extra.order_draw * counts) - 1
    is_extra = holds_extra[:, None] & (jnp.arange(_MOST_MARKED_JUMPS) == place[:, None])
    tails = {}
    for mark in process.mark_streams:
        tail_key = substream(key, jnp.int32(mark), stream + _OFFSET_OF_TAILS)
        ordinary = _ordinary_tails(tail_key, is_extra.shape)
        tails[mark] = jnp.where(is_extra & (extra.far_mark == mark), _far_out(ordinary), ordinary)
    return Jumps(counts, tails)


def _density_under_aims(jumps: Jumps) -> Array:
    """Add up the density of one process's marks, over its jumps and over the aims at it.

    The aim that is only the process leaves the marks ordinary, and so adds 1 for each jump.
    """
    density = jumps.counts.sum()
    has_happened = jnp.arange(_MOST_MARKED_JUMPS) < jumps.counts[:, None]
    for tail in jumps.tails.values():
        density += jnp.sum(jnp.where(has_happened, _density_of_aimed(tail), 0))
    return density


def force_jumps(key: Array, processes: Mapping[int, Process]) -> ForcedStep:
    """Draw the jumps of one step, with one more than chance would give.

    Args:
        key: A key that no other step uses.
        processes: The model's processes with constant rates, by their random streams.
    """
    expected = [process.means.sum() for process in processes.values()]
    total = sum(expected, jnp.zeros(()))

    aims = []
    for k, process in enumerate(processes.values()):
        aims += [_Aim(k, mark) for mark in (_NO_MARK, *process.mark_streams)]
    chance_of_an_aim = _AIMED_FRACTION / len(aims)
    chances = []
    for aim in aims:
        # An extra jump that is like any other counts under the aim that is only its process.
        fraction = expected[aim.process] / jnp.where(total > 0, total, 1)
        as_ordinary = (1 - _AIMED_FRACTION) * fraction if aim.mark == _NO_MARK else 0
        chances.append(chance_of_an_aim + as_ordinary)

    choice_key = substream(key, jnp.int32(0), _CHOICE_STREAM)
    aim_draw, substep_draw, order_draw = fine_uniform(choice_key, (3,))
    is_chosen = jnp.arange(len(aims)) == _chosen_index(jnp.array(chances), aim_draw)
    chosen_process, far_mark = jnp.sum(jnp.where(is_chosen[:, None], jnp.array(aims), 0), axis=0)

    jumps = {}
    sum_of_ratios = jnp.zeros(())  # Σ_j q(x_j) / λ(x_j)
    for k, (stream, process) in enumerate(processes.items()):
        extra = _ExtraJump(chosen_process == k, far_mark, substep_draw, order_draw)
        jumps[stream] = _draw_jumps(key, stream, process, extra)
        count = jumps[stream].counts.sum()
        # A jump of a process whose rate is 0 has an infinite ratio, and so gets no weight. Such a
        # process with no jump gives 0 / 0, which the `where` leaves out.
        ratios = (1 - _AIMED_FRACTION) * count / total
        ratios += chance_of_an_aim * _density_under_aims(jumps[stream]) / expected[k]
        sum_of_ratios += jnp.where(count > 0, ratios, 0)

    weight = 1 / sum_of_ratios
    # Two weights with the sum 1 keep the total weight free of noise. That is possible only in a
    # step so short that no weight can exceed 1.
    is_short = total <= 1 - _AIMED_FRACTION
    return ForcedStep(jumps, weight, jnp.where(is_short, 1 - weight, jnp.exp(-total)))
