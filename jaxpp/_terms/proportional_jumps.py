"""Lévy jumps, γ_i u_i dÑ, on one Poisson clock or on one for each state."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import choice, flag, is_traced, labels_of, per_state, real_array
from .._parameters import NONNEGATIVE, DerivativeKind, Parameter, Rule
from .._random.counts import largest_in_batch
from .._tracing.rates import Rates
from .forcing import ModelDraft, Profile, Record, Table, Traits, Values, name_of, register
from .size_laws import LAWS, JumpSizes
from .term import Block, Draws, GeneratorPart, Kick, MartingaleIncrement, Substep, Term

_CONSTANT_RATE = (
    "the jumps of gamma= need a constant rate. Write them as jumps=Jump(size, rate), whose rate "
    "may vary. For typed equations, give fluctuations= to from_equations itself, or add a line "
    "such as jump_rate = 1 + sin(t)."
)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(function: Callable[..., Any], p: Values, *fixed: Array) -> Any:
    """`function(p, *fixed)`, made fit for reverse mode although it holds a while loop."""
    return function(p, *fixed)


@_loop.defjvp
def _loop_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    p, *fixed = primals
    jacobians = jax.jacfwd(function)(p, *fixed)
    slopes = [sum(jacobian[name] * tangents[0][name] for name in p) for jacobian in jacobians]
    return function(p, *fixed), slopes


def _sum_marks(
    law: type[JumpSizes], linear: bool, states: range, p: Values, key: Array, n: Array
) -> Any:
    """For each state, the sum of ln(1 + γ), or of γ if `linear`, with a new mark for each jump."""

    def add_jump(j: Array, sums: list[Array]) -> list[Array]:
        mark = law._draw(jax.random.fold_in(key, j), n.shape, p)
        logs = [law._log_factor(mark, p, i + 1) for i in states]
        sizes = map(jnp.expm1, logs) if linear else logs
        return [total + jnp.where(j < n, size, 0) for total, size in zip(sums, sizes, strict=True)]

    most = largest_in_batch(lax.stop_gradient(n)).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), most, add_jump, [jnp.zeros_like(n) for _ in states])


@register
@dataclass(frozen=True)
class ProportionalJumps(Term):
    jumps: bool = False
    marks: str = "fixed"
    compensated: bool = True
    clocks: str = "shared"
    kinds: int = 0  # of `Discrete`
    own_rates: bool = False  # each state's clock has a rate of its own
    options: ClassVar = ("clocks", "jump_rate", "gamma", "compensated")
    stream: ClassVar = 1  # clock k counts on the stream 4 k + 1, and draws marks on the next

    @property
    def traits(self) -> Traits:
        features = ["uncompensated jumps"] * (not self.compensated)
        return Traits(
            active=self.jumps,
            features=features + ["a clock per state"] * (self.clocks != "shared"),
            deterministic_options={
                "gamma": None,
                "jump_rate": None,
                "compensated": True,
                "clocks": "shared",
            },
            in_arrays=self._is_plain,
        )

    @property
    def _is_plain(self) -> bool:
        return self.marks == "fixed" and self.clocks == "shared"

    @property
    def law(self) -> type[JumpSizes]:
        return LAWS[self.marks]

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        if option == "compensated":
            return replace(self, compensated=flag(option, given))
        if option == "clocks":
            return replace(self, clocks=choice(option, given, ("shared", "separate")))
        if option == "jump_rate":
            if callable(given):
                raise ValueError(f"jump_rate is a function, but {_CONSTANT_RATE}")
            listed = isinstance(given, list | tuple) or np.ndim(given) == 1 or labels_of(given)
            if labels_of(given) and self.clocks == "shared":
                raise ValueError('A jump_rate for each state needs clocks="separate".')
            own = bool(listed) and self.clocks == "separate"
            new = replace(self, jumps=given is not None, own_rates=own)
            if self.jumps:
                draft.values.pop(option, None)
            if new.jumps:
                rates = (
                    per_state(option, given, draft.states) if own else [real_array(option, given)]
                )
                draft.values.update(zip(new._rates(draft.states), rates, strict=True))
            return new
        if isinstance(given, JumpSizes):
            draft.values.update(named := given._values(draft.states))
            return replace(self, marks=given._kind, kinds=given._kinds(named))
        given = [0.0] * len(draft.states) if given is None else given
        entries = per_state(option, given, draft.states)
        draft.values.update({f"gamma{i}": entry for i, entry in enumerate(entries, 1)})
        return replace(self, marks="fixed", kinds=0)

    def _rate(self, state: int) -> str:
        return f"jump_rate{state + 1}" if self.own_rates else "jump_rate"

    def _rates(self, states: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(map(self._rate, range(len(states)))))

    def _sizes(self, states: Sequence[str]) -> list[Parameter]:
        kind: dict[str, Any] = {"switchable": self.marks == "fixed"}
        return [
            Parameter(name, name_of(self), limits, slope, "gamma", 1, column="gamma1", **kind)
            for name, limits, slope in self.law._table(len(states), self.kinds)
        ]

    def parameters(self, states: Sequence[str], earlier: Table) -> list[Parameter]:
        rate = Parameter(
            "", name_of(self), NONNEGATIVE, DerivativeKind.RATE, rank=2, switchable=True
        )
        # Without these jumps, the name of their rate is free for a general clock.
        names = [x for x in self._rates(states) if self.jumps or x not in earlier]
        rates = (replace(rate, name=x, most_events=np.inf) for x in names)
        return [*self._sizes(states), *rates]

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        varied = {name for traits in others for name in traits.varies}
        for name in varied.intersection(self._rates(rates.states)):
            raise ValueError(f"fluctuations names {name}, but {_CONSTANT_RATE}")
        return self

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        yield from self.law._rules(values, len(states))
        wanted = '"separate" while each state has a jump_rate of its own'
        yield Rule("clocks", self.clocks == "separate" or not self.own_rates, wanted)
        if self.jumps:
            return
        sizes = [values[size.name] for size in self._sizes(states)]
        idle = "left out of a model without jumps. Give jump_rate with it, such as jump_rate=1.0"
        zero = self.marks == "fixed" and all(is_traced(x) or not np.any(x) for x in sizes)
        yield Rule("The option gamma", zero, idle)
        yield Rule("compensated", self.compensated, idle)
        yield Rule("clocks", self.clocks == "shared", idle)

    def _reach(self, values: Values, state: int) -> np.ndarray:
        """The mean of |ln(1 + γ)| over one state's jumps."""
        if self.marks == "fixed":
            return abs(np.log1p(values[f"gamma{state + 1}"]))
        sizes, weights = map(np.asarray, self.law._nodes(values, state + 1))
        return np.sum(abs(np.log1p(sizes)) * weights, axis=-1)

    def profile(self, values: Values, rates: Rates) -> Profile:
        places = range(len(rates.states))
        clocks = np.array([values[self._rate(i)] for i in places], float)
        pace = clocks * np.array([self._reach(values, i) for i in places])
        weights = np.array([values[f"gamma_weight{j + 1}"] for j in range(self.kinds)] or [1.0])
        rarest = np.min(weights / weights.sum(axis=0), where=weights > 0, initial=1)
        wait = 1 / (rarest * np.min(clocks, where=pace > 0, initial=np.inf))
        return Profile(slowest=wait, log_speed=pace, disturbs=pace > 0)

    def generator_part(self, values: Values, states: Sequence[str]) -> GeneratorPart:
        """A law of marks enters through the nodes of its quadrature rule."""
        n = len(states)
        if self.marks == "fixed":
            sizes, weights = np.array([[values[f"gamma{i + 1}"] for i in range(n)]], float), [1.0]
        else:
            with jax.enable_x64(True):
                rules = [jax.device_get(self.law._nodes(values, i + 1)) for i in range(n)]
            sizes, weights = np.transpose([x for x, _ in rules]), rules[0][1]
        rates = np.array([values[self._rate(i)] for i in range(n)], float)
        clocks = np.ones((1, n)) if self.clocks == "shared" else np.eye(n)
        jumps = [
            (rates[k] * weight, np.log1p(size) * hits)
            for k, hits in enumerate(clocks)
            for size, weight in zip(sizes, weights, strict=True)
            if weight > 1e-14 and rates[k] and np.any(size * hits)
        ]
        return GeneratorPart(growth=-rates * (weights @ sizes) * self.compensated, jumps=jumps)

    def record(self) -> Record:
        return {name: getattr(self, name) for name in ("jumps", "marks", "compensated", "clocks")}

    def restored(self, record: Record) -> Self:
        kinds = LAWS[record["marks"]]._kinds(record["values"])
        own_rates = record["clocks"] == "separate" and "jump_rate" not in record["values"]
        choices = {name: record[name] for name in self.record()}
        return type(self)(**choices, kinds=kinds, own_rates=own_rates)

    def constants(self, p: Values, states: Sequence[str], h: Array) -> Values:
        """Each state's compensator, and the mean of ln(1 + γ) over its jumps."""
        extra = {}
        for i in range(1, len(states) + 1):
            if self.compensated:
                extra[f"_compensator{i}"] = p[self._rate(i - 1)] * self.law._mean(p, i)
            if self.marks == "fixed":
                extra[f"_log_jump{i}"] = jnp.log1p(p[f"gamma{i}"])
            else:
                sizes, weights = self.law._nodes(p, i)
                extra[f"_log_jump{i}"] = jnp.sum(jnp.log1p(sizes) * weights, axis=-1)
        return extra

    def draw(self, block: Block, memory: None) -> Draws:
        """The count of each clock if the sizes are fixed; else each state's sum over its jumps."""
        states, linear = block.rates.states, block.sampling.scheme == "euler"
        n, found = len(states), []
        groups = [range(n)] if self.clocks == "shared" else [range(i, i + 1) for i in range(n)]
        for k, group in enumerate(groups):
            counts = block.fine_counts(self.stream + 4 * k, block.p[self._rate(k)])
            if self.marks == "fixed":
                found.append(counts)
                continue
            add_up = partial(_loop, partial(_sum_marks, self.law, linear, group))
            sizes = {size.name: block.p[size.name] for size in self._sizes(states)}
            keys = block.keys(self.stream + 4 * k + 1)
            found += jax.vmap(add_up, (None, 0, 0))(sizes, keys, counts)
        return Draws([jnp.where(block.length > 0, block.summed(x), 0) for x in found])

    def martingale_increments(
        self, step: Substep, draws: list[Array]
    ) -> Iterator[MartingaleIncrement]:
        p = step.p
        for i in range(step.rates.columns):
            total, expected = draws[i % len(draws)], p[self._rate(i)] * step.h
            log_jump = p[f"_log_jump{i + 1}"]
            if self.marks == "fixed":
                yield MartingaleIncrement(i, (total - expected) * log_jump)
            else:
                mean = self.law._mean(p, i + 1) if step.scheme == "euler" else log_jump
                yield MartingaleIncrement(i, total - expected * mean)

    def kick(self, step: Substep, draws: list[Array]) -> list[Kick]:
        p, linear, kicks = step.p, step.scheme == "euler", []
        for i in range(1, step.rates.columns + 1):
            total, loss = draws[(i - 1) % len(draws)], p.get(f"_compensator{i}")
            if self.marks == "fixed":
                total = total * p[f"gamma{i}" if linear else f"_log_jump{i}"]
            # In Milstein's scheme the factor carries the jump-jump and jump-diffusion terms.
            kicks.append(Kick(loss=loss, change=total) if linear else Kick(log=total, loss=loss))
        return kicks
