"""Pick from a result the numbers that one plot shows.

A result's dimensions are of two kinds. A grid axis has the values of a parameter, such as sigma1. A
label dimension has names, such as those of the states. The user fixes either kind by keywords, as
in `sigma1=0.3, state="z"`, which arrive here as the dict `where`.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._checks import choice
from .labels import is_of_long_run, literal, symbol

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Where = Mapping[str, str | float]

_LABEL_DIMS = ("state", "species", "invader", "output", "parameter", "claim", "bound")
STANDARD_ERRORS_IN_95_PERCENT = 1.96


class Selection(NamedTuple):
    """A variable with some of its dimensions fixed."""

    array: "DataArray"
    note: str  # where they were fixed, in words, such as "σ₁ = 0.3, z"


def has_variable(result: object, variable: str) -> bool:
    """Tell whether what the user passed is a Dataset with this variable."""
    return variable in getattr(result, "data_vars", ())


def positions(kind: str, wanted: str | Sequence[str] | None, names: Sequence[str]) -> list[int]:
    """Return the positions of the wanted names, or of all for None. `kind` is for the error."""
    if wanted is None:
        wanted = names
    elif isinstance(wanted, str):
        wanted = [wanted]
    return [list(names).index(choice(kind, name, names)) for name in wanted]


def select(result: "Dataset", variable: str, where: Where) -> Selection:
    """Return a variable at the labels in `where`, and at the grid values nearest to its numbers."""
    array = result[choice("variable", variable, map(str, result.data_vars))]
    notes = []
    for dim, wanted in where.items():
        # A sweep calls the species of its invasion rates "invader", but users need not know that.
        if dim == "species" and "invader" in array.dims:
            dim = "invader"
        if choice("dimension", dim, map(str, array.dims)) in _LABEL_DIMS:
            array = array.sel({dim: choice(dim, wanted, array[dim].values.tolist())})
            notes.append(symbol(wanted) if dim == "parameter" else literal(wanted))
        else:
            nearest = int(np.argmin(abs(array[dim].values - wanted)))
            array = array.isel({dim: nearest})
            notes.append(f"{symbol(dim)} = {float(array[dim]):.3g}")
    return Selection(array, ", ".join(notes))


def first_labels(array: "DataArray") -> dict[str, str | float]:
    """Return the `where` that fixes each label dimension of an array at its first name."""
    return {str(dim): str(array[dim].values[0]) for dim in array.dims if dim in _LABEL_DIMS}


def average_variable(result: "Dataset") -> str:
    """Return the variable with the averages. For a long run of an expression, it is "value"."""
    is_of_expression = is_of_long_run(result) and "time_average" not in result
    return "value" if is_of_expression else "time_average"


def half_width(result: "Dataset", variable: str, where: Where) -> "DataArray":
    """Return half the width of a variable's 95% interval, or 0 if it has no error.

    A long run has a total error, with the biases in it. Other results have a standard error.
    """
    if is_of_long_run(result) and f"{variable}_error" in result:
        return select(result, f"{variable}_error", where).array
    if f"{variable}_se" in result:
        return STANDARD_ERRORS_IN_95_PERCENT * select(result, f"{variable}_se", where).array
    return 0 * select(result, variable, where).array


def require_grid_axes(array: "DataArray", count: int) -> list[str]:
    """Return the names of the array's grid axes, of which there have to be so many."""
    dims = [str(dim) for dim in array.dims if dim not in _LABEL_DIMS]
    if len(dims) != count:
        advice = " Fix the others by name, such as gamma1=0.3." if len(dims) > count else ""
        raise ValueError(f"This plot takes {count} grid axes, but the result has {dims}.{advice}")
    return dims


def varying_parameter(array: "DataArray", dim: str) -> str:
    """Return the coordinate to draw along a grid axis.

    That is the axis itself, unless the grid is a list of points that has only one parameter.
    """
    along_dim = [str(name) for name, coord in array.coords.items() if coord.dims == (dim,)]
    return along_dim[0] if len(along_dim) == 1 else dim
