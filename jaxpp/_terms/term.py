"""How a forcing acts during a run: the hooks of a `Term`, and what the solver passes to each.

The solver integrates du_i = (u_i growth_i + inflow_i) dt + (the terms) by operator splitting: half
a step of drift, a whole step of the terms' noise, and half a step of drift. For one path it calls:

    once                 constants, start
    once for each block  draw             a block is 32 steps, whose noise is drawn together
    in each step         update_memory    as the step begins
                         vary_parameters  wherever the drift or the noise reads the parameters
                         kick, move       between the two halves of the drift
                         apply_events     as the step ends

Throughout, u is the list of densities, p the parameters by name, h the length of a step, and i the
index of a state. A term that acts at exact times cuts a step into *substeps*.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._random.bridges import PartialStep
from .._random.counts import LARGEST_MEAN, draw_counts
from .._random.keys import BLOCK, fine_uniform, substream
from .._random.normals import draw_normals
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .forcing import Forcing, Profile, Values
from .jump_processes import JumpProcess
from .numerics import safe_root

PATHS = "paths"
"""The name of the vmap's axis over a batch's paths, for a term with the trait `shares_memory`."""

Density = Any
"""One state's density, or all states' in a large model. Only an `Arithmetic` can work with it."""
Memory = Any
"""What a term keeps from step to step on one path: any tree of arrays."""
ColumnAtState = Callable[[Rates, Sequence[Wide], Values], tuple[list[Array], list[Wide]]]
"""Evaluates one of `Traits.columns` at a state and parameters, to its growth and its inflow."""

# A mean count may exceed the sampler's limit by this factor, which allows for rounding.
_ROUNDING_MARGIN = 1.001


class Arithmetic(Protocol):
    """The operations on densities, which may lie far beyond the range of a float."""

    def wide(self, u: Sequence[Density]) -> list[Wide]:
        """Each density as a mantissa and a binary exponent."""

    def once(self, x: Any) -> Any:
        """The same value, marked so that the compiler does not work it out again for each use."""

    def is_zero(self, i: int, x: Density) -> Array:
        """Whether x, a density of the i-th state, is 0."""

    def plus(self, x: Density, y: Density) -> Density:
        """x + y, for two densities of one state."""

    def times(self, x: Density, factor: ArrayLike) -> Density:
        """x · factor."""

    def grown(self, x: Density, log: ArrayLike) -> Density:
        """x · exp(log)."""

    def ratio(self, x: Density, y: Density) -> Array:
        """x / y as a plain float, for two densities of one state; 0 where y is 0."""

    def tidy(self, x: Density) -> Density:
        """The same density in normal form. A term returns only such densities."""

    def drift(self, u: Sequence[Density], t: Array, p: Values) -> tuple[list, list]:
        """Each state's growth rate as a float, and each state's inflow as a density."""

    def noise(
        self, u: Sequence[Density], t: Array, p: Values, i: int, rare: bool = False
    ) -> tuple[Array, Array]:
        """The i-th noise function s, and u_i ∂s/∂u_i. With `rare`, as u_i nears 0."""


class PathStart(NamedTuple):
    """What a term is told as a path begins."""

    key: Array
    """The path's random key."""
    state: Sequence[Wide]
    p: Values
    h: Array
    rates: Rates
    history_capacity: int
    """How many past steps may be kept; a power of two."""
    free: Sequence[Array]
    """For each state: False if a study has removed it, or treats it as a rare invader."""
    is_invader: Sequence[Array]
    """For each state, whether it is held rare. It is empty outside an invasion analysis."""
    stationary: Array | bool
    """Whether the term is to start from its stationary law."""
    history: Callable[[Array], Sequence[Wide]]
    """The states at an array of times up to 0."""
    column: ColumnAtState


class Instant(NamedTuple):
    """A time within a step at which the rates are read. That time is (`step` + `place`) · h."""

    state: Sequence[Wide]
    shifts: Sequence[Array | int]
    """Add these to the exponents of `state` for the true densities. Only an invader's are not 0."""
    step: Array
    place: Array
    """The fraction of the step that has passed."""
    late: bool
    """Whether the step's noise has acted yet."""
    h: Array
    rates: Rates
    column: ColumnAtState
    p: Values


