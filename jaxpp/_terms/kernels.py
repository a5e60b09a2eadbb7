"""Distributed delays: weighted means of the past, over a window or under a gamma kernel.

A window is summed over a ring of past steps. A gamma kernel is a chain of stages, which is exact.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import real_array, unknown_name_error, whole_number
from .._parameters import NONNEGATIVE, POSITIVE, Parameter, Rule
from .._tracing import wide
from .._tracing.calling import Params
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .columns import fingerprint, traced
from .delays import ring_times, written
from .forcing import ModelDraft, Profile, Record, Table, Traits, Values, name_of, readers, register
from .term import Instant, PathStart, Term

MOST_STAGES = 32
_DEEP = -400  # the exponent of a density so low that only a term which it multiplies follows it


@dataclass(frozen=True)
class GammaKernel:
    """The mean of the past under the density ∝ s^(shape − 1) e^(−rate s), for `kernels=`.

    Args:
        rate: a number, which the kernel `memory` names `memory_rate`; or a parameter's name.
        shape: a whole number up to 32. With 1 the kernel is exponential.
        of: a function of `(u, p)` with one entry for each state, to average in the place of u.

    >>> import jaxpp as pp
    >>> model = pp.Model(lambda u, p, *, past: 1 - past.memory, species={"s": ["x"]},
    ...                  kernels={"memory": pp.GammaKernel(0.5, shape=2)})
    >>> float(model.memory_rate)
    0.5
    """

    rate: Any
    shape: int = 1
    _: KW_ONLY
    of: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Window:
    """The mean of u(t − s) over the lags s from `start` to `end`, for `kernels=`.

    Args:
        end, start: numbers, which the kernel `recent` names `recent_end` and `recent_start`; or
            the names of parameters.
        weight: a function of `(s, p)`, >= 0, for a weighted mean.
        of: as in `GammaKernel`.

    >>> import jaxpp as pp
    >>> model = pp.Model(lambda u, p, *, past: 1 - past.recent, species={"s": ["x"]},
    ...                  kernels={"recent": pp.Window(2.0)})
    >>> float(model.recent_end)
    2.0
    """

    end: Any
    start: Any = 0.0
    _: KW_ONLY
    weight: Callable[..., Any] | None = None
    of: Callable[..., Any] | None = None


class _Kernel(NamedTuple):
    name: str
    shape: int  # 0 for a window
    arithmetic: tuple[str, ...]  # the parameters that are its rate, or its end and its start
    # These are found as it is bound to a model.
    reads: tuple[int, ...] = ()  # the places of the entries that are read
    of: Rates | None = None
    weight: Rates | None = None  # its first inflow, with the lag as the time


@dataclass(frozen=True)
class _Weight:
    function: Callable[..., Any]

    def __call__(self, u: Array, p: Params, t: Array) -> list[Any]:
        return [jnp.reshape(self.function(t, p), ()), *[0.0] * (len(u) - 1)]


class _Chain(NamedTuple):
    """The stages of one entry, and their input, as they were when a step began."""

    stages: Array  # mantissas
    exponent: Array
    fed: Wide
    step: Array
    place: Array


def _chain_of(stages: Array, exponent: Array, fed: Wide, step: Array, place: Array) -> _Chain:
    shift = wide.exponent_of(abs(stages).max())
    return _Chain(stages * wide.power_of_two(-shift), exponent + shift, fed, step, place)


def _advanced(chain: _Chain, fed: Wide, moment: Instant, rate: Array) -> _Chain:
    """The chain at this moment. It is exact for an input that has run straight to `fed`."""
    count = len(chain.stages)
    mean = rate * moment.h * ((moment.step - chain.step) + (moment.place - chain.place))
    # The chances that a unit has passed 0, 1, 2, ... stages meanwhile, and at least so many.
    ratios = mean / np.arange(1, count + 32)
    chances = jnp.cumprod(jnp.concatenate([jnp.exp(-mean)[None], ratios]))
    # Small tails are summed from their small end, where their digits are.
    tails = jnp.where(mean < 4, jnp.cumsum(chances[::-1])[::-1], 1 + chances - jnp.cumsum(chances))
    places = np.arange(1, count + 1)
    of_old = places * tails[2 : count + 2] / jnp.where(mean > 0, mean, 1)
    gaps = places[:, None] - places
    held = jnp.sum(jnp.where(gaps >= 0, chances[abs(gaps)], 0) * chain.stages, axis=1)
    own = Wide(held, chain.exponent, ~chain.stages.any())
    unit = wide.largest_exponent(own, chain.fed, fed)
    stages = own.at(unit) + of_old * chain.fed.at(unit) + (tails[places] - of_old) * fed.at(unit)
    return _chain_of(stages, unit, fed, moment.step, moment.place)


def _window_mean(
    kernel: _Kernel, ring: Sequence[Array], now: Wide, moment: Instant, p: Values
) -> Wide:
    """By the midpoint rule on each step's part of the window, between straight lines."""
    end, start = (p[name] for name in kernel.arithmetic)
    room, h = len(ring[0]), moment.h
    # Cell k runs back from the entry of place k to the one before; the last is the present step.
    ages = (((moment.step - np.arange(room, dtype="i4")) & (room - 1)) + moment.place) * h
    young, old = jnp.append(ages, 0), jnp.append(ages + h, moment.place * h)
    low, high = jnp.clip(young, start, end), jnp.clip(old, start, end)
    middle, weights = (low + high) / 2, high - low
    if rates := kernel.weight:
        given, u = {x: p[x] for x in rates.parameter_names if x in p}, jnp.ones(len(rates.states))
        lags = jnp.where(weights > 0, middle, (start + end) / 2)
        weights *= jax.vmap(lambda s: rates.evaluate(u, given, s)[1, 0])(lags)
    total = weights.sum()
    weights = weights / jnp.where(total == 0, 1, total)
    share = (middle - young) / jnp.where(old > young, old - young, 1)
    of_young, of_old = weights * (1 - share), weights * share
    own = (
        of_young[:-1]
        + jnp.roll(of_old[:-1], -1)
        + of_old[-1] * (np.arange(room) == moment.step % room)
    )
    kept = Wide(ring[0] * own, ring[1], (ring[0] == 0) | (own == 0))
    # A window of no length stands for the present.
    return wide.add(wide.sum_over(kept, 0), now.scaled(of_young[-1] + (total == 0))).normalised()


