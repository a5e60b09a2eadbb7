"""Arrange the numbers of a Dataset in rows and columns, in one of three ways.

Each number belongs to a *point*, such as a place in a grid of parameters; to a *quantity*, such as
"long-run average" or "slope in σ₁"; and to a *subject*, such as a state or a species.

Every function takes all the numbers as `entries`, and `point_columns`, which label the points and
have one cell for each. It returns all the columns of the table.
"""

from collections.abc import Sequence
from typing import NamedTuple

from . import cells
from .cells import EMPTY, Cell
from .layout import Column


class Entry(NamedTuple):
    """One number of the result, with its place."""

    point: int  # counted through all the points, with the last dimension running fastest
    quantity: Cell
    subject: Cell  # EMPTY if the quantity has none
    name: str  # of the variable
    cell: Cell


def _distinct(labels: Sequence[Cell]) -> list[Cell]:
    """Drop the repeats, and keep the order."""
    return list({label.data.get(""): label for label in labels}.values())


def _repeated(point_columns: Sequence[Column], points: Sequence[int]) -> list[Column]:
    """Give the columns of the points a cell for each row, where row i is at `points[i]`."""
    return [
        column._replace(cells=[column.cells[point] for point in points]) for column in point_columns
    ]


def a_row_for_each_point(entries: Sequence[Entry], point_columns: list[Column]) -> list[Column]:
    """The layout of a sweep: the columns are each quantity of each subject."""
    by_column: dict[tuple[str, object], list[Entry]] = {}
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


def a_row_for_each_subject(
    entries: Sequence[Entry], point_columns: list[Column], heading: str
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


def a_row_for_each_quantity(entries: Sequence[Entry], point_columns: list[Column]) -> list[Column]:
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
