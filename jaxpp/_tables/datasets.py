"""Lay out the Dataset of any study as a table.

The layout relies on how all studies name their variables: an estimate `x` has its standard error in
`x_se`, its total error in `x_error`, and perhaps an `outcome` that says why it has no number. Only
a few headings and remarks are particular to one study.

Each dimension of an estimate has one of three roles:

- the *subject* says whose estimate it is, such as the state x or the species "prey";
- a *qualifier* completes the name of the quantity, as the parameter does in "slope in σ₁";
- all the others make up a *point*, such as a place in a grid of parameters, or a time.
"""

import json
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._checks import choice
from . import cells
from .cells import EMPTY, Cell
from .facts import Facts, companions
from .layout import Column, Table
from .pivots import Entry, a_row_for_each_point, a_row_for_each_quantity, a_row_for_each_subject

if TYPE_CHECKING:
    from xarray import Dataset

SUBJECT_DIMS = ("state", "species", "invader", "output")
# Each qualifier, with the word that joins it to the name of the quantity. "other" is the second
# state of a covariance, and "bound" says which of the lower and upper persistence bounds is meant.
_QUALIFIER_DIMS = {"bound": "of the", "parameter": "in", "other": "with", "quantile": "at"}

_MOST_CELLS = 20_000  # No page holds more, and a notebook would hang while it drew them.

# These are shown by default although they have no errors: exact values, and verdicts.
_SHOWN_WITHOUT_ERRORS = ("value", "gradient", "mean", "covariance", "fate")
# These coordinates say how a number was found, and not what it is a number of. "low" and "high"
# are the ends of the range over which a global sensitivity analysis varied each parameter.
_HIDDEN_COORDINATES = ("method", "low", "high")

_QUANTITIES = {
    "extinct_fraction": "fraction extinct",
    "probability": "risk of extinction",
    "mean_time": "mean time to extinction",
    "median_time": "median time to extinction",
    "quantile_time": "quantile of the time to extinction",
    "lower_bound": "lower bound on that mean",
    "first_order": "first-order index",
    "total_order": "total index",
    "outside": "fraction outside the bins",
    "fate": "verdict",
}


def table_of_dataset(result: "Dataset", names: Sequence[str] | None) -> Table:
    """Tabulate the variables with these names, or by default all the estimates."""
    if names is None:
        names = _default_variables(result)
    names = [choice("variable", name, map(str, result.data_vars)) for name in names]
    point_dims = list(dict.fromkeys(dim for name in names for dim in _point_dims(result, name)))
    _refuse_too_many_cells(result, names)

    entries = [entry for name in names for entry in _entries(result, name, point_dims)]
    has_qualifiers = any(dim in _QUALIFIER_DIMS for name in names for dim in result[name].dims)
    point_columns = _point_columns(result, point_dims)
    if has_qualifiers:
        columns = a_row_for_each_quantity(entries, point_columns)
    elif point_dims:
        columns = a_row_for_each_point(entries, point_columns)
    else:
        columns = a_row_for_each_subject(entries, point_columns, _subject_heading(result, names))
    return Table(columns, _remarks(result))


# What to show


def _has_errors(result: "Dataset", name: str) -> bool:
    return f"{name}_se" in result or f"{name}_error" in result


def _default_variables(result: "Dataset") -> list[str]:
    """List the estimates that can share their rows with the first of them."""
    names = [
        name
        for name in map(str, result.data_vars)
        if _has_errors(result, name) or name in _SHOWN_WITHOUT_ERRORS
    ]
    if not names:
        raise ValueError(
            "This Dataset has no estimate with an error. Name the variables to show, as in "
            f"table(result, {list(map(str, result.data_vars))[:2]})."
        )
    point_dims = set(_point_dims(result, names[0]))
    names = [name for name in names if set(_point_dims(result, name)) == point_dims]
    return sorted(names, key=lambda name: name != "value")  # A value comes before its slopes.


def _refuse_too_many_cells(result: "Dataset", names: Sequence[str]) -> None:
    """Refuse a table that would be too large to show, or empty."""
    if not names:
        raise ValueError("variables is empty. Name at least one, or leave it out.")
    count = sum(result[name].size for name in names)
    if count > _MOST_CELLS:
        raise ValueError(
            f"The table would hold {count:,} numbers, and the limit is {_MOST_CELLS:,}. Pick some "
            "points first, with result.sel(...) or result.thin(10). For all the numbers, use "
            "result.to_dataframe()."
        )


def _subject_dim(result: "Dataset", name: str) -> str | None:
    """Return the dimension of a variable that says whose it is, if it has one."""
    for dim in map(str, result[name].dims):
        # In a histogram each state has bins of its own, and so needs rows of its own.
        has_own_points = any(
            dim in coordinate.dims and coordinate.ndim > 1 for coordinate in result.coords.values()
        )
        if dim in SUBJECT_DIMS and not has_own_points:
            return dim
    return None


def _point_dims(result: "Dataset", name: str) -> list[str]:
    subject_dim = _subject_dim(result, name)
    dims = map(str, result[name].dims)
    return [dim for dim in dims if dim != subject_dim and dim not in _QUALIFIER_DIMS]


