"""How the solver lays out the states of one path, and how it sums them by species.

The solver holds the states as a list of *columns*. In a small model each column is one state, a
scalar. In a large model that would compile slowly, so a single column holds all the states as a
vector. `Columns` hides the difference: the same code loops over the columns in both layouts.

Values for the species are laid out in the same way. Take a prey x and a predator with stages y, z:

    layout       states         totals of the species     `groups`
    scalars      [x, y, z]      [x, y + z]                [(0,), (1, 2)]
    one array    [(x, y, z)]    [(x, y + z)]              [(0,)]
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tracing import wide
from .._tracing.rates import Rates
from .._tracing.wide import MAX_EXPONENT, Wide

# Lower than the exponent of any density, so that it never wins a maximum.
_NO_EXPONENT = -3 * MAX_EXPONENT


class Columns:
    """The layout of one model's states.

    Attributes:
        in_arrays: Whether a single column holds all the states.
        groups: For each column of species, the indices of the columns of states that it sums.
    """

    def __init__(self, rates: Rates) -> None:
        states_by_species = list(rates.members.values())
        self.in_arrays = rates.in_arrays
        self.groups = [(0,)] if self.in_arrays else states_by_species

        species = np.arange(len(states_by_species))
        stage_counts = [len(states) for states in states_by_species]
        self._species_of_state = np.repeat(species, stage_counts)  # (states,)
        self._is_member = self._species_of_state == species[:, None]  # (species, states)
        # If each species is one state, an array of the states is one of the species already.
        self._has_stages_in_array = self.in_arrays and max(stage_counts) > 1

    def of(self, entries: Sequence[ArrayLike], dtype: DTypeLike = float) -> list[Array]:
        """Lay out one entry for each state, or one for each species, as columns."""
        arrays = [jnp.asarray(entry, dtype) for entry in entries]
        return [jnp.stack(arrays)] if self.in_arrays and arrays else arrays

    def stacked(self, columns: Sequence[Array]) -> Array:
        """Join columns into one array, with the states or the species on its last axis."""
        return columns[0] if self.in_arrays else jnp.stack(columns, axis=-1)

    def sum_within_species(self, column: Array) -> Array:
        """Sum a column of shape (..., states) to (..., species). A scalar column stays as it is."""
        if not self._has_stages_in_array:
            return column
        return jnp.where(self._is_member, column[..., None, :], 0).sum(axis=-1)

    def totals(self, columns: Sequence[Array]) -> list[Array]:
        """Sum columns of states to columns of species."""
        group_sums = [reduce(add, (columns[i] for i in group)) for group in self.groups]
        return [self.sum_within_species(group_sum) for group_sum in group_sums]

    def spread(self, by_species: Sequence[Array]) -> list[Array]:
        """Turn columns of species into columns of states, giving each state its species' value."""
        if self._has_stages_in_array:
            (column,) = by_species
            return [column[..., self._species_of_state]]
        pairs = zip(by_species, self.groups, strict=True)
        return [value for value, group in pairs for _ in group]

    def largest_exponents(self, state: Sequence[Wide]) -> list[Array]:
        """Return each species' largest exponent, among densities held as mantissa · 2^exponent.

        States that are 0 do not count, and a species whose states are all 0 gets the exponent 0.
        """
        if not self._has_stages_in_array:
            return [wide.largest_exponent(*(state[i] for i in group)) for group in self.groups]
        (column,) = state
        exponents = jnp.where(column.zero, _NO_EXPONENT, column.exponent)
        largest = jnp.where(self._is_member, exponents[..., None, :], _NO_EXPONENT).max(axis=-1)
        return [jnp.where(largest > _NO_EXPONENT, largest, 0)]

    def sums(self, state: Sequence[Wide]) -> list[Wide]:
        """As `totals`, for densities that are held as mantissa · 2^exponent."""
        if not self._has_stages_in_array:
            return [wide.add(*(state[i] for i in group)) for group in self.groups]
        # Mantissas can be added once all the states of a species have the same exponent.
        (column,) = state
        (species_exponents,) = self.largest_exponents(state)
        (state_exponents,) = self.spread([species_exponents])
        mantissas = self.sum_within_species(column.at(state_exponents))
        return [Wide(mantissas, species_exponents, mantissas == 0)]
