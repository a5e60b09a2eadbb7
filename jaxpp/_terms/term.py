"""How a forcing acts during a run, and what the engine tells it at each point of a step."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._random.counts import LARGEST_MEAN, draw_counts
from .._random.keys import substream
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .forcing import Forcing, Profile, Values

PATHS = "paths"
"""The name of the vmap's axis over a tile's paths, for a term that `pools` its memory."""
Density = Any
"""One column of densities: a `Wide` or a plain mantissa, as the `Arithmetic` in use has it."""
Memory = Any
"""A term's own state, or its history, on one path: any tree of arrays."""


class Arithmetic(Protocol):
    """The operations on densities, which may lie far beyond the range of a float."""

    def wide(self, u: Sequence[Density]) -> list[Wide]: ...
    def once(self, x: Any) -> Any: ...
    def is_zero(self, i: int, x: Density) -> Array: ...
    def plus(self, x: Density, y: Density) -> Density: ...
    def times(self, x: Density, factor: ArrayLike) -> Density: ...
    def grown(self, x: Density, log: ArrayLike) -> Density: ...
    def ratio(self, x: Density, y: Density) -> Array: ...
    def tidy(self, x: Density) -> Density: ...
    def drift(self, u: Sequence[Density], t: Array, p: Values) -> tuple[list, list]: ...
    def noise(
        self, u: Sequence[Density], t: Array, p: Values, i: int, rare: bool = False
    ) -> tuple[Array, Array]: ...


class PathStart(NamedTuple):
    """The start of one path."""

    key: Array
    state: Sequence[Wide]
    p: Values
    h: Array
    rates: Rates
    history_capacity: int  # the steps of the past that may be kept; a power of two
    free: Sequence[Array]  # for each state: False if a study has removed it, or holds it rare
    is_invader: Sequence[
        Array
    ]  # for each state, whether it is held rare; empty outside such studies
    stationary: Array | bool  # whether a term is to start from its long-run law
    history: Callable[[Array], Sequence[Wide]]  # the states at an array of times up to 0
    # Evaluates one of `Traits.columns` at a state: the floats and the densities that it gives.
    column: Callable[[Rates, Sequence[Wide], Values], tuple[list[Array], list[Wide]]]


class Instant(NamedTuple):
    """A time within a step at which the rates are read."""

    state: Sequence[Wide]
    shifts: Sequence[Array | int]  # by which the exponents of a species held rare are lowered
    step: Array
    place: Array  # within the step, from 0 to 1
    late: bool  # whether the step's noise has acted yet
    h: Array
    rates: Rates
    column: Callable[[Rates, Sequence[Wide], Values], tuple[list[Array], list[Wide]]]
    p: Values


class Sampling(NamedTuple):
    """The choices of a run that bear on its draws."""

    scheme: str
    sampler: str
    refine: int  # each step sums the draws of so many steps of a finer run
    shares_counts: bool  # several points count the same waiting times
    checked: bool  # the host has refused bad parameters already
    controls: bool  # the terms will be asked for their shocks


class Block(NamedTuple):
    """The steps of one path for which noise is drawn at a time."""

    key: Array
    number: Array
    length: Array  # of each step, or of each part of one that an event cuts; 0 past the end
    even: Array  # the same, as one number if no step is cut
    p: Values  # with one entry for each step, where regimes change a parameter
    rates: Rates
    sampling: Sampling

    def keys(self, stream: int | Array) -> Array:
        """One key for each of the finer run's blocks that this one spans."""
        refine = self.sampling.refine
        finer = self.number * refine + jnp.arange(refine, dtype=jnp.int32)
        return jax.vmap(lambda number: substream(self.key, number, stream))(finer)

    def each(self, draw: Callable[[Any], Any]) -> list[Any]:
        """The result of `draw` for each state's place, as one array if the states are in one."""
        places = range(len(self.rates.states))
        if not self.rates.in_arrays:
            return list(map(draw, places))
        return [jax.vmap(draw, out_axes=-1)(jnp.array(places, jnp.uint32))]

    def summed(self, fine: Array) -> Array:
        """The finer run's draws, of the shape (refine, steps), added up for each step."""
        refine = self.sampling.refine
        return fine.ravel() if refine == 1 else fine.reshape(-1, refine).sum(axis=1)

    def increments(self, stream: int | Array) -> Array:
        """The increment of a standard Brownian motion over each step."""
        normals = jax.vmap(lambda key: jax.random.normal(key, self.length.shape))(self.keys(stream))
        return self.summed(normals) * safe_root(self.length / self.sampling.refine)

    def fine_counts(self, stream: int, rate: Array) -> Array:
        """The events of a Poisson clock in each step of the finer run, (refine, steps)."""
        how, rows = self.sampling, len(self.length)
        mean = rate * self.even / how.refine
        if not how.checked:  # a bad rate must not reach the sampler's loop
            mean = jnp.where((mean >= 0) & (mean <= 1.001 * LARGEST_MEAN[how.sampler]), mean, 0)
        if mean.ndim:
            mean = jnp.repeat(mean, how.refine).reshape(-1, rows)
        draw = partial(draw_counts, size=rows, sampler=how.sampler, shared=how.shares_counts)
        return jax.vmap(draw, (0, 0 if mean.ndim else None))(self.keys(stream), mean)


class MartingaleIncrement(NamedTuple):
    """A step's increment whose mean is 0, whatever came before. Control variates are made of it."""

    state: int | None  # the column that it moves, if there is one
    size: Array


class Draws(NamedTuple):
    """What a term has drawn for a block."""

    rows: Any  # a tree of arrays, each with one entry for each step
    memory: Memory = None  # as it is after the draw


