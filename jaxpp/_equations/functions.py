"""Expressions as the functions that a `Model` takes. They can be pickled, unlike closures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._tracing.calling import Params, Past
from .tree import Node, value_of


@dataclass(frozen=True)
class Rate:
    """A function of (u, p, t) and the past, with one entry for each expression."""

    expressions: Sequence[Node]
    states: Sequence[str]
    borrowed: Sequence[str]  # the parameters that a run keeps after an underscore
    labels: Sequence[str] = ()  # for a general term, each entry as it was typed

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Array]:
        def leaf(kind: str, name: Any) -> Array:
            if kind == "param":
                return p[f"_{name}" if name in self.borrowed else name]
            if kind == "past":
                return past[name[1]][self.states.index(name[0])]
            return t if kind in ("time", "lag") else u[self.states.index(name)]

        return [value_of(x, leaf, jnp) for x in self.expressions]


@dataclass(frozen=True)
class JumpRate:
    """The rate of one clock, as a function that gives one number."""

    rate: Rate
    label: str  # for messages

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> Array:
        return self.rate(u, p, t, past=past)[0]


@dataclass(frozen=True)
class Weight:
    """A kernel, as a function of the lag and the parameters."""

    rate: Rate

    def __call__(self, s: Array, p: Params) -> Array:
        return self.rate(jnp.zeros(0), p, s, past=Past({}))[0]
