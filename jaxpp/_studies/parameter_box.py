"""Check a box of parameters, and lay quasi-random points in it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import real_array
from .._execution.grid import model_over, parse_grid, with_parameters_enabled
from .._model.model import Model, structure_of


class Box(NamedTuple):
    names: list[str]
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(model: Model, given: Any, argument: str) -> "Box":
        wanted = f"{argument} must map parameters to (low, high), such as {{'h': (0, 1)}}"
        if not isinstance(given, Mapping) or not given:
            raise ValueError(f"{wanted}, but got {given!r}.")
        pairs = {
            name: real_array(name, x)
            for name, x in structure_of(model).with_canonical_names(given).items()
        }
        for name, x in pairs.items():
            if np.shape(x) != (2,) or not -np.inf < x[0] < x[1] < np.inf:
                raise ValueError(f"{wanted}, finite and with low < high; but {name} has {x}.")
        model_over(
            with_parameters_enabled(model, pairs), parse_grid(model, pairs)
        )  # each end is allowed
        return Box(list(pairs), *np.array(list(pairs.values())).T)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The parameters at these places of the unit cube, (..., parameters)."""
        return np.clip(self.low + shares * (self.high - self.low), self.low, self.high)

    def listed(self, shares: np.ndarray) -> list[dict[str, float]]:
        """The same as the points of a grid."""
        return [dict(zip(self.names, row, strict=True)) for row in self.at(shares).tolist()]


def sobol_points(dimensions: int, count: int, seed: int) -> np.ndarray:
    """At least so many points of a scrambled Sobol' sequence in the unit cube: a power of 2."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=seed).random_base2((count - 1).bit_length())
