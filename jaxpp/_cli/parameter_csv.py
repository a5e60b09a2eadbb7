"""Read a table of parameters as people save it from a spreadsheet, from R or from an editor.

The table has a column of names and a column of values, or a row of each. It may have a header, a
title, notes, and further columns such as units. The cells may be parted by commas, semicolons, tabs
or equals signs, and a number may have a decimal comma. What could be read in two ways is refused.
"""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .._io.text_files import read_text
from .._io.typed_toml import PLAIN_SIGNS
from .._spelling import stem_and_subscript

# The first of these that gives the most rows of a name and a number is taken.
_DELIMITERS = (";", "\t", ",", "=", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?( ?%)?")
# A Chinese or Japanese keyboard types these wide forms of the digits, letters and signs of ASCII.
_FULL_WIDTH = dict(zip(range(ord("！"), ord("～") + 1), range(ord("!"), ord("~") + 1), strict=True))
# In 1,234 and 1.234 the mark could be a decimal one, or could part the thousands.
_MAY_HAVE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# One word, which may be LaTeX or have a subscript; or LaTeX with spaces, such as $\bar r$.
_NAME = re.compile(r"(?:[^\W\d]|[$\\?])[^\s;=]*|[$\\][^;=]+")

# The headings by which we know a column, where its contents leave a choice.
_HEADINGS_OF_VALUES = {"value", "values", "estimate", "wert", "valeur", "valor", "valore"}
_HEADINGS_OF_NAMES = {"symbol", "symbols", "symbole", "notation"}

_DECIMAL_COMMA_ADVICE = (
    "If a number has a decimal comma, put it in quotes, or part the columns with semicolons."
)


class Assignment(NamedTuple):
    """A parameter's name as it was typed, with its value and the number of its line."""

    name: str
    value: float
    line: int


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return one cell, which is empty if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


class _MistakeError(ValueError):
    """A mistake on one line of the table."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(f"line {line}: {message}")


def read_parameter_csv(path: Path) -> list[Assignment]:
    """Return the rows of the table, or raise a ValueError that names the faulty line."""
    text, is_unicode = read_text(path, "file of parameters")
    tables = {delimiter: _rows(text, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(tables, key=lambda mark: sum(map(_is_assignment, tables[mark])))
    rows = tables[delimiter]
    if not any(map(_is_assignment, rows)):
        raise ValueError(
            f"{path} has no row with a name and a number, such as r,0.6 or r;0,6. A table that "
            "runs across must have one row of names, above one row of numbers."
        )

    try:
        entries = _names_and_numbers(rows)
        for line, name, _ in entries:
            _check_name(line, name, is_unicode)
        decimal_marks = _decimal_marks([number for _, _, number in entries], delimiter)
        return [
            Assignment(name, _value(line, number, decimal_marks), line)
            for line, name, number in entries
        ]
    except _MistakeError as mistake:
        raise ValueError(f"{path}, {mistake}") from None


# Rows


def _rows(text: str, delimiter: str) -> list[_Row]:
    """Cut the text into cells. Empty rows and comments are left out."""
    text = re.sub(r"[^\S\t\n]", " ", text)  # such as a no-break space
    text = text.translate(PLAIN_SIGNS).translate(_FULL_WIDTH)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            # Excel marks a cell as text with a leading apostrophe.
            cells = [cell.partition(" #")[0].strip().removeprefix("'") for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("#"):
                rows.append(_Row(reader.line_num, cells))
    except csv.Error:  # With this delimiter, a quotation runs on without an end.
        return []
    return _turned_if_across(rows)


def _turned_if_across(rows: list[_Row]) -> list[_Row]:
    """If the table is one row of names above one row of numbers, give each pair a row."""
    with_numbers = [k for k, row in enumerate(rows) if any(map(_is_number, row.cells))]
    if len(with_numbers) != 1 or with_numbers == [0]:
        return rows
    (position,) = with_numbers
    names = rows[position - 1].cells
    line, numbers = rows[position]
    if len(names) != len(numbers) or not any(map(_is_symbol, names)):
        return rows
    # R and pandas number their rows, in a first column that has no heading.
    return [_Row(line, [name, number]) for name, number in zip(names, numbers, strict=True) if name]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_name(cell: str) -> bool:
    return _NAME.fullmatch(cell) is not None


def _is_symbol(cell: str) -> bool:
    """Whether a name is surely a parameter's, such as r or sigma1, and not a word of prose."""
    stem, _ = stem_and_subscript(re.sub(r"[$\\{}]", "", cell))
    is_one_letter = len(stem) == 1 and stem.isalpha()  # A Greek letter's name has become one too.
    return is_one_letter or cell.startswith("jump_rate")


def _is_assignment(row: _Row) -> bool:
    return any(map(_is_name, row.cells)) and any(map(_is_number, row.cells))


# Columns


def _names_and_numbers(rows: Sequence[_Row]) -> list[tuple[int, str, str]]:
    """Return the line, the name and the number of each parameter, as they were typed."""
    assignments = [row for row in rows if _is_assignment(row)]
    header = _header(rows, assignments[0])
    value_column = _value_column(assignments, header)
    name_column = _name_column(assignments, header, value_column)

    entries = []
    for row in rows:
        name = row.cell(name_column)
        number = row.cell(value_column)
        if _is_number(number):
            # Between commas, an unquoted 0,6 falls into two cells, and makes its row too long.
            is_too_long = header and len(row.cells) > len(header.cells)
            if is_too_long and _is_number(row.cell(value_column + 1)):
                raise _MistakeError(
                    row.line, f"this row has more cells than the header. {_DECIMAL_COMMA_ADVICE}"
                )
            entries.append((row.line, name, number))
            continue
        # Any other row is a title, a heading or a note, unless it looks like a parameter's.
        is_among_values = row.line > assignments[0].line and any(map(str.isdigit, number))
        if _is_symbol(name) or (_is_name(name) and is_among_values):
            raise _MistakeError(
                row.line,
                f"the value of {name} is {number!r}, which is not a number. Write it like 0.6, "
                "0,6 or 1e-3, with no unit and no mark between the thousands.",
            )
    return entries


def _header(rows: Sequence[_Row], first_assignment: _Row) -> _Row | None:
    """Return the last row of several words above the parameters, if there is one."""
    above = [row for row in rows if row.line < first_assignment.line]
    headers = [row for row in above if len(row.cells) > 1]
    return headers[-1] if headers else None


def _column_headed(header: _Row | None, headings: set[str]) -> int | None:
    """Return the column with one of these headings, if there is exactly one."""
    cells = header.cells if header else []
    columns = [column for column, cell in enumerate(cells) if cell.lower() in headings]
    return columns[0] if len(columns) == 1 else None


def _value_column(assignments: Sequence[_Row], header: _Row | None) -> int:
    headed_column = _column_headed(header, _HEADINGS_OF_VALUES)
    if headed_column is not None:
        return headed_column

    columns = {k for row in assignments for k, cell in enumerate(row.cells) if _is_number(cell)}
    first_cells = [row.cell(0) for row in assignments]
    row_numbers = [str(number) for number in range(len(assignments) + 1)]
    if len(columns) > 1 and first_cells in (row_numbers[:-1], row_numbers[1:]):
        columns.remove(0)  # R and pandas number the rows, from 1 or from 0.
    if len(columns) == 1:
        return columns.pop()

    fullest = max(assignments, key=lambda row: sum(map(_is_number, row.cells)))
    raise _MistakeError(
        fullest.line,
        'the table has several columns of numbers. Give the one to use the heading "value". '
        + _DECIMAL_COMMA_ADVICE,
    )


def _name_column(assignments: Sequence[_Row], header: _Row | None, value_column: int) -> int:
    """Return the column with the most symbols, or else the most names. Ties go to the left."""
    headed_column = _column_headed(header, _HEADINGS_OF_NAMES)
    if headed_column is not None:
        return headed_column

    def likeness_to_names(column: int) -> tuple[int, int]:
        cells = {row.cell(column) for row in assignments}  # A unit such as d counts only once.
        return sum(map(_is_symbol, cells)), sum(map(_is_name, cells))

    width = max(len(row.cells) for row in assignments)
    return max((k for k in range(width) if k != value_column), key=likeness_to_names)


# Cells


def _check_name(line: int, name: str, is_unicode: bool) -> None:
    # Excel's plain "CSV" saves a ? for a letter that its code page lacks.
    if "?" in name or not (is_unicode or name.isascii()):
        raise _MistakeError(
            line,
            "a letter of the name is lost, or is in an unknown code page. Save the table as "
            '"CSV UTF-8", or spell the name out, as in sigma1.',
        )
    if not _is_name(name):
        raise _MistakeError(
            line, f"{name!r} is not the name of a parameter. Write it as one word, such as sigma1."
        )


def _decimal_marks(numbers: Sequence[str], delimiter: str) -> set[str]:
    """Return the decimal marks of the numbers that leave no doubt, such as 0,6."""
    sure_numbers = [number for number in numbers if not _MAY_HAVE_THOUSANDS.fullmatch(number)]
    marks = {mark for mark in ".," if any(mark in number for number in sure_numbers)}
    # Spreadsheets part the columns with semicolons where the decimal mark is a comma.
    return marks or (set() if delimiter == ";" else {"."})


def _value(line: int, number: str, decimal_marks: set[str]) -> float:
    mark = "," if "," in number else "."
    if _MAY_HAVE_THOUSANDS.fullmatch(number) and decimal_marks != {mark}:
        raise _MistakeError(
            line,
            f"in {number}, the mark may be a decimal one or may part the thousands. Write "
            f"{number}0 for the first, or {number.replace(mark, '')} for the second.",
        )
    value = float(number.replace(",", ".").removesuffix("%"))
    return value / 100 if number.endswith("%") else value
