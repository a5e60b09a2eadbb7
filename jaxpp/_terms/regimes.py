"""Regimes: a Markov chain that switches among sets of parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import permutations
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from .._checks import is_traced, real_array, whole_number
from .._parameters import NONNEGATIVE, DerivativeKind, Parameter
from .._random.keys import BLOCK, fine_uniform, substream
from .._tracing.rates import Rates
from .forcing import ModelDraft, Profile, Record, Table, Traits, Values, name_of, register
from .term import Block, Draws, MartingaleIncrement, PathStart, Substep, Term

_PATH_STREAM = 3  # of the chain's moves; `RegimeSwitching.stream` is that of its start
_SQUARINGS = 48  # of the chain's transition matrix: enough for rates that differ by 1e12


@dataclass(frozen=True)
class Regimes:
    """A continuous-time Markov chain over parameter sets, for the option `regimes=`.

    Its parameters are named `r_regime2` (r in regime 2) and `switch1_2` (the rate from 1 to 2).

    Args:
        params: for each regime, a dict of the values that it changes.
        rates: (regimes, regimes); `rates[i][j]` is the rate of switching from regime i + 1 to
            j + 1. The diagonal is zero or, as in a generator, minus the rest of its row.
        start: the regime in which every path begins, counted from 1. Invasion rates and long-run
            averages draw it from the chain's long-run law instead.

    >>> import jaxpp as pp
    >>> droughts = pp.Regimes([{}, {"r": 0.2}], rates=[[0, 0.1], [0.5, 0]])
    >>> float(pp.preset("wu-yuan/fig3").model.replace(regimes=droughts).r_regime2)
    0.2
    """

    params: Sequence[Mapping[str, Any]]
    rates: Any
    start: int = 1


def _checked_rates(given: Any) -> Any:
    if not isinstance(given, Regimes):
        raise ValueError(f"regimes must be a Regimes(params, rates), but got {given!r}.")
    count = len(given.params) if isinstance(given.params, list | tuple) else 0
    if count < 2 or not all(isinstance(changes, Mapping) for changes in given.params):
        raise ValueError(
            "Regimes needs params as a list of two or more dicts, such as "
            f"[{{'r': 1.0}}, {{'r': -1.0}}], but got {given.params!r}."
        )
    rates = real_array("rates", given.rates)
    if rates.shape != (count, count):
        raise ValueError(
            f"rates must be {count} x {count}, one row per regime, but has shape {rates.shape}."
        )
    if not is_traced(rates):
        generator = np.abs(rates.sum(axis=1)) <= 1e-6 * np.abs(rates).sum(axis=1)
        if not np.all((np.diag(rates) == 0) | generator):
            raise ValueError(
                "The diagonal of rates must be 0 or minus the rest of its row, "
                f"but is {np.diag(rates).tolist()}. Give rates, not probabilities."
            )
    # Entry by entry, so that one traced rate does not make the others so.
    return given.rates if isinstance(given.rates, list | tuple) else rates


def _copy(name: str, regime: int) -> str:
    return f"{name}_regime{regime + 1}"


def _switch(i: int, j: int) -> str:
    return f"switch{i + 1}_{j + 1}"


def _path(uniforms: Array, regime: Array, matrices: Array, first: Array) -> Array:
    """The exact chain, read in the middle of each step. `first`: this block starts at t = 0."""
    count = matrices.shape[1]
    # The small chances of leaving come first, where the uniforms are finely spaced.
    edges = jnp.cumsum(matrices * (1 - jnp.eye(count)), axis=2)

    def move(regime: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        uniform, half = inputs
        target = jnp.sum(uniform >= jnp.where(half, edges[0], edges[1])[regime], dtype=jnp.int32)
        regime = jnp.where(target < count, target, regime)
        return regime, regime

    return lax.scan(move, regime, (uniforms, first & (jnp.arange(len(uniforms)) == 0)))[1]


@register
@dataclass(frozen=True)
class RegimeSwitching(Term):
    changed: tuple[tuple[str, ...], ...] = ()  # the names that each regime sets
    first: int = 0
    options: ClassVar = ("regimes",)
    stream: ClassVar = 3_396_347_769

    @property
    def traits(self) -> Traits:
        return Traits(
            active=bool(self.changed),
            features=["regimes"] * bool(self.changed),
            deterministic_options={},
            hides=set.intersection(*map(set, self.changed)) if self.changed else (),
            in_arrays=True,
            switches=True,
            indicators=lambda regime: [regime == j for j in range(1, len(self.changed))],
        )

    @property
    def _pairs(self) -> list[Any]:
        return list(permutations(range(len(self.changed)), 2))

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        if given is None:
            return type(self)()
        rates, changes = _checked_rates(given), list(map(draft.expand, given.params))
        first = whole_number("start", given.start, maximum=len(changes)) - 1
        new = type(self)(tuple(tuple(sorted(names)) for names in changes), first)
        draft.values.update(
            {_switch(i, j): real_array("rates", rates[i][j]) for i, j in new._pairs}
        )
        for regime, changed in enumerate(changes):
            draft.values.update({_copy(name, regime): value for name, value in changed.items()})
        return new

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        for pair in self._pairs:
            yield Parameter(_switch(*pair), name_of(self), NONNEGATIVE, DerivativeKind.RATE, rank=4)
        for regime, names in enumerate(self.changed):
            for name in names:
                if name not in earlier:
                    raise ValueError(f"A regime sets {name}, which is gone. Give regimes anew.")
                own: dict[str, Any] = {"owner": name_of(self), "switchable": False}
                own |= {"variance": "", "column": ""}
                yield replace(earlier[name], name=_copy(name, regime), rank=6, copy_of=name, **own)

    def _generator(self, values: Values, xp: Any) -> Any:
        """The chain's generator, on the last two axes."""
        span = range(len(self.changed))
        entries = xp.broadcast_arrays(*(values.get(_switch(i, j), 0.0) for i in span for j in span))
        rates = xp.stack(entries, axis=-1).reshape(*entries[0].shape, len(span), len(span))
        return rates - xp.eye(len(span)) * rates.sum(axis=-1, keepdims=True)

    def _long_run_law(self, generator: Any, xp: Any) -> Any:
        """The chance of each regime long after the start, even if some cannot be left."""
        fastest = abs(generator).max(axis=(-2, -1), keepdims=True)
        matrix = xp.eye(len(self.changed)) + generator / (2 * fastest + 1e-30)

        def squared(_: Any, matrix: Any) -> Any:
            matrix = xp.sum(matrix[..., None] * matrix[..., None, :, :], axis=-2)
            return matrix / matrix.sum(axis=-1, keepdims=True)

        if xp is np:
            limit = reduce(lambda x, k: squared(k, x), range(_SQUARINGS), matrix)
        else:
            limit = lax.fori_loop(0, _SQUARINGS, squared, lax.stop_gradient(matrix))
        return limit[..., self.first, :]

    def profile(self, values: Values, rates: Rates) -> Profile:
        """The slowest time is the chain's relaxation time, or that between visits to a regime."""
        generator = self._generator(values, np)
        decays = -np.linalg.eigvals(generator).real
        visits = -np.diagonal(generator, 0, -2, -1) * self._long_run_law(generator, np)
        both = np.array([decays, visits])
        return Profile(slowest=1 / both[both > 1e-13 * abs(generator).max()].min(initial=np.inf))

    def switching_rate(self, values: Values) -> Any:
        """The rate that a step must resolve; for two regimes, the mean of their rates of exit.

        A regime holds for a whole step h. With two regimes, that makes the variance of an integral
        over time too large by the factor x coth x, where x is this rate times h.
        """
        if not self.changed:
            return 0.0
        xp: Any = jnp if is_traced(values) else np
        exits = -xp.diagonal(self._generator(values, xp), 0, -2, -1)
        return xp.sort(exits, axis=-1)[..., -2:].mean(axis=-1)

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.changed)), key=lambda regime: regime != self.first)

    def variants(self, values: Values) -> list[Values]:
        return [
            {**values, **{name: values[_copy(name, regime)] for name in self.changed[regime]}}
            for regime in self._order
        ]

    def record(self) -> Record:
        return {"regimes": list(map(list, self.changed)), "first_regime": self.first}

    def restored(self, record: Record) -> Self:
        return type(self)(tuple(map(tuple, record["regimes"])), record["first_regime"])

    def constants(self, p: Values, states: Sequence[str], h: Array) -> Values:
        """The chain's transition matrices over half of h, and over h."""
        generator = lax.stop_gradient(self._generator(p, jnp))
        with jax.default_matmul_precision("highest"):
            half = jax.scipy.linalg.expm(generator * h / 2)
        return {"_transitions": jnp.stack([half, jnp.sum(half[:, :, None] * half[None], axis=1)])}

    def start(self, opening: PathStart) -> Array:
        if opening.stationary is False:
            return jnp.int32(self.first)
        uniform = fine_uniform(substream(opening.key, jnp.int32(0), self.stream), ())
        edges = jnp.cumsum(self._long_run_law(self._generator(opening.p, jnp), jnp))[:-1]
        return jnp.where(opening.stationary, jnp.sum(uniform > edges, dtype=jnp.int32), self.first)

    def draw(self, block: Block, memory: Array) -> Draws:
        """For each step, the place of its regime among the variants, and any surprises."""
        refine = block.sampling.refine
        uniforms = jax.vmap(lambda key: fine_uniform(key, (BLOCK,)))(block.keys(_PATH_STREAM))
        path = _path(uniforms.ravel(), memory, block.p["_transitions"], block.number == 0)
        regimes = jnp.repeat(path[refine // 2 :: refine], len(block.length) // BLOCK)
        places = jnp.where(regimes == self.first, 0, regimes + (regimes < self.first))
        surprises = self._surprises(block, regimes, memory) if block.sampling.controls else []
        return Draws((places, surprises), path[-1])

    def martingale_increments(
        self, step: Substep, draws: tuple[Array, list[Array]]
    ) -> list[MartingaleIncrement]:
        return [MartingaleIncrement(None, x) for x in draws[1]]

    def _surprises(self, block: Block, draws: Array, memory: Array) -> list[Array]:
        """Entering or leaving each regime, less the chance of that one step before."""
        parts = len(draws) // BLOCK
        path, (half, whole_number) = draws[::parts], block.p["_transitions"]
        before = jnp.concatenate([memory[None], path[:-1]])
        opens = (block.number == 0) & (jnp.arange(BLOCK) == 0)
        leads = jnp.arange(len(draws)) % parts == 0
        # A chance of staying is near 1, where rounding would give the shocks a mean. So moves are
        # compared with their own chances, which are small and keep their digits.
        leaves = jnp.stack([half, whole_number]) * (1 - jnp.eye(len(half)))
        half, whole_number = leaves - leaves.sum(axis=2, keepdims=True) * jnp.eye(len(half))
        expected = [
            jnp.where(opens, half[before, j], whole_number[before, j]) for j in range(len(half))
        ]
        surprises = [1.0 * (path == j) - (before == j) - x for j, x in enumerate(expected)]
        return [jnp.repeat(x, parts) * leads for x in surprises[1:]]