class Substep(NamedTuple):
    """A step, or the part of one between two events, at the time when its noise acts."""

    h: Array
    p: Values
    scheme: str
    rates: Rates
    # Of a state's place: noise_i, and u_i d noise_i / du_i.
    noise: Callable[..., tuple[Array, Array]] = None  # type: ignore[assignment]
    # When the host asks for a variance before a run, `u` holds floats and the others are None.
    arithmetic: Arithmetic = None  # type: ignore[assignment]
    u: Sequence[Density] = ()  # the state before the noise
    t: Array = None  # type: ignore[assignment]
    renewed: Callable[[Values], Values] = dict  # p with its derived entries worked out again
    # Evaluates one of `Traits.columns`: the floats and the densities that it gives.
    column: Callable[[Rates, Sequence[Density], Values], tuple[list, list]] = None  # type: ignore[assignment]
    checked: bool = False  # whether the run is on the host, where no reverse mode can reach it
    counters: Collection[int] = ()  # the places of the states that may be negative

    def below_zero(self, u: Sequence[Density]) -> list[Array]:
        """For each state, whether it is negative although it must not be."""
        pairs = enumerate(self.arithmetic.wide(u))
        return [(x.mantissa < 0) & (i not in self.counters) for i, x in pairs]


class Kick(NamedTuple):
    """What a step does to one density, which is multiplied by `factor` · exp(`log` − `loss` h).

    The explicit schemes take `loss` off the growth rate instead, and add u · `change`.
    """

    log: Array | None = None
    loss: Array | None = None
    factor: Array | None = None
    change: Array | None = None
    absorbs: Array | None = None  # whether a step past 0 ends at 0


class MoveResult(NamedTuple):
    """The outcome of `Term.move`."""

    u: Sequence[Density]
    memory: Memory = None
    crossed: Sequence[Array] = ()  # for each of `Traits.crossings`, whether it has just happened


class GeneratorPart(NamedTuple):
    """A term's part of the model's generator, at one set of parameters, in NumPy."""

    growth: Any = 0.0  # (states,): added to the growth rates, as a compensator is
    covariance: Any = 0.0  # (states, states): of its Brownian terms, before the noise function
    jumps: Sequence[tuple[float, np.ndarray]] = ()  # each kind's rate, and its change in ln u


def batched_as(flag: Array, tree: Any) -> Any:
    """The same values, batched by any vmap that batches `flag`. XLA drops the operation.

    A loop whose carry starts out unbatched is traced again for each entry that turns out not to be.
    """
    never = flag & False
    return jax.tree.map(lambda x: jnp.where(never, x, x), tree)


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` for two trees of arrays, such as two densities."""
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def safe_root(x: Array, floor: float = 0.0) -> Array:
    """The square root where x is above the floor and else 0, with a finite derivative."""
    return jnp.where(x > floor, jnp.sqrt(jnp.where(x > floor, x, 1.0)), 0.0)


@dataclass(frozen=True)
class Term(Forcing):
    """A forcing that acts during a run. The methods stand in the order in which they are called."""

    stream: ClassVar[int]
    """The number of its random draws. It may use the next few thousand too, which no other may.

    Stored results are run again from their seeds, so a released number never changes.
    """

    def profile(self, values: Values, rates: Rates) -> Profile:
        return Profile(disturbs=True)

    def constants(self, p: Values, states: Sequence[str], h: Array) -> Values:
        """Further entries of `p`, named with a leading _, that hold for the whole run."""
        return {}

    def start(self, opening: PathStart) -> Memory:
        """Its first memory."""
        return None

    def draw(self, block: Block, memory: Memory) -> Draws:
        """Its random numbers for a block of steps."""
        return Draws(None, memory)

    def update_memory(self, moment: Instant, memory: Memory) -> Memory:
        """Its memory, given the state as a step begins."""
        return memory

    def vary_parameters(self, p: Values, moment: Instant, draws: Any, memory: Memory) -> Values:
        """The parameters at one moment of a step, if it has the trait `varies` or `lags`."""
        return p

    def kick(self, step: Substep, draws: Any) -> Sequence[Kick]:
        """Its factor on each column, or none. Draws of 0 in a step of length 0 change nothing.

        Only noise that is not proportional may read the state or the time here.
        """
        return ()

    def move(self, step: Substep, u: Sequence[Density], draws: Any, memory: Memory) -> MoveResult:
        """The state after noise that is no mere factor. `u` has had the kicks."""
        return MoveResult(u, memory)

    def apply_events(
        self, state: Sequence[Wide], p: Values, fired: Sequence[Array]
    ) -> Sequence[Wide]:
        """The state after a step. `fired` says which of its series of `events` ended that step."""
        return state

    def martingale_increments(self, step: Substep, draws: Any) -> Iterable[MartingaleIncrement]:
        """What it offers of a step's draws as control variates, always as many and in one order."""
        return ()

    def variance(self, step: Substep, shares: Mapping[int, Any]) -> Any:
        """The variance per unit of time that its continuous noise gives the log of a sum of states.

        `shares` holds each state's share of that sum, by its place.
        """
        return 0.0

    def relative_jump_size(self, step: Substep, i: int) -> Any:
        """The size of a state's jumps over that state, for the jumps whose rates read the states.

        If it grows as the state becomes rare, the state has no growth rate when rare.
        """
        return 0.0

    def generator_part(self, values: Values, states: Sequence[str]) -> GeneratorPart | None:
        """Its part of the generator; None if the states alone are no Markov process under it."""
        return None
