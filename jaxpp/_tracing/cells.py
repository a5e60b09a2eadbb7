"""Arrays of *cells*: NumPy arrays of objects, each of which is one traced or constant number.

Such an array has a shape, and NumPy can index, transpose and broadcast it. But JAX sees only the
single numbers in it. So an operation on cells is traced as one scalar operation for each entry.

The functions here take either an array of cells or an ordinary JAX or NumPy array.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._checks import is_traced

MAX_UNROLLED = 64
"""The most entries of an array, or iterations of a loop, that are written out one by one.

Each adds operations to the program, and so time to its compilation.
"""


def is_cells(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def pack(entries: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Put single numbers into an array of cells."""
    # `np.array(entries)` would try to convert the traced numbers to floats.
    cells = np.empty(len(entries), object)
    for position, entry in enumerate(entries):
        cells[position] = entry
    return cells.reshape(shape)


def as_cells(value: Any) -> np.ndarray:
    """Split an ordinary array into cells."""
    if is_cells(value):
        return value
    entries = [value[index] for index in np.ndindex(value.shape)] if value.ndim else [value]
    return pack(entries, value.shape)


def as_array(value: Any) -> Any:
    """Join cells into an ordinary array, which is a NumPy array if all of them are constants."""
    if not is_cells(value):
        return value
    if not value.ndim:
        return value.item()
    entries = list(value.flat)
    library = jnp if is_traced(entries) else np
    return library.array(entries).reshape(value.shape)


def map_cells(function: Callable[..., Any], operands: Sequence[Any]) -> np.ndarray:
    """Apply a function of single numbers to each entry of the broadcast operands."""
    arrays = np.broadcast_arrays(*map(as_cells, operands))
    entries = zip(*(cells.flat for cells in arrays), strict=True)
    return pack([function(*numbers) for numbers in entries], arrays[0].shape)


def reduce_cells(
    cells: np.ndarray, axes: Sequence[int], combine: Callable[[Any, Any], Any]
) -> np.ndarray:
    """Combine the cells along some axes, from the first to the last."""
    shape = tuple(length for axis, length in enumerate(cells.shape) if axis not in axes)
    reduced_axes_last = np.moveaxis(cells, list(axes), range(-len(axes), 0))
    rows = reduced_axes_last.reshape(math.prod(shape), -1)
    return pack([reduce(combine, row) for row in rows], shape)
