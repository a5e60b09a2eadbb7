"""Trace a general term's function, and find how each of its entries behaves as its state nears 0.

A column has an entry for each state, and then one for each signed line. It is traced as `Rates` of
its own, with the states' entries as inflows, so that they keep their range however rare a species
is. The signed lines are further species there, whose growth rates are their entries.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing import calling, host
from .._tracing.calling import Params, Past, RateFunction
from .._tracing.fingerprint import Fingerprint
from .._tracing.interpreter import is_zero
from .._tracing.rates import Rates
from .barriers import Barrier, barriers_of


class NearZero(enum.Enum):
    """How an entry behaves as its own state nears 0."""

    ABSENT = enum.auto()
    LINEAR = enum.auto()
    """It vanishes at least in proportion, so that noise never takes the state to 0."""
    ROOT = enum.auto()
    """It vanishes more slowly, as a root does. Noise can take the state to 0, but not past."""
    OPEN = enum.auto()
    """It does not vanish, and so can take the state below 0."""


class Column(NamedTuple):
    rates: Rates
    near_zero: tuple[NearZero, ...]  # for each state
    labels: tuple[str, ...]  # for each state, the term in words

    @property
    def moved_states(self) -> list[int]:
        """Those of the states that it moves."""
        return [i for i, edge in enumerate(self.near_zero) if edge is not NearZero.ABSENT]

    @property
    def barriers(self) -> tuple[Barrier, ...]:
        """The levels other than 0 at which it ends, if it is the column of a Brownian motion."""
        first_inflow = len(self.rates.states)
        return barriers_of(self.rates, tuple((i, first_inflow + i) for i in self.moved_states))

    def moves_auxiliary(self, j: int) -> bool:
        """Whether its entry for the j-th signed variable is other than 0."""
        return not is_zero(
            self.rates.function.float64_program.jaxpr.outvars[len(self.near_zero) + j]
        )


@dataclass(frozen=True)
class _Entries:
    """The states' or the lines' entries of one of a function's columns, with 0 for the others."""

    function: RateFunction
    what: str
    names: tuple[str, ...]  # of the states and the lines
    states: int
    place: int
    of_lines: bool
    widths: list[int] = field(default_factory=list)  # it notes how many columns there are

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Any]:
        n = self.states
        own = Past({name: x[:n] for name, x in vars(past).items()})
        with calling.explaining_errors(self.what):
            result = calling.call_rate_function(self.function, u[:n], p, t, own)
        try:
            matrix = jnp.atleast_1d(jnp.asarray(result, float))
        except (TypeError, ValueError):
            matrix = jnp.zeros(0)
        if result is None or matrix.ndim > 2 or len(matrix) != len(self.names) or not matrix.size:
            raise ValueError(
                f"{self.what} must return {len(self.names)} entries or rows of one length, one for "
                f"each of {', '.join(self.names)}, but returned the shape {matrix.shape}."
            )
        matrix = matrix.reshape(len(matrix), -1)
        self.widths.append(matrix.shape[1])
        return [
            x if (i >= n) == self.of_lines else 0.0 for i, x in enumerate(matrix[:, self.place])
        ]


def traced(
    function: RateFunction,
    what: str,
    like: Rates,
    lines: Sequence[str] = (),
    further: Sequence[str] = (),
) -> list[Rates]:
    """Each column of a function that returns a vector or a matrix, in a model with those rates.

    `further` names what `p` holds for this function besides the model's parameters, as marks.
    """
    calling.check_signature(what, function)
    source, names, widths = like.source, (*like.states, *lines), list[int]()
    source = source._replace(
        species=(*source.species, *((f"_{name}", (name,)) for name in lines)),
        shapes={**source.shapes, **dict.fromkeys(further, ())},
        poles=(),
        averaged=(),
    )

    def one(place: int) -> Rates:
        growth, inflow = (
            _Entries(function, what, names, len(like.states), place, x, widths)
            for x in (True, False)
        )
        functions = {**source.functions, "growth": growth if lines else None, "inflow": inflow}
        return Rates(source._replace(functions=functions | {"noise": None})).as_scalars

    first = one(0)
    return [first, *map(one, range(1, widths[0]))]


def sampled(rates: Rates, u: np.ndarray) -> np.ndarray:
    """A column's entries, (entries, rows), at the densities u and at ordinary random parameters.

    Rows that are 16 apart share their parameters, their time and their past.
    """
    count, n = u.shape[1], len(rates.states)
    rows = np.random.default_rng(0).uniform(
        0.3, 0.9, (len(rates.delayed.float64_program.in_avals), 16)
    )
    rows = np.tile(rows, count // 16)
    rows[n] *= np.tile(np.geomspace(1, 1000, 16), count // 16)
    rows[: len(u)] = u
    with np.errstate(all="ignore"):
        growth, inflow, _ = np.reshape(host.run(rates.delayed.float64_program, rows), (3, n, count))
    return growth + inflow


def edges_of(rates: Rates, states: int) -> tuple[NearZero, ...]:
    """From the power with which each entry falls with its own state."""
    if not rates.is_concrete:
        return tuple(NearZero.OPEN if fed else NearZero.ABSENT for fed in rates.has_inflow[:states])
    found, usual = [], np.random.default_rng(1).uniform(0.05, 0.25, (states, 16))
    for i in range(states):
        u = np.tile(usual, 2)
        u[i] = np.repeat([1e-40, 1e-80], 16)
        near, nearer = abs(sampled(rates, u)[i]).reshape(2, 16)
        with np.errstate(all="ignore"):
            power = np.fmin.reduce(np.r_[np.log10(near / nearer) / 40, 1])
        kind = (
            NearZero.LINEAR if power > 0.999 else NearZero.ROOT if power > 0.001 else NearZero.OPEN
        )
        found.append(kind if rates.has_inflow[i] else NearZero.ABSENT)
    return tuple(found)


def fingerprint(columns: Sequence[Rates]) -> Fingerprint:
    """That by which a stored record knows these functions."""
    names = [[*x.states, "", *(f".{name}" for name in x.names), *x.past] for x in columns]
    return Fingerprint([(x.delayed, y) for x, y in zip(columns, names, strict=True)], list)
