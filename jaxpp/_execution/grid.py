"""The points of a sweep: a product of axes, or a list."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import is_traced, real_array, unknown_name_error
from .._model import rules
from .._model.model import Model, structure_of, unchecked_copy, values_of
from .._model.options import configure
from .run import Run, check_step_limits

MOST_POINTS = 10**7
_DIMENSIONS = "state species point parameter output invader claim value flag".split()


@dataclass(frozen=True)
class Grid:
    """The points at which a study runs. With no axes, it is the model's own single point."""

    axes: dict[str, np.ndarray]
    listed: bool = False  # the axes are the columns of a list of points

    @property
    def dims(self) -> tuple[str, ...]:
        return ("point",) if self.listed else tuple(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.axes.values()))
        return lengths[:1] if self.listed else lengths

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coords(self) -> dict[str, Any]:
        return {name: ("point" if self.listed else name, v) for name, v in self.axes.items()}

    def broadcast_axes(self) -> dict[str, np.ndarray]:
        """Arrays that broadcast to `shape`."""
        arrays = self.axes.values()
        return dict(zip(self.axes, arrays if self.listed else np.ix_(*arrays), strict=True))

    def points(self) -> dict[str, np.ndarray]:
        return {
            name: np.broadcast_to(v, self.shape).ravel()
            for name, v in self.broadcast_axes().items()
        }

    def describe(self) -> dict[str, Any]:
        digest = hashlib.sha256(b"".join(v.astype("<f8").tobytes() for v in self.axes.values()))
        shape = {"shape": list(self.shape), "listed": self.listed}
        return {"names": list(self.axes), **shape, "sha256": digest.hexdigest()}


def _axis(name: str, given: Any) -> np.ndarray:
    values = real_array(name, given)
    if is_traced(values):
        raise ValueError("A sweep runs on the host. Under jit or grad, use jax.vmap of simulate.")
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"The grid needs a list of one or more values for {name}, but got {given!r}."
        )
    return values


def parse_grid(model: Model, given: Any, taken: Sequence[str] = ()) -> Grid:
    """No axis may have a name that is `taken` by a variable of the result, or by its error."""
    listed = isinstance(given, list | tuple) and all(isinstance(p, Mapping) for p in given)
    if not (listed or isinstance(given, Mapping)) or not given or (listed and not given[0]):
        raise ValueError(
            "grid must be a dict of axes, such as {'sigma1': [0.1, 0.2]}, or a list of points, "
            f"such as [{{'sigma1': 0.1}}, {{'sigma1': 0.2}}], but got {given!r}."
        )
    if listed:
        if any(point.keys() != given[0].keys() for point in given):
            raise ValueError(f"Every point of the grid must name the same {list(given[0])}.")
        given = {name: [point[name] for point in given] for name in given[0]}
    known, given = structure_of(model).variables, structure_of(model).with_canonical_names(given)
    for name in given:
        if name not in known:
            raise unknown_name_error("parameter", name, known)
        if name in (*_DIMENSIONS, *taken, *(f"{x}_se" for x in taken)):
            raise ValueError(
                f"{name!r} names a part of the result. Rename the parameter to sweep it."
            )
    grid = Grid({name: _axis(name, values) for name, values in given.items()}, listed)
    if grid.size > MOST_POINTS:
        raise ValueError(
            f"The grid has {grid.size:,} points; the limit is {MOST_POINTS:,}. Thin it."
        )
    return grid


def model_over(model: Model, grid: Grid) -> Model:
    """The model with arrays for parameters, which checks every point."""
    singles = {k: v for k, v in grid.broadcast_axes().items() if not _is_start(model, k)}
    structure, values = configure(structure_of(model), values_of(model), {}, singles)
    rules.check(structure, values)
    return unchecked_copy(model, values, structure)


def _is_start(model: Model, name: str) -> bool:
    return structure_of(model).variables[name].state is not None


def with_parameters_enabled(model: Model, names: Iterable[str]) -> Model:
    """Switch on, at 0, each forcing whose parameter is to vary but has no value yet."""
    unset = [
        name for name in names if name in structure_of(model).table and name not in values_of(model)
    ]
    return model.replace(**dict.fromkeys(unset, 0.0)) if unset else model


def check_points(run: Run, grid: Grid) -> None:
    for name, values in grid.axes.items():
        usable = (values == 0) | ((values > 1e-30) & (values < 1e30))
        if _is_start(run.model, name) and not usable.all():
            raise ValueError(
                f"{name} must be 0 or from 1e-30 to 1e30, but got {values[~usable][0]:g}."
            )
    check_step_limits(run.replace(model=model_over(run.model, grid)))
