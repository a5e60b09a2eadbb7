"""How a forcing becomes part of a model: its options, its parameters and its stored record.

One that acts during a run is also a `Term`, which term.py describes.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from jax import Array
from numpy.typing import ArrayLike

from .._parameters import Parameter, Rule
from .._tracing.rates import Rates

Values = Mapping[str, Any]
"""Parameters by name. Each is a number, an array over a grid, or a value that JAX traces."""
Table = Mapping[str, Parameter]
Record = Mapping[str, Any]
"""A part of a result's JSON record."""


class ModelDraft(NamedTuple):
    """A model that is being configured."""

    states: tuple[str, ...]
    values: dict[str, Any]  # the forcing writes its numbers here
    expand: Callable[[Values], dict[str, Any]]  # arguments of `replace` to switchable parameters


class Traits(NamedTuple):
    """What a forcing declares about itself. The rest of jaxpp never looks at its methods."""

    active: bool
    """If not, it is left out of the compiled program, and only `quiet` and `features` count."""
    features: Sequence[str] = ()
    """What it adds to the plainest model, in words that can follow "a model with"."""
    deterministic_options: Values | None = None
    """The options that take its randomness away; by default None for its first option."""
    hides: Collection[str] = ()
    """The parameters that it makes idle."""
    random: bool = True
    """It makes paths from one start differ."""
    weak_order: float = 2.0
    """The weak order that can be relied on with it."""
    in_arrays: bool = False
    """It also works where one array holds all the states of a large model."""

    switches: bool = False
    """Its draws say which of the model's `variants` holds in each step."""
    varies: Collection[str] = ()
    """The entries of `p` that it changes within a step."""
    shown: Sequence[str] = ()
    """Those of them that are saved with the paths."""
    events: Sequence[tuple[str, str]] = ()
    """For each series of fixed times at which it acts, the names of its period and its phase."""
    lags: Sequence[str] = ()
    """The parameters that say how far back it reads the states."""
    shares_memory: bool = False
    """All the paths of a tile share one memory, in which each has its own entries."""
    moves: bool = False
    """It changes the densities by more than a factor, in `Term.move`."""
    crossings: Sequence[str] = ()
    """In words, each of its terms that can take a density below 0."""
    keeps_totals: bool = False
    """The drift's small errors in a conserved total would add up under it, and must be undone."""
    needs_free_exponents: bool = False
    """It can change a density by any factor in one step, so each value needs its own exponent."""
    columns: Sequence[Rates] = ()
    """Further functions of the states, which it reads through `Substep.column`."""
    absorbs: Collection[str] | bool = False
    """The states that it can take to exactly 0, or True for all."""
    jump_rates_read: Collection[str] | bool = ()
    """The parameters on which its varying rates of jumps depend; True for all, and the start."""
    indicators: Callable[[Any], Sequence[Array]] | None = None
    """Bounded functions of its memory, whose changes serve as control variates."""


class Profile(NamedTuple):
    """What a forcing means for the choice of a step and a horizon, at given parameters.

    The last three fields have the states on their first axis, or one value for all.
    """

    fastest: float = 0.0
    """A rate of its own that the step has to resolve."""
    slowest: float = 0.0
    """The time for which it remembers, or the mean wait for its rarest event if that is longer."""
    log_speed: ArrayLike = 0.0
    """The mean distance that its events move each log density in unit time."""
    disturbs: ArrayLike = False
    """Whether it changes each density directly, and so breaks any total that holds that one."""
    empties: ArrayLike = False
    """Whether its noise takes each state to 0, once that is low enough."""


@dataclass(frozen=True)
class Forcing:
    """The fields are a forcing's static choices; its numbers are among the model's parameters."""

    options: ClassVar[tuple[str, ...]] = ()
    """Its keyword arguments of `Model` and `replace`."""

    @property
    def traits(self) -> Traits:
        raise NotImplementedError

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        """Check one of `options`, write its numbers to `draft.values`, and return the new self."""
        raise NotImplementedError

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterable[Parameter]:
        """Its entries of the model's table. One that has another owner replaces an earlier one."""
        return ()

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        """Itself as a part of a model with these rates; or raise, if it has no meaning there.

        `others` are the traits of all the model's active forcings.
        """
        return self

    def rules(self, values: Values, states: Sequence[str]) -> Iterable[Rule]:
        """The conditions on its parameters, beyond each one's own range."""
        return ()

    def variants(self, values: Values) -> Sequence[Values]:
        """The sets of parameters that a run passes through, with its first one first."""
        return [values]

    def profile(self, values: Values, rates: Rates) -> Profile:
        """Its timescales and its reach, on the host. Parameters may be arrays of one shape."""
        return Profile()

    def record(self) -> Record:
        """Its static choices, as a result stores them."""
        return {name_of(self): vars(self)} if self.traits.active else {}

    def restored(self, record: Record) -> Self:
        """Itself with the choices of a stored record. It keeps what no file can hold."""
        return type(self)(**record.get(name_of(self), {}))


def name_of(forcing: Forcing) -> str:
    """The name under which it owns its parameters."""
    return type(forcing).__name__


def readers(rates: Rates, others: Iterable[Traits]) -> list[Rates]:
    """A model's rates, and the further functions that its forcings have."""
    return [rates, *(column for x in others for column in x.columns)]


FORCINGS: list[type[Forcing]] = []
_Kind = TypeVar("_Kind", bound=Forcing)


def register(kind: type[_Kind]) -> type[_Kind]:
    """A class decorator that gives every model the forcing's options."""
    FORCINGS.append(kind)
    return kind
