"""How the stepper holds the states: a column for each, or one column that is an array of all."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing import wide
from .._tracing.rates import Rates
from .._tracing.wide import MAX_EXPONENT, Wide


class Columns:
    """`groups` holds, for each column of the species, the places of its states' columns."""

    def __init__(self, rates: Rates) -> None:
        members = list(rates.members.values())
        self.in_arrays = rates.in_arrays
        self.groups = [(0,)] if self.in_arrays else members
        self._owners = np.repeat(range(len(members)), list(map(len, members)))
        self._within = self._owners == np.arange(len(members))[:, None]
        self._folds = self.in_arrays and len(members) < len(self._owners)

    def of(self, entries: Sequence[Any], dtype: Any = float) -> list[Array]:
        """From one entry for each state, or for each species."""
        found = [jnp.asarray(x, dtype) for x in entries]
        return [jnp.stack(found)] if self.in_arrays and found else found

    def stacked(self, columns: Sequence[Array]) -> Array:
        """With the states, or the species, on the last axis."""
        return columns[0] if self.in_arrays else jnp.stack(columns, axis=-1)

    def sum_within_species(self, x: Array) -> Array:
        """A sum over a group's columns, completed by one over each species' entries."""
        return jnp.where(self._within, x[..., None, :], 0).sum(axis=-1) if self._folds else x

    def totals(self, columns: Sequence[Array]) -> list[Array]:
        return [
            self.sum_within_species(reduce(add, (columns[i] for i in group)))
            for group in self.groups
        ]

    def spread(self, by_species: Sequence[Any]) -> list[Any]:
        """Each species' value, for each of its states."""
        found = [x for x, group in zip(by_species, self.groups, strict=True) for _ in group]
        return [found[0][..., self._owners]] if self._folds else found

    def largest_exponents(self, state: Sequence[Wide]) -> list[Array]:
        """For each species, the largest exponent among its states that are not 0."""
        if not self._folds:
            return [wide.largest_exponent(*(state[i] for i in group)) for group in self.groups]
        exponents = jnp.where(state[0].zero, -3 * MAX_EXPONENT, state[0].exponent)[..., None, :]
        top = jnp.where(self._within, exponents, -3 * MAX_EXPONENT).max(axis=-1)
        return [jnp.where(top > -3 * MAX_EXPONENT, top, 0)]

    def sums(self, state: Sequence[Wide]) -> list[Wide]:
        """Of each species' states."""
        if not self._folds:
            return [wide.add(*(state[i] for i in group)) for group in self.groups]
        tops = self.largest_exponents(state)
        (total,) = self.totals([state[0].at(self.spread(tops)[0])])
        return [Wide(total, tops[0], total == 0)]