class Sampling(NamedTuple):
    """The choices of a run that bear on its random draws."""

    scheme: str
    sampler: str
    """How Poisson counts are drawn."""
    refine: int
    """Each step adds up the draws of this many steps of a finer run, so both share one noise."""
    checked: bool
    """Bad parameters have been refused before the run, which is impossible under `jax.jit`."""
    controls: bool
    """The terms will be asked for their `martingale_increments`."""
    arrivals_per_pass: int = 1
    """As in `draw_counts`."""


class Block(NamedTuple):
    """The steps of one path whose noise is drawn together.

    Draws depend only on the path's key, the block's number and a *stream*: a number that tells one
    source of noise from another. Arrays have one entry for each substep.
    """

    key: Array
    number: Array
    length: Array
    """The length of each substep; 0 past the end of the run."""
    even: Array
    """The same lengths, but as the one number h if no event cuts a step."""
    p: Values
    """A parameter that regimes change has one entry for each substep."""
    rates: Rates
    sampling: Sampling
    steps: int = BLOCK
    """The number of whole steps. Splitting for rare events draws them one at a time."""
    partial: PartialStep | None = None
    """The substep that is cut short, if the block is taken only up to a saved time.

    `length` is then shortened, and `even` is not. `normals`, `increments` and `fine_counts` give
    the part of that substep's noise which has come by then, so a term should draw through those.
    """

    def keys(self, stream: int | Array) -> Array:
        """A stream's key for each block of the finer run that this block spans, (refine,)."""
        refine = self.sampling.refine
        fine_blocks = self.number * refine + jnp.arange(refine, dtype=jnp.int32)
        return jax.vmap(lambda number: substream(self.key, number, stream))(fine_blocks)

    def for_each_state(self, draw: Callable[[Any], Any]) -> list[Any]:
        """Call `draw` with each state's index. If the states are in one array, so is the result."""
        indices = range(len(self.rates.states))
        if not self.rates.in_arrays:
            return [draw(i) for i in indices]
        return [jax.vmap(draw, out_axes=-1)(jnp.array(indices, jnp.uint32))]

    def coarsened(self, fine: Array) -> Array:
        """Add up the finer run's draws, (refine, substeps), for each substep of this run."""
        refine = self.sampling.refine
        return fine.ravel() if refine == 1 else fine.reshape(-1, refine).sum(axis=1)

    def normals(self, stream: int | Array, shape: tuple[int, ...] = ()) -> Array:
        """Standard normals for each substep of the finer run, (refine, substeps, *shape)."""
        keys = self.keys(stream)
        normals = jax.vmap(lambda key: draw_normals(key, self.length.shape + shape))(keys)
        return normals if self.partial is None else jax.vmap(self.partial.normals)(keys, normals)

    def increments(self, stream: int | Array) -> Array:
        """The increment of a standard Brownian motion over each substep."""
        return self.coarsened(self.normals(stream)) * safe_root(self.length / self.sampling.refine)

    def exponentials(self, stream: int | Array) -> Array:
        """An exponential variable for each substep, with the substep's length as its mean."""
        return -jnp.log(fine_uniform(self.keys(stream)[0], self.length.shape)) * self.length

    def fine_counts(self, stream: int, rate: Array) -> Array:
        """The events of a Poisson process in each substep of the finer run, (refine, substeps)."""
        sampling = self.sampling
        substeps = len(self.length)
        mean = rate * self.even / sampling.refine
        if not sampling.checked:
            # A bad rate could keep the sampler's loop from ending. The solver flags such a path.
            is_valid = (mean >= 0) & (mean <= _ROUNDING_MARGIN * LARGEST_MEAN[sampling.sampler])
            mean = jnp.where(is_valid, mean, 0)
        if mean.ndim:
            mean = jnp.repeat(mean, sampling.refine).reshape(-1, substeps)
        draw = partial(
            draw_counts,
            size=substeps,
            sampler=sampling.sampler,
            arrivals_per_pass=sampling.arrivals_per_pass,
        )
        keys = self.keys(stream)
        counts = jax.vmap(draw, in_axes=(0, 0 if mean.ndim else None))(keys, mean)
        return counts if self.partial is None else jax.vmap(self.partial.counts)(keys, counts)

    def mark_tails(self, stream: int, mark_streams: Collection[int]) -> dict[int, Array] | None:
        """The marks of a process's jumps, if they are chosen in advance; here they are not.

        Splitting for rare events chooses them, to meet the rare sizes. It returns, for each of the
        process's independent marks, the argument of `JumpSizes._at_tail`, (substeps, most jumps).

        Args:
            stream: The stream from which `fine_counts` has counted the process's jumps.
            mark_streams: A number for each of those marks.
        """
        return None


