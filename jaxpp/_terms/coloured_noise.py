"""Ornstein–Uhlenbeck parameters. The exact transition is taken where a step takes its noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import flag, real_array
from .._parameters import ANY, NONNEGATIVE, POSITIVE, DerivativeKind, Parameter
from .._random.keys import substream
from .._tracing.rates import Rates
from .fluctuations import OrnsteinUhlenbeck, is_jump_rate, of_kind, require_own
from .forcing import ModelDraft, Profile, Record, Table, Traits, Values, name_of, readers, register
from .term import Block, Draws, Instant, MartingaleIncrement, PathStart, Substep, Term, safe_root


class _Process(NamedTuple):
    name: str
    log: bool
    started: bool  # from a given value


@register
@dataclass(frozen=True)
class ColouredNoise(Term):
    processes: tuple[_Process, ...] = ()
    options: ClassVar = ("fluctuations",)
    stream: ClassVar = 2_187_059_173

    @property
    def traits(self) -> Traits:
        return Traits(
            active=bool(self.processes),
            features=[f"coloured noise on {', '.join(self.names)}"] * bool(self.processes),
            varies=self.names,
            shown=self.names,
            indicators=lambda memory: [*memory, *memory**2],
        )

    @property
    def names(self) -> list[str]:
        return [x.name for x in self.processes]

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        found = []
        for name, x in of_kind(OrnsteinUhlenbeck, given).items():
            found.append(_Process(name, flag("log", x.log), x.start is not None))
            for part in ("speed", "volatility", "start")[: 2 + found[-1].started]:
                draft.values[f"{name}_{part}"] = real_array(f"{name}_{part}", getattr(x, part))
        return type(self)(tuple(found))

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        # The rates of jumps enter the table later. `bound` refuses one that no Jump has.
        require_own([name for name in self.names if not is_jump_rate(name)], earlier)
        for name, _, started in self.processes:
            yield Parameter(f"{name}_speed", name_of(self), POSITIVE, rank=5)
            yield Parameter(
                f"{name}_volatility", name_of(self), NONNEGATIVE, DerivativeKind.NOISE, rank=5
            )
            yield from [Parameter(f"{name}_start", name_of(self), ANY, rank=5)] * started

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        used = set(rates.source.delays).union(*(x.used_parameters for x in readers(rates, others)))
        for name in (x for x in self.names if x not in used):
            raise ValueError(f"fluctuations names {name}, which no rate reads. Leave it out.")
        return self

    def profile(self, values: Values, rates: Rates) -> Profile:
        speeds = [values[f"{name}_speed"] for name in self.names]
        return Profile(fastest=np.max(speeds), slowest=1 / np.min(speeds))

    def record(self) -> Record:
        return {"coloured_noise": list(map(list, self.processes))} if self.processes else {}

    def restored(self, record: Record) -> Self:
        return type(self)(tuple(_Process(*x) for x in record.get("coloured_noise", ())))

    def _speeds(self, p: Values) -> Array:
        return jnp.stack([p[f"{name}_speed"] for name in self.names])

    def start(self, opening: PathStart) -> Array:
        """The random part of each z, in units of its long-run standard deviation."""
        key = substream(opening.key, jnp.int32(0), self.stream + 1)
        drawn = jax.random.normal(key, (len(self.processes),))
        return jnp.where(np.array([x.started for x in self.processes]), 0, drawn)

    def draw(self, block: Block, memory: Array) -> Draws:
        """For each process its value before and after each step, and the surprise in that."""
        rows, m = len(block.length), block.sampling.refine
        shape = rows, len(self.processes)
        normals = jax.vmap(lambda key: jax.random.normal(key, shape))(block.keys(self.stream))
        decay = jnp.repeat(block.length / m, m)[:, None] * self._speeds(block.p)
        surprises = normals.reshape(rows * m, -1) * safe_root(-jnp.expm1(-2 * decay))

        def move(z: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (z + (z * row[0] + row[1]),) * 2

        last, path = lax.scan(move, memory, (jnp.expm1(-decay), surprises))
        after = path[m - 1 :: m]
        before = jnp.concatenate([memory[None], after[:-1]])
        parts = before, after, surprises.reshape(rows, m, -1).sum(axis=1)
        return Draws([[x[:, k] for x in parts] for k in range(len(self.processes))], last)

    def martingale_increments(self, step: Substep, draws: Any) -> list[MartingaleIncrement]:
        return [
            MartingaleIncrement(None, x)
            for old, _, new in draws
            for x in (new, new * jnp.tanh(old))
        ]

    def vary_parameters(self, p: Values, moment: Instant, draws: Any, memory: Any) -> Values:
        changed = dict(p)
        for (name, log, started), drawn in zip(self.processes, draws, strict=True):
            speed = p[f"{name}_speed"]
            z = drawn[moment.late] * p[f"{name}_volatility"] / jnp.sqrt(2 * speed)
            if started:
                z += p[f"{name}_start"] * jnp.exp(-speed * (moment.step + moment.place) * moment.h)
            changed[name] = p[name] * jnp.exp(z) if log else p[name] + z
        return changed
