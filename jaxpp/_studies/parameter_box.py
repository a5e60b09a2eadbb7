"""A box of parameter values, and evenly spread points in it.

`maximize` and `global_sensitivity` work in the unit cube, so that the parameters' units play no
part. A *position* is a point of that cube: 0 stands for a parameter's lowest value, and 1 for its
highest.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._checks import real_array
from .._execution.grid import Grid, model_over, parse_grid, with_parameters_enabled
from .._model.model import Model, structure_of


class Box(NamedTuple):
    """The range of each of some parameters, in the parameter's own units."""

    names: list[str]
    low: np.ndarray  # (parameters,)
    high: np.ndarray  # (parameters,)

    @staticmethod
    def of(model: Model, ranges: object, argument: str) -> "Box":
        """Check a user's dict of (low, high) by parameter. Errors call it `argument`."""
        requirement = f"{argument} must map parameters to (low, high), such as {{'h': (0, 1)}}"
        if not isinstance(ranges, Mapping) or not ranges:
            raise ValueError(f"{requirement}, but got {ranges!r}.")

        ranges = structure_of(model).with_canonical_names(ranges)
        ends_by_name = {name: real_array(name, ends) for name, ends in ranges.items()}
        for name, ends in ends_by_name.items():
            if np.shape(ends) != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ValueError(
                    f"{requirement}, finite and with low < high; but {name} has {ends}."
                )

        # Building the model at the corners raises an error if a value there is not allowed.
        varied_model = with_parameters_enabled(model, ends_by_name)
        model_over(varied_model, parse_grid(model, ends_by_name))

        low, high = np.array(list(ends_by_name.values())).T
        return Box(list(ends_by_name), low, high)

    @property
    def widths(self) -> np.ndarray:
        """The length of each range, (parameters,)."""
        return self.high - self.low

    def values_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the parameters at positions in the unit cube. Both are (..., parameters)."""
        # Rounding could otherwise take a value just past an end, where it may not be allowed.
        return np.clip(self.low + positions * self.widths, self.low, self.high)

    def points_at(self, positions: np.ndarray) -> list[dict[str, float]]:
        """Return the parameters at positions, (points, parameters), in the form of `grid=`."""
        rows = self.values_at(positions).tolist()
        return [dict(zip(self.names, row, strict=True)) for row in rows]

    def grid_at(self, positions: np.ndarray) -> Grid:
        """Return the parameters at positions, (..., parameters), as one flat list of points."""
        columns = self.values_at(positions).reshape(-1, len(self.names)).T
        # A listed grid pairs the values off point by point, and does not form all combinations.
        return Grid(dict(zip(self.names, columns, strict=True)), listed=True)


def sobol_points(dimensions: int, count: int, seed: int) -> np.ndarray:
    """Return points of a scrambled Sobol' sequence in the unit cube, (points, dimensions).

    The count is rounded up to a power of 2, since only then are the points evenly spread.
    """
    from scipy.stats import qmc

    log2_of_count = (count - 1).bit_length()
    return qmc.Sobol(dimensions, seed=seed).random_base2(log2_of_count)