def _meaning_of_extinction(result: "Dataset") -> str:
    """Say which levels a risk refers to, and whether they are watched only at a census."""
    # A level may apply to one stage, and not to the total of its species.
    names = result["watched" if "watched" in result.variables else "species"].values
    levels = zip(names, result["level"].values, strict=True)
    in_words = ", ".join(f"{level:g} for {name}" for name, level in levels)

    settings = json.loads(result.attrs.get("settings", "{}"))
    census = settings.get("options", {}).get("census")
    if census:
        times = f"t = {census:g}, {2 * census:g} and so on"
        return f"Extinction is a count under {in_words}. Counts are made at {times}."
    return f"Extinction is a fall under {in_words}."


def _remarks(result: "Dataset") -> list[str]:
    """Return the sentences that a reader needs, to know what the numbers are of."""
    remarks = []
    if "level" in result.variables and result["level"].dims == ("species",):
        remarks.append(_meaning_of_extinction(result))
    failed = int(result["failed_paths"].sum()) if "failed_paths" in result else 0
    if failed:
        remarks.append(f"The averages leave out the paths that failed, {failed:,} in all.")
    return remarks


# Headings and labels


def _label(dim: str, value: str | float) -> Cell:
    """Show one value of a coordinate."""
    if not isinstance(value, str):
        return cells.plain(value)
    if dim in ("state", "other", "parameter"):
        return cells.symbol(value)
    if dim == "bound":
        return cells.words(f"{value.replace('_', ' ')} bound")
    return cells.words(value)


def _quantity(result: "Dataset", name: str) -> Cell:
    """Say in words what a variable holds."""
    if name.endswith("value") and "bracket" in result.attrs:  # a threshold over a grid
        return cells.phrase("critical", cells.symbol(str(result.attrs["parameter"])))

    is_long_run = result.attrs.get("window") == "long run"
    # The variable "value" holds whatever the user asked for, which the attribute "of" names.
    if name == "value" and "of" in result.attrs:
        name = str(result.attrs["of"])
        if is_long_run and name != "time_average":
            return cells.words(f"long-run average of {name}")
    if name == "time_average" and is_long_run:
        return cells.words("long-run average")
    return cells.words(_QUANTITIES.get(name, name.replace("gradient", "slope").replace("_", " ")))


def _subject_heading(result: "Dataset", names: Sequence[str]) -> str:
    dims = dict.fromkeys(_subject_dim(result, name) for name in names)
    return " or ".join(dim for dim in dims if dim)


def _point_columns(result: "Dataset", point_dims: Sequence[str]) -> list[Column]:
    """Return a column for each coordinate that tells the points apart, with a cell for each point.

    A coordinate that `sel` has fixed at one value gets a column too, so that it is not forgotten.
    """
    sizes = {dim: result.sizes[dim] for dim in point_dims}
    names = [
        str(name)
        for name, coordinate in result.coords.items()
        if set(coordinate.dims) <= set(point_dims) and name not in _HIDDEN_COORDINATES
    ]
    # A dimension with no coordinate at all is labelled by its positions.
    labelled_dims = {dim for name in names for dim in result[name].dims}
    names += [dim for dim in point_dims if dim not in labelled_dims]

    def position(name: str) -> int:
        """The slowest dimension comes first, so that the rows read as sorted."""
        return max((point_dims.index(dim) for dim in result[name].dims), default=-1)

    columns = []
    for name in sorted(names, key=position):
        values = result[name].variable.set_dims(sizes).transpose(*sizes).values.ravel().tolist()
        columns.append(Column(name, cells.symbol(name), [_label(name, value) for value in values]))
    return columns


# The cells


def _entries(result: "Dataset", name: str, point_dims: Sequence[str]) -> Iterator[Entry]:
    """Yield each number of one variable."""
    subject_dim = _subject_dim(result, name)
    qualifier_dims = [dim for dim in _QUALIFIER_DIMS if dim in result[name].dims]
    dims = [*point_dims, *qualifier_dims, *filter(None, [subject_dim])]
    sizes = {dim: result.sizes[dim] for dim in dims}

    # Each fact is spread over the same dimensions, so that one index finds all of them.
    # The facts are the value, its errors, its outcome and so on. Each comes from the first of its
    # possible variables that the result has.
    arrays = {}
    for fact, variables in companions(name).items():
        for variable in variables:
            if variable in result and set(result[variable].dims) <= set(dims):
                arrays[fact] = result[variable].variable.set_dims(sizes).transpose(*dims).values
                break

    labels = {
        dim: [_label(dim, value) for value in result[dim].values.tolist()]
        for dim in dims[len(point_dims) :]
    }
    quantity = _quantity(result, name)
    has_errors = _has_errors(result, name)
    numbers_at_a_point = math.prod(map(len, labels.values()))
    for count, index in enumerate(np.ndindex(*sizes.values())):
        place = dict(zip(dims, index, strict=True))
        qualified = quantity
        for dim in qualifier_dims:
            qualified = cells.phrase(qualified, _QUALIFIER_DIMS[dim], labels[dim][place[dim]])
        facts = {fact: array.item(index) for fact, array in arrays.items()}
        yield Entry(
            point=count // numbers_at_a_point,
            quantity=qualified,
            subject=labels[subject_dim][place[subject_dim]] if subject_dim else EMPTY,
            name=name,
            cell=Facts(**facts).cell() if has_errors else cells.plain(facts["value"]),
        )
