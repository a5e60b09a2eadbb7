"""The interface between a forcing and the rest of jaxpp. By default a method has no effect."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._parameters import Parameter, Rule
from .._random.keys import substream
from .._rates.rates import Rates
from .._rates.wide import Wide

Values = Mapping[str, Any]
Table = Mapping[str, Parameter]


class Draft(NamedTuple):
    """A model that is being configured."""

    states: tuple[str, ...]
    values: dict[str, Any]  # to be written to
    expand: Callable[[Values], dict[str, Any]]  # arguments of `replace` to switchable parameters


class Opening(NamedTuple):
    """The start of one path."""

    key: Array
    state: Sequence[Wide]
    p: Values
    h: Array
    rates: Rates
    room: int  # the steps of the past that may be kept; a power of two
    free: Sequence[Any]  # for each state: False if a study has removed it, or holds it rare
    stationary: Array | bool  # whether a forcing is to start from its long-run law


class Moment(NamedTuple):
    """A time at which the rates are read."""

    state: Sequence[Wide]
    shifts: Sequence[Any]  # by which the exponents of a species that is held rare are lowered
    step: Array
    place: Any  # in the step, from 0 to 1
    late: bool  # after the stretch's noise
    h: Array
    rates: Rates


class Block(NamedTuple):
    """The stretches of one path for which noise is drawn at a time.

    With `refine` = m, a stretch must sum the draws of m stretches of a run with the step h / m.
    """

    key: Array
    number: Array
    length: Array  # of each stretch; 0 past the end of the run
    even: Any  # the same, as one number if no step is cut
    refine: int
    p: Values  # with one entry for each stretch, where a forcing drawn earlier changes a parameter
    rates: Rates
    plan: Any

    def keys(self, stream: Any) -> Array:
        """One key for each of the `refine` finer blocks."""
        finer = self.number * self.refine + jnp.arange(self.refine, dtype=jnp.int32)
        return jax.vmap(lambda number: substream(self.key, number, stream))(finer)

    def each(self, draw: Callable[[Any], Any]) -> list[Any]:
        """`draw` of each state's place, by column."""
        places = range(len(self.rates.states))
        if not self.rates.in_arrays:
            return list(map(draw, places))
        return [jax.vmap(draw, out_axes=-1)(jnp.array(places, jnp.uint32))]

    def beside(self, x: Any) -> Any:
        """One number for each stretch, ready to broadcast against a column's."""
        return x[..., None] if self.rates.in_arrays else x

    def summed(self, fine: Array) -> Array:
        """Draws of shape (refine, stretches), added up for each stretch."""
        return fine.ravel() if self.refine == 1 else fine.reshape(-1, self.refine).sum(axis=1)

    def increments(self, stream: Any) -> Array:
        """Of a standard Brownian motion, over each stretch."""
        normals = jax.vmap(lambda key: jax.random.normal(key, self.length.shape))(self.keys(stream))
        increments = self.summed(normals) * safe_root(self.length / self.refine)
        # On a CPU, XLA would run the generator again in each of their readers.
        return increments if self.plan.accelerated else jax.lax.optimization_barrier(increments)


class Stretch(NamedTuple):
    """A step, or the part of one between two cuts."""

    h: Array
    p: Values
    scheme: str
    rates: Rates
    noise: Callable[..., tuple[Array, Array]]  # of a state's place: noise_i, u_i d noise_i / du_i
    # When the host asks, before a run, `u` holds floats and the others are None.
    numbers: Any = None  # the arithmetic, with the rates in it
    u: Any = None  # the state before the noise, in its numbers
    t: Any = None
    derived: Any = None  # takes parameters, and renews those that are derived from them


class Kick(NamedTuple):
    """What a stretch does to one density, which is multiplied by `factor` · exp(`log` − `loss` h).

    The explicit schemes take `loss` off the growth rate instead, and add u · `change`.
    """

    log: Any = None
    loss: Any = None
    factor: Any = None
    change: Any = None
    absorbs: Any = None  # whether a step past 0 ends at 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shock:
    """Increments, one for each stretch, whose mean is 0 whatever came before."""

    state: int | None = field(metadata={"static": True})  # their column, if they have one
    size: Array = field()


