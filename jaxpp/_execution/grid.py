"""The parameter values at which a study runs: every combination of some axes, or a list."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import is_traced, real_array, unknown_name_error
from .._model import rules
from .._model.model import Model, structure_of, unchecked_copy, values_of
from .._model.options import configure
from .run import LARGEST_PLAIN_DENSITY, SMALLEST_PLAIN_DENSITY, Run, check_step_limits

GridLike = Mapping[str, Any] | Sequence[Mapping[str, Any]]
"""The argument `grid`: a dict of the values on each axis, or a list with a dict for each point."""

MOST_POINTS = 10**7
"""The size of the largest grid. A result is held in memory, with many numbers for each point."""

# Results have dimensions and variables of these names, which no axis can therefore have.
_RESERVED_NAMES = "state species point parameter output invader claim value flag".split()


@dataclass(frozen=True)
class Grid:
    """The points at which a study runs. With no axes, it is the model's own single point.

    Attributes:
        axes: The values of each parameter or starting density that varies.
        listed: If false, the points are all combinations of the axes' values. If true, the axes
            have one length, and point k takes entry k of each.
    """

    axes: dict[str, np.ndarray]
    listed: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the grid's dimensions in a result."""
        return ("point",) if self.listed else tuple(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of those dimensions."""
        lengths = tuple(len(values) for values in self.axes.values())
        return lengths[:1] if self.listed else lengths

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def coords(self) -> dict[str, tuple[str, np.ndarray]]:
        """The axes as coordinates for xarray: each has its dimension and its values."""
        if self.listed:
            return {name: ("point", values) for name, values in self.axes.items()}
        return {name: (name, values) for name, values in self.axes.items()}

    def broadcast_axes(self) -> dict[str, np.ndarray]:
        """Return each axis as an array that broadcasts to the grid's shape."""
        if self.listed:
            return dict(self.axes)
        return dict(zip(self.axes, np.ix_(*self.axes.values()), strict=True))

    def points(self) -> dict[str, np.ndarray]:
        """Return each axis's value at every point, (size,). The last axis varies fastest."""
        return {
            name: np.broadcast_to(values, self.shape).ravel()
            for name, values in self.broadcast_axes().items()
        }

    def describe(self) -> dict[str, Any]:
        """Return the record by which a stored result tells this grid from any other."""
        as_bytes = b"".join(values.astype("<f8").tobytes() for values in self.axes.values())
        return {
            "names": list(self.axes),
            "shape": list(self.shape),
            "listed": self.listed,
            "sha256": hashlib.sha256(as_bytes).hexdigest(),
        }


def _is_list_of_points(grid: object) -> bool:
    return isinstance(grid, list | tuple) and all(isinstance(point, Mapping) for point in grid)


def _columns(grid: Any) -> Mapping[str, Any]:
    """Return the values for each name, whichever of its two forms the argument `grid` has."""
    if isinstance(grid, Mapping) and grid:
        return grid
    if not (_is_list_of_points(grid) and grid and grid[0]):
        raise ValueError(
            "grid must be a dict of axes, such as {'sigma1': [0.1, 0.2]}, or a list of points, "
            f"such as [{{'sigma1': 0.1}}, {{'sigma1': 0.2}}], but got {grid!r}."
        )
    names = grid[0].keys()
    if any(point.keys() != names for point in grid):
        raise ValueError(f"Every point of the grid must name the same {list(names)}.")
    return {name: [point[name] for point in grid] for name in names}


def _checked_axis(name: str, argument: ArrayLike) -> np.ndarray:
    values = real_array(name, argument)
    if is_traced(values):
        raise ValueError("A sweep runs on the host. Under jit or grad, use jax.vmap of simulate.")
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"The grid needs a list of one or more values for {name}, but got {argument!r}."
        )
    return values


def parse_grid(model: Model, grid: object, taken: Sequence[str] = ()) -> Grid:
    """Check a study's argument `grid`.

    Args:
        model: The model whose parameters or starting densities the grid varies.
        grid: What the user gave, which should be a `GridLike`.
        taken: The names of the variables in the study's result. No axis may have one of these
            names, or the name of such a variable's standard error.
    """
    columns = _columns(grid)
    structure = structure_of(model)
    columns = structure.with_canonical_names(columns)

    reserved = {*_RESERVED_NAMES, *taken, *(f"{name}_se" for name in taken)}
    for name in columns:
        if name not in structure.variables:
            raise unknown_name_error("parameter", name, structure.variables)
        if name in reserved:
            raise ValueError(
                f"{name!r} names a part of the result. Rename the parameter to sweep it."
            )

    axes = {name: _checked_axis(name, values) for name, values in columns.items()}
    parsed = Grid(axes, listed=_is_list_of_points(grid))
    if parsed.size > MOST_POINTS:
        raise ValueError(
            f"The grid has {parsed.size:,} points; the limit is {MOST_POINTS:,}. Give fewer values."
        )
    return parsed


def _is_starting_density(model: Model, name: str) -> bool:
    return structure_of(model).variables[name].state is not None


def model_over(model: Model, grid: Grid) -> Model:
    """Return the model with an array over the grid for each parameter that varies.

    This raises a ValueError if the parameters are not allowed at some point.
    """
    varied = {
        name: values
        for name, values in grid.broadcast_axes().items()
        if not _is_starting_density(model, name)
    }
    structure, values = configure(structure_of(model), values_of(model), {}, varied)
    rules.check(structure, values)
    return unchecked_copy(model, values, structure)


def with_parameters_enabled(model: Model, names: Iterable[str]) -> Model:
    """Give the value 0 to each of these parameters that the model could have but has left unset.

    A model without noise, say, has no term for it in its program. Setting `sigma1` to 0 adds the
    term, so that a study can then vary `sigma1`.
    """
    possible = structure_of(model).table
    unset = [name for name in names if name in possible and name not in values_of(model)]
    return model.replace(**dict.fromkeys(unset, 0.0)) if unset else model


def check_points(run: Run, grid: Grid) -> None:
    """Raise a ValueError unless the run's model, start and step are allowed at every point."""
    for name, values in grid.axes.items():
        if not _is_starting_density(run.model, name):
            continue
        # A grid passes each start as a plain float, with no exponent of its own.
        is_in_range = (values > SMALLEST_PLAIN_DENSITY) & (values < LARGEST_PLAIN_DENSITY)
        is_usable = (values == 0) | is_in_range
        if not is_usable.all():
            raise ValueError(
                f"{name} must be 0 or from 1e-30 to 1e30, but got {values[~is_usable][0]:g}."
            )
    check_step_limits(run.replace(model=model_over(run.model, grid)))