def _offset(moment: Instant, rare: Array) -> Array:
    """By how much an entry's exponent is lowered for the rates, if it follows the invader."""
    lowered = reduce(lambda a, b: jnp.where(a == 0, b, a), moment.shifts)
    return jnp.where(rare, lowered, 0).astype(jnp.int32)


def _entries(kernel: _Kernel, where: PathStart | Instant, state: Sequence[Wide]) -> list[Wide]:
    """What it averages, at this state."""
    found = where.column(kernel.of, state, where.p)[1] if kernel.of else state
    return [Wide.of(found[i].mantissa, found[i].exponent) for i in kernel.reads]


@register
@dataclass(frozen=True)
class Kernels(Term):
    kernels: tuple[_Kernel, ...] = ()
    parameter_names: Mapping[str, GammaKernel | Window] = field(default_factory=dict, compare=False)
    options: ClassVar = ("kernels",)

    @property
    def traits(self) -> Traits:
        return Traits(
            active=bool(self.kernels),
            features=["a distributed delay"] * bool(self.kernels),
            deterministic_options={},
            random=False,
            weak_order=1.0,  # as for any delay
            lags=[kernel.arithmetic[0] for kernel in self.kernels if not kernel.shape],
            needs_free_exponents=True,
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        kinds = GammaKernel | Window
        if not isinstance(given, Mapping) or not all(isinstance(x, kinds) for x in given.values()):
            raise ValueError(
                f"kernels must map names to a GammaKernel or a Window, but got {given!r}."
            )
        found = []
        for name, x in given.items():
            is_gamma, numbers = isinstance(x, GammaKernel), []
            for part in ("rate",) if is_gamma else ("end", "start"):
                numbers.append(
                    value if isinstance(value := getattr(x, part), str) else f"{name}_{part}"
                )
                if not isinstance(value, str):
                    draft.values[numbers[-1]] = real_array(part, value)
            shape = whole_number("shape", x.shape, maximum=MOST_STAGES) if is_gamma else 0
            found.append(_Kernel(name, shape, tuple(numbers)))
        return type(self)(tuple(found), dict(given))

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        for kernel in self.kernels:
            parts = ("rate",) if kernel.shape else ("end", "start")
            for part, name in zip(parts, kernel.arithmetic, strict=True):
                if not isinstance(getattr(self.parameter_names[kernel.name], part), str):
                    yield Parameter(
                        name, name_of(self), POSITIVE if kernel.shape else NONNEGATIVE, rank=5
                    )
                elif name not in earlier:
                    raise unknown_name_error(f"parameter as the {part} of a kernel", name, earlier)

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        if rates.source.delays[-len(self.kernels) :] != tuple(x.name for x in self.kernels):
            raise ValueError("kernels cannot be added later. Build a Model whose rates read past.")
        varied, found = {name for x in others for name in x.varies}, []
        for kernel in self.kernels:
            given, k = self.parameter_names[kernel.name], rates.source.delays.index(kernel.name)
            if not kernel.reads:
                weight = getattr(given, "weight", None)
                kernel = kernel._replace(
                    reads=tuple(
                        sorted({i for x in readers(rates, others) for i in x.delayed_states[k]})
                    ),
                    of=given.of and traced(given.of, "of", rates)[0],
                    weight=weight and traced(_Weight(weight), "weight", rates)[0],
                )
            if not kernel.reads:
                raise ValueError(
                    f"kernels names {kernel.name}, but no rate reads past.{kernel.name}."
                )
            if kernel.of and (kernel.of.reads_time or any(kernel.of.delayed_states)):
                raise ValueError("of must be a function of (u, p) alone. Leave out t and past.")
            used = set(kernel.arithmetic).union(
                *(x.used_parameters for x in (kernel.of, kernel.weight) if x)
            )
            for name in sorted(used & varied):
                raise ValueError(f"{name} is part of a distributed delay, and cannot fluctuate.")
            found.append(kernel)
        return replace(self, kernels=tuple(found))

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        for kernel in self.kernels:
            first, last = (values[kernel.arithmetic[k]] for k in (0, -1))
            if kernel.shape:
                yield Rule("The rate of a gamma kernel", first > 0, "> 0")
            else:
                yield Rule(
                    "A window of lags", (last >= 0) & (first >= last), "from 0 or more upwards"
                )

    def profile(self, values: Values, rates: Rates) -> Profile:
        spans = [(x.shape, values[x.arithmetic[0]]) for x in self.kernels]
        return Profile(slowest=max(np.max(shape / x if shape else x) for shape, x in spans))

    def record(self) -> Record:
        if not self.kernels:
            return {}
        functions = [y for x in self.kernels for y in (x.of, x.weight) if y]
        listed = [[x.name, x.shape, list(x.arithmetic)] for x in self.kernels]
        return {"kernels": {"listed": listed, "fingerprint": fingerprint(functions)}}

    def restored(self, record: Record) -> Self:
        return self

    def start(self, opening: PathStart) -> list[list[Any]]:
        """For each entry of each kernel: whether it follows the invader, and its ring or chain."""
        held, found = opening.is_invader or [jnp.asarray(False)] * len(opening.state), []
        probe = [Wide.of(jnp.ones(()), jnp.where(x, _DEEP, 0).astype(jnp.int32)) for x in held]
        for kernel in self.kernels:
            rare = [x.exponent < _DEEP / 2 for x in _entries(kernel, opening, probe)]
            # Gauss–Laguerre's rule gives each stage its part of the history.
            ages, weights = np.polynomial.laguerre.laggauss(MOST_STAGES)
            times = -ages / opening.p[kernel.arithmetic[0]] if kernel.shape else ring_times(opening)
            past = jax.vmap(lambda x, k=kernel: _entries(k, opening, x))(opening.history(times))
            kept: list[Any] = [list(x[:2]) for x in past]
            if kernel.shape:
                parts = weights * np.cumprod(
                    [ages**0, *(ages / j for j in range(1, kernel.shape))], 0
                )
                pairs = zip(past, _entries(kernel, opening, opening.state), strict=True)
                units = [(x, wide.sum_over(x, 0).exponent, fed) for x, fed in pairs]
                zero = jnp.int32(0), jnp.zeros(())
                kept = [
                    _chain_of(jnp.sum(parts * x.at(e), axis=1), e, y, *zero) for x, e, y in units
                ]
            found.append(list(zip(rare, kept, strict=True)))
        return found

    def _present(self, kernel: _Kernel, moment: Instant, memory: Any) -> Iterator[tuple[Any, ...]]:
        """For each entry its flag, what is kept, and its true value now."""
        for (rare, kept), x in zip(memory, _entries(kernel, moment, moment.state), strict=True):
            yield rare, kept, x._replace(exponent=x.exponent + _offset(moment, rare))

    def update_memory(self, moment: Instant, memory: list[Any]) -> list[list[Any]]:
        def noted(kernel: _Kernel, kept: Any, now: Wide) -> Any:
            if kernel.shape:
                return _advanced(kept, now, moment, moment.p[kernel.arithmetic[0]])
            return [written(ring, moment, x) for ring, x in zip(kept, now, strict=False)]

        return [
            [
                (rare, noted(kernel, kept, now))
                for rare, kept, now in self._present(kernel, moment, own)
            ]
            for kernel, own in zip(self.kernels, memory, strict=True)
        ]

    def vary_parameters(self, p: Values, moment: Instant, draws: None, memory: list[Any]) -> Values:
        changed, rates = dict(p), moment.rates
        for kernel, own in zip(self.kernels, memory, strict=True):
            first = rates.source.delays.index(kernel.name) * len(rates.states)
            rows = zip(kernel.reads, self._present(kernel, moment, own), strict=True)
            for i, (rare, kept, now) in rows:
                if kernel.shape:
                    chain = _advanced(kept, now, moment, p[kernel.arithmetic[0]])
                    mean = Wide.of(chain.stages[-1], chain.exponent)
                else:
                    mean = _window_mean(kernel, kept, now, moment, p)
                exponent = mean.exponent - _offset(moment, rare)
                changed[rates.past[first + i]] = mean._replace(exponent=exponent)
        return changed