class Draws(NamedTuple):
    """What a term has drawn for a block."""

    rows: Any
    """A tree of arrays, with the substeps on their first axis. Hooks get one row as `draws`."""
    memory: Memory = None
    """The term's memory after the draw."""


class Substep(NamedTuple):
    """A step, or the part of one between two events, at the time when its noise acts.

    `Term.martingale_increments` may be given only the first four fields.
    """

    h: Array
    p: Values
    scheme: str
    rates: Rates
    noise: Callable[..., tuple[Array, Array]] = None  # type: ignore[assignment]
    """`Arithmetic.noise` at this state and time, as a function of i and `rare`."""
    arithmetic: Arithmetic = None  # type: ignore[assignment]
    u: Sequence[Density] = ()
    """The state before any noise of this substep."""
    t: Array = None  # type: ignore[assignment]
    renewed: Callable[[Values], Values] = dict
    """Works out the derived entries of `p` again, after a term has changed others."""
    column: Callable[[Rates, Sequence[Density], Values], tuple[list, list]] = None  # type: ignore[assignment]
    """Evaluates one of `Traits.columns`, to its growth as floats and its inflow as densities."""
    checked: bool = False
    """The run is under no user's `jax.grad` or `jax.jit`, so its loops may have any length."""
    for_accelerator: bool = False
    """The program is for a GPU, on which each branch, and each pass of a loop of open length, has
    to wait for the host."""
    counters: Collection[int] = ()
    """The indices of the states that only keep a record of others, and may be negative."""

    @property
    def is_on_host(self) -> bool:
        """Whether this comes from `log_variance_on_host`, so that `u` is a NumPy array."""
        return self.arithmetic is None

    def below_zero(self, u: Sequence[Density]) -> list[Array]:
        """For each state, whether it is negative although it must not be."""
        densities = enumerate(self.arithmetic.wide(u))
        return [(density.mantissa < 0) & (i not in self.counters) for i, density in densities]


class Kick(NamedTuple):
    """What a step's noise does to one density. A field that is None has no effect.

    The split scheme multiplies u by `factor` · exp(`log` − `loss` · h). The Euler and Milstein
    schemes take `loss` off the growth rate instead, and add u · `change`.
    """

    log: Array | None = None
    loss: Array | None = None
    factor: Array | None = None
    change: Array | None = None
    absorbs: Array | None = None
    """Whether an Euler or Milstein step that passes 0 is to end at 0, rather than fail."""


class MoveResult(NamedTuple):
    """The outcome of `Term.move`."""

    u: Sequence[Density]
    memory: Memory = None
    crossed: Sequence[Array] = ()
    """For each of `Traits.crossings`, whether that part has just taken a density below 0."""


class MartingaleIncrement(NamedTuple):
    """A random number whose mean is 0, whatever came before. Control variates are made of these."""

    state: int | None
    """The index of the state that it moves, if it belongs to one."""
    size: Array


class GeneratorPart(NamedTuple):
    """A term's part of the model's infinitesimal generator, at one set of parameters, in NumPy."""

    growth: np.ndarray = np.zeros(())
    """(states,): what it adds to the growth rates, as the compensator of a jump does."""
    covariance: np.ndarray = np.zeros(())
    """(states, states): the covariance of the σ_i dB_i per unit of time."""
    jumps: Sequence[tuple[float, np.ndarray]] = ()
    """For each possible jump: its rate, and its change in each ln u."""


