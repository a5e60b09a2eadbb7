"""Wrap expression trees as the Python functions that a `Model` takes.

These are classes and not closures, so that a model can be pickled and sent to another process.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._terms.forcing import Values
from .._tracing.calling import Params, Past
from .tree import Node, value_of


@dataclass(frozen=True)
class Rate:
    """A function like a model's `growth`, which returns one value for each expression.

    Attributes:
        expressions: Their trees.
        states: The names of the entries of `u`.
        renamed: The parameters that `p` holds with an underscore before their names, because a
            forcing has the same name for something else.
        labels: For a general noise or jump, each entry as it was typed. Messages quote these.
    """

    expressions: Sequence[Node]
    states: Sequence[str]
    renamed: Sequence[str]
    labels: Sequence[str] = ()

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Array]:
        def leaf_value(kind: str, name: Any) -> Array:
            if kind == "param":
                return p[f"_{name}" if name in self.renamed else name]
            if kind == "past":
                state, delay = name
                return past[delay][self.states.index(state)]
            if kind in ("time", "lag"):  # `KernelWeight` passes the lag as t
                return t
            return u[self.states.index(name)]

        return [value_of(expression, leaf_value, jnp) for expression in self.expressions]


@dataclass(frozen=True)
class JumpRate:
    """The rate of one Poisson process, which is one number. Messages call it by its `label`."""

    rate: Rate
    label: str

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> Array:
        (rate,) = self.rate(u, p, t, past=past)
        return rate


@dataclass(frozen=True)
class KernelWeight:
    """The kernel k(s) of a distributed delay, as a function of the lag s and the parameters."""

    rate: Rate

    def __call__(self, s: Array, p: Params) -> Array:
        (weight,) = self.rate(jnp.zeros(0), p, s, past=Past({}))
        return weight


@dataclass(frozen=True)
class Formula:
    """An expression of the parameters alone, which `xp` evaluates: `numpy` or `jax.numpy`."""

    expression: Node

    def __call__(self, values: Values, xp: ModuleType) -> Any:
        return value_of(self.expression, lambda kind, name: values[name], xp)
