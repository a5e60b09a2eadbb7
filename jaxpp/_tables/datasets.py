"""Lay out the Dataset of any study as a table.

No study is known here by name. We rely on how all of them name their variables: an estimate `x` has
its standard error in `x_se`, its total error in `x_error`, and perhaps an `outcome` that says why
it has no number.

Each dimension of an estimate has one of three roles:

- the *subject* says whose estimate it is, such as the state x or the species "prey";
- a *qualifier* completes the name of the quantity, as the parameter does in "slope in σ₁";
- all the others make up a *point*, such as a place in a grid of parameters, or a time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._checks import choice
from .._persistence.fates import CYCLES_TO_EXTINCTION, UNBOUNDED
from . import cells
from .cells import EMPTY, Cell
from .layout import Column, Table

if TYPE_CHECKING:
    from xarray import Dataset

SUBJECT_DIMS = ("state", "species", "invader", "output")
# Each qualifier, with the word that joins it to the name of the quantity.
_QUALIFIER_DIMS = {"bound": "of the", "parameter": "in", "other": "with", "quantile": "at"}

_MOST_CELLS = 20_000  # No page holds more, and a notebook would hang while it drew them.

# These are shown by default although they have no errors: exact values, and verdicts.
_SHOWN_WITHOUT_ERRORS = ("value", "gradient", "mean", "covariance", "fate")
# These coordinates say how a number was found, and not what it is a number of.
_HIDDEN_COORDINATES = ("method", "low", "high")
# These may rest on invasion rates, and so on the residents having reached their long-run state.
_FROM_INVASIONS = ("invasion_rate", "value", "gradient")
_USUAL_OUTCOMES = ("settled", "estimated", "found", "ok", "")  # They need no remark.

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


class _Entry(NamedTuple):
    """One number of the result, with its place."""

    point: int  # counted through all the points, with the last dimension running fastest
    quantity: Cell
    subject: Cell  # EMPTY if the quantity has none
    name: str  # of the variable
    cell: Cell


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
        columns = _a_row_for_each_quantity(entries, point_columns)
    elif point_dims:
        columns = _a_row_for_each_point(entries, point_columns)
    else:
        columns = _a_row_for_each_subject(entries, point_columns, _subject_heading(result, names))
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


def _remarks(result: "Dataset") -> list[str]:
    """Return the sentences that a reader needs, to know what the numbers are of."""
    remarks = []
    if "level" in result.variables and result["level"].dims == ("species",):
        levels = zip(result["species"].values, result["level"].values, strict=True)
        in_words = ", ".join(f"{level:g} for {species}" for species, level in levels)
        remarks.append(f"Extinction is a fall under {in_words}.")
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


def outcome_in_words(outcome: str) -> str:
    """Word the outcome of a long run for the row of one state.

    If any species grows without bound, or cycles towards extinction, then no state has an average,
    and every state gets that outcome. It must not read as the fate of this very state.
    """
    if outcome in (UNBOUNDED, CYCLES_TO_EXTINCTION):
        return f"some species {outcome}"
    return outcome


def _companions(name: str) -> dict[str, list[str]]:
    """For each fact about the estimate `name`, list the variables that may hold it."""
    first_word = name.split("_")[0]  # median_time and median_gradient share median_outcome
    is_slope = name.endswith(("gradient", "elasticity", "finite_difference"))
    return {
        "value": [name],
        "se": [f"{name}_se"],
        "error": [f"{name}_error"],
        "lower": [f"{name}_lower", f"{name}_lower_bound"],
        "upper": [f"{name}_upper", "upper_bound"] if name == "probability" else [f"{name}_upper"],
        "outcome": [f"{first_word}_outcome", "outcome"],
        "flag": ["flag"] if is_slope else [],
        "settled": ["residents_settled"] if name in _FROM_INVASIONS else ["settled"],
    }


class _Facts(NamedTuple):
    """All that a result says about one number."""

    value: float
    se: float = math.nan
    error: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    outcome: str = ""
    flag: str = ""
    settled: bool = True

    def remark(self) -> str:
        """Say why there is no number, or why the number needs care. It is empty if all is well."""
        for outcome in (self.outcome, self.flag):
            if outcome not in _USUAL_OUTCOMES:
                return outcome_in_words(outcome)
        return "" if self.settled else "not settled"

    def cell(self) -> Cell:
        cell = cells.estimate(self.value, se=self.se, error=self.error)
        remark = self.remark()
        data = {**cell.data, "_outcome": remark or None}

        # If no path met an event, or every path did, a limit on its chance says more than a ±.
        is_open = math.isnan(self.value) or self.value in (0, 1)
        lower = self.lower if self.lower > 0 else math.nan
        upper = self.upper if self.upper < 1 else math.nan  # Only probabilities have this limit.
        if is_open and not (math.isnan(lower) and math.isnan(upper)):
            cell = cells.limits(lower, upper)
            data |= cell.data
            remark = "" if remark == "bounded" else remark
        elif remark and math.isnan(self.value):
            return replace(cells.words(remark), data=data)
        elif remark and self.value == 0 and self.error == 0:
            cell = cells.number(0)  # as for a species that dies out

        cell = replace(cell, data=data)
        return cell.followed_by(remark) if remark else cell


def _entries(result: "Dataset", name: str, point_dims: Sequence[str]) -> Iterator[_Entry]:
    """Yield each number of one variable."""
    subject_dim = _subject_dim(result, name)
    qualifier_dims = [dim for dim in _QUALIFIER_DIMS if dim in result[name].dims]
    dims = [*point_dims, *qualifier_dims, *filter(None, [subject_dim])]
    sizes = {dim: result.sizes[dim] for dim in dims}

    # Each fact is spread over the same dimensions, so that one index finds all of them.
    arrays = {}
    for fact, variables in _companions(name).items():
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
        yield _Entry(
            point=count // numbers_at_a_point,
            quantity=qualified,
            subject=labels[subject_dim][place[subject_dim]] if subject_dim else EMPTY,
            name=name,
            cell=_Facts(**facts).cell() if has_errors else cells.plain(facts["value"]),
        )


# The three layouts


def _distinct(labels: Sequence[Cell]) -> list[Cell]:
    """Drop the repeats, and keep the order."""
    return list({label.data.get(""): label for label in labels}.values())


def _repeated(point_columns: Sequence[Column], points: Sequence[int]) -> list[Column]:
    """Give the columns of the points a cell for each row, where row i is at `points[i]`."""
    return [
        column._replace(cells=[column.cells[point] for point in points]) for column in point_columns
    ]


def _a_row_for_each_point(entries: Sequence[_Entry], point_columns: list[Column]) -> list[Column]:
    """The layout of a sweep: the columns are each quantity of each subject."""
    by_column: dict[tuple[str, object], list[_Entry]] = {}
    for entry in entries:
        by_column.setdefault((entry.name, entry.subject.data.get("")), []).append(entry)

    columns = list(point_columns)
    for (name, subject), column_entries in by_column.items():
        first = column_entries[0]
        column_cells = [entry.cell for entry in column_entries]
        if subject is None:
            columns.append(Column(name, first.quantity, column_cells))
        else:
            columns.append(Column(f"{name}_{subject}", first.subject, column_cells, first.quantity))
    return columns


def _a_row_for_each_subject(
    entries: Sequence[_Entry], point_columns: list[Column], heading: str
) -> list[Column]:
    """The layout of a study at one point: the columns are the quantities."""
    subjects = _distinct([entry.subject for entry in entries])
    columns = _repeated(point_columns, [0] * len(subjects))
    if heading:
        columns.append(Column(heading, cells.words(heading), subjects))

    quantities = {entry.name: entry.quantity for entry in entries}
    by_place = {(entry.name, entry.subject.data.get("")): entry.cell for entry in entries}
    for name, quantity in quantities.items():
        column_cells = [by_place.get((name, subject.data.get("")), EMPTY) for subject in subjects]
        columns.append(Column(name, quantity, column_cells))
    return columns


def _a_row_for_each_quantity(
    entries: Sequence[_Entry], point_columns: list[Column]
) -> list[Column]:
    """The layout of slopes: a row for each point and quantity, and a column for each subject."""
    by_point = sorted(entries, key=lambda entry: entry.point)
    rows = {(entry.point, entry.quantity.text): entry for entry in by_point}
    columns = _repeated(point_columns, [entry.point for entry in rows.values()])
    quantities = [entry.quantity for entry in rows.values()]
    columns.append(Column("quantity", cells.words("quantity"), quantities))

    for subject in _distinct([entry.subject for entry in entries]):
        by_row = {
            (entry.point, entry.quantity.text): entry.cell
            for entry in entries
            if entry.subject == subject
        }
        heading = subject if subject.text else cells.words("value")
        column_cells = [by_row.get(row, EMPTY) for row in rows]
        columns.append(Column(str(heading.data[""]), heading, column_cells))
    return columns