@dataclass(frozen=True)
class Term(Forcing):
    """A forcing that acts during a run. Each hook does nothing unless it is overridden."""

    stream: ClassVar[int]
    """The number of its first random stream. It may use the next few thousand too.

    Stored results are run again from their seeds, so a released number never changes.
    """

    def profile(self, values: Values, rates: Rates) -> Profile:
        """Unless it says otherwise, a term is taken to change every density."""
        return Profile(disturbs=True)

    # The hooks of a run, in the order in which they are called.

    def constants(self, p: Values, states: Sequence[str], h: Array) -> Values:
        """Work out further entries of `p` that hold for the whole run. Their names start with _."""
        return {}

    def start(self, path: PathStart) -> Memory:
        """Return its memory at t = 0."""
        return None

    def draw(self, block: Block, memory: Memory) -> Draws:
        """Draw its random numbers for a block of steps."""
        return Draws(None, memory)

    def update_memory(self, instant: Instant, memory: Memory) -> Memory:
        """Return its memory, given the state as a substep begins."""
        return memory

    def vary_parameters(self, p: Values, instant: Instant, draws: Any, memory: Memory) -> Values:
        """Return the parameters at one instant, if it has the trait `varies` or `lags`."""
        return p

    def kick(self, step: Substep, draws: Any) -> Sequence[Kick]:
        """Return the factor by which its noise multiplies each density, or nothing.

        Draws of 0 in a step of length 0 must change nothing. Only noise that is not proportional to
        the density may read the state or the time here.
        """
        return ()

    def move(self, step: Substep, u: Sequence[Density], draws: Any, memory: Memory) -> MoveResult:
        """Apply noise that is not just a factor. `u` has had all kicks and earlier terms' moves."""
        return MoveResult(u, memory)

    def apply_events(
        self, state: Sequence[Wide], p: Values, fired: Sequence[Array]
    ) -> Sequence[Wide]:
        """Return the state after a substep. `fired` says which of its `Traits.events` ended it."""
        return state

    # What the studies ask about it.

    def martingale_increments(self, step: Substep, draws: Any) -> Iterable[MartingaleIncrement]:
        """Offer some of a step's draws as control variates, always as many and in one order."""
        return ()

    def variance(self, step: Substep, fractions: Mapping[int, Any]) -> Any:
        """The variance per unit of time that its Brownian noise gives the log of a sum of states.

        Args:
            step: The state and the parameters. If it `is_on_host`, the answer serves to choose a
                step, and leaves out any noise that no step could or need resolve.
            fractions: Each state's fraction of the sum, by its index.
        """
        return 0.0

    def relative_jump_size(self, step: Substep, i: int) -> Any:
        """The size of the i-th state's jumps over that state, for jumps whose rates read states.

        If this grows as the state becomes rare, then the state has no growth rate when rare.
        """
        return 0.0

    def varying_jump_rates(self, step: Substep) -> Sequence[Array]:
        """The present rate of each of its jumps that is simulated event by event, in order."""
        return ()

    def jump_processes(self, states: Sequence[str]) -> Sequence[JumpProcess]:
        """Describe the Poisson processes by which it makes the states jump."""
        return ()

    def generator_part(self, values: Values, states: Sequence[str]) -> GeneratorPart | None:
        """Its part of the generator, or None if that part does not fit in a `GeneratorPart`."""
        return None


def log_variance_on_host(
    terms: Iterable[Term], rates: Rates, values: Values, u: np.ndarray, noise: np.ndarray, i: int
) -> np.ndarray:
    """The variance per unit of time that the terms give ln u_i, at many states, in NumPy.

    Noise that is loud only near 0, such as demographic noise, is left out.

    Args:
        terms, rates: The model's terms and its traced rates.
        values: The parameters, each a number or an array over the samples.
        u: The densities, (states, samples).
        noise: The model's noise function at those densities, (states, samples).
        i: The index of the state.
    """
    no_slope = np.zeros(())
    step = Substep(
        h=np.zeros(()),  # type: ignore[arg-type]
        p=values,
        scheme="",
        rates=rates,
        noise=lambda j: (noise[j], no_slope),  # type: ignore[arg-type,return-value]
        u=u,  # type: ignore[arg-type]
    )
    return sum((term.variance(step, {i: 1}) for term in terms), np.zeros(u.shape[1]))