class Motion(NamedTuple):
    """A forcing's part of the model's generator, at one set of parameters, in NumPy."""

    growth: Any = 0.0  # (states,): added to the growth rates, as a compensator is
    covariance: Any = 0.0  # (states, states): of its Brownian terms, before the noise function
    jumps: Sequence[tuple[float, np.ndarray]] = ()  # each kind's rate, and its change in ln u


def safe_root(x: Array, floor: float = 0.0) -> Array:
    return jnp.where(x > floor, jnp.sqrt(jnp.where(x > floor, x, 1.0)), 0.0)


@dataclass(frozen=True)
class Forcing:
    """The fields are a forcing's static choices; its numbers are among the model's parameters."""

    options: ClassVar[tuple[str, ...]] = ()
    """Its keyword arguments of `Model` and `replace`. None, given to the first, removes it."""
    early: ClassVar[bool] = False
    """It changes parameters, and so is drawn before the others."""
    sudden: ClassVar[bool] = False
    """The half steps of drift must not be merged across the end of a step."""
    absorbs: ClassVar[bool] = False
    """It can take any density to 0."""
    random: ClassVar[bool] = True
    """It makes paths from one start differ."""
    stream: ClassVar[int] = 2**31
    """The number of its random draws. It may use the next few thousand too, which no other may.

    Stored results are run again from their seeds, so a released number never changes.
    """
    order: ClassVar[float] = 2.0
    """The weak order that can be relied on with it."""

    @property
    def active(self) -> bool:
        """If not, it is left out of the compiled program."""
        raise NotImplementedError

    @property
    def series(self) -> int:
        """The number of series of fixed times, such as those of a harvest, that cut a step."""
        return 0

    @property
    def name(self) -> str:
        return type(self).__name__

    def has(self, method: str) -> bool:
        """Whether it overrides that method."""
        return getattr(type(self), method) is not getattr(Forcing, method)

    # Its parameters.

    def configure(self, option: str, given: Any, draft: Draft) -> Self:
        """Check one of `options`, write its numbers to `draft.values`, and return the new self."""
        raise NotImplementedError

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterable[Parameter]:
        return ()

    def relabelled(self, table: Table) -> Iterable[Parameter]:
        """Parameters of others, as they become when it uses them."""
        return ()

    def columns(self, states: Sequence[str]) -> Sequence[Sequence[str]] | None:
        """Its parameters for each state, kind by kind; None if it needs a column for each state.

        Where one column holds all states, each kind is an array under the first of its names.
        """
        return None

    def check(self, rates: Rates, varied: Iterable[str]) -> None:
        """Refuse rates with which it has no meaning. `varied` are changed by forcings in a run."""

    def rules(self, values: Values, states: Sequence[str]) -> Iterable[Rule]:
        """Conditions beyond each parameter's own range."""
        return ()

    def step_rules(self, values: Values, h: Any, sampler: str) -> Iterable[Rule]:
        """Conditions under which a step of h is short enough."""
        return ()

    def frequency(self, values: Values) -> float:
        """The rate, per unit of time, of its most frequent kind of event."""
        return 0.0

    def fastest(self, values: Values) -> Any:
        """A rate of its own that the step has to resolve."""
        return 0.0

    def slowest(self, values: Values) -> Any:
        """The time that a long run has to exceed by far.

        It is the longer of the time for which it remembers, and the mean wait for its rarest event.
        """
        return 0.0

    def periods(self, values: Values) -> Sequence[float]:
        """The times after which it repeats itself. A long-run average spans whole ones."""
        return ()

    def disturbs(self, values: Values, state: int) -> Any:
        """Whether it changes that state's density directly, and not through the model's rates."""
        return any(map(self.has, ("kick", "move", "settle")))

    def motion(self, values: Values, states: Sequence[str]) -> Motion | None:
        """None if the states alone are no Markov process under it, or if it does not say."""
        return None if self.random or self.has("settle") or self.has("vary") else Motion()

    def reach(self, values: Values) -> Any:
        """How far back it reads the states: inf if that is not known, None if it never does."""
        return None

    def empties(self, values: Values, rates: Rates, state: int) -> bool:
        """Whether its noise takes that state to 0, once it is low enough."""
        return False

    def pace(self, values: Values, state: int) -> Any:
        """The mean distance that its events move a state's log density in unit time."""
        return 0.0

    def rough(self, values: Values, states: Sequence[str]) -> Iterable[str]:
        """Its parameters that lack a pathwise derivative at these values."""
        return ()

    def variants(self, values: Values) -> Sequence[Values]:
        """The sets of parameters among which it switches, with the first of a run first."""
        return [values]

    def hidden(self) -> Iterable[str]:
        """Parameters that it makes idle."""
        return ()

    def quiet(self) -> Values:
        """The options that take its randomness away."""
        return {self.options[0]: None}

    def features(self, values: Values) -> Iterable[str]:
        """What it adds to the plainest model, in words."""
        return [self.name] * self.active

    def record(self) -> dict[str, Any]:
        """Its choices, for a result's JSON record."""
        return {self.name: vars(self)} if self.active else {}

    @classmethod
    def restore(cls, record: Values) -> Self:
        return cls(**record.get(cls.__name__, {}))

    def restored(self, record: Values) -> Self:
        """As `restore`, but with what only the user's model holds, such as a function."""
        return self.restore(record)

    # Its part in a run. `memory` is its own state, or its history, on one path.

    def prepare(self, p: Values, states: Sequence[str], h: Any) -> Values:
        """Constants of the run, under names that start with _. `h` is the step of the draws."""
        return {}

    def varies(self, variants: Sequence[Values]) -> Iterable[str]:
        """The entries of `p` that it changes during a run."""
        return ()

    @property
    def shown(self) -> Sequence[str]:
        """The names of the entries of `p` that are saved with the paths."""
        return ()

    def cuts(self, steps: Array, p: Values, h: Any) -> Sequence[tuple[Array, Array]]:
        """For each series of fixed times: whether one falls in each step, and where in it."""
        return ()

    def start(self, opening: Opening) -> Any:
        """The first memory."""
        return None

    def draw(self, block: Block, memory: Any) -> tuple[Any, Any]:
        """Arrays with one entry for each stretch, and the next memory."""
        return None, memory

    def shocks(self, block: Block, draws: Any, memory: Any) -> Sequence[Shock]:
        """For control variates. `memory` is the one before the block."""
        return ()

    def indicators(self, memory: Any) -> Sequence[Array]:
        """Bounded functions of its memory, whose changes serve as control variates."""
        return ()

    def modulate(self, p: Values, variants: Sequence[Values], draws: Any, memory: Any) -> Values:
        """The parameters during a stretch."""
        return p

    def note(self, moment: Moment, memory: Any) -> Any:
        """The memory, given the state at the start of a stretch."""
        return memory

    def vary(self, p: Values, moment: Moment, draws: Any, memory: Any) -> Values:
        """The parameters at one moment of a stretch. It needs `sudden`."""
        return p

    def kick(self, stretch: Stretch, draws: Any) -> Sequence[Kick]:
        """One for each column, or none. With draws of 0, a stretch of length 0 changes nothing.

        Only noise that is not proportional may read the state or the time here.
        """
        return ()

    def move(self, stretch: Stretch, u: Sequence[Any], draws: Any) -> Sequence[Any]:
        """The state after noise that is no mere factor. `u` has had the kicks."""
        return u

    def mend(self, numbers: Any, before: Sequence[Any], after: Sequence[Any]) -> Sequence[Any]:
        """The state after a step of drift, with any correction."""
        return after

    def variance(self, stretch: Stretch, shares: Mapping[int, Any]) -> Any:
        """Per unit of time, that its continuous noise gives the log of a sum of states."""
        return 0.0

    def settle(
        self, state: Sequence[Wide], p: Values, cuts: Sequence[Array], memory: Any
    ) -> tuple[Sequence[Wide], Any]:
        """The state and the memory after a stretch. `cuts`: which of its series ended it."""
        return state, memory


FORCINGS: list[type[Forcing]] = []


def register(kind: type[Forcing]) -> Any:
    """A class decorator that gives every model the forcing's options."""
    FORCINGS.append(kind)
    return kind
