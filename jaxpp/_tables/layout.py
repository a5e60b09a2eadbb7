"""A table, and its layout as plain text, HTML, Markdown, LaTeX and a pandas DataFrame."""

import html
import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from .. import _text
from .._latex import escape_text
from .cells import EMPTY, Cell, Uncertainty

if TYPE_CHECKING:
    from pandas import DataFrame

# These complete the sentence "Each ± is ...".
TOTAL_ERROR = (
    "a 95% bound on the total error, which covers random sampling and the biases from the time "
    "step and from the finite length of the run"
)
STANDARD_ERROR = (
    "one standard error, which covers random sampling but not the biases from the time step and "
    "from the finite length of the run"
)
_MARK_OF_STANDARD_ERROR = "s.e."  # It is needed only in a table that has both kinds of ±.
_LIMITS = "Where only limits are known, they are given with <, > or as a range."

# What could start emphasis, a link, a tag, a formula or a new cell.
_SPECIAL_IN_MARKDOWN = re.compile(r"[\\`*_\[\]<>&|$~]")


class Column(NamedTuple):
    """A column of a table.

    Attributes:
        name: Its name in pandas, as it is typed in Python.
        heading: What stands above it.
        cells: Its entries, from the top down.
        group: A further heading, which it shares with its neighbours, such as "long-run average"
            above the headings x, y and z.
    """

    name: str
    heading: Cell
    cells: Sequence[Cell]
    group: Cell = EMPTY

    @property
    def holds_numbers(self) -> bool:
        return any(isinstance(cell.data.get(""), float) for cell in self.cells)

    @property
    def full_heading(self) -> str:
        return f"{self.group.text}: {self.heading.text}" if self.group.text else self.heading.text


class Table:
    """A result as rows of value ± error, rounded to the error. `pp.table` makes one.

    A notebook shows it as a table, and `print` as plain text.

    Attributes:
        note: The sentences under the table. They say whether a ± is a total error or a standard
            error.
    """

    def __init__(self, columns: Sequence[Column], remarks: Sequence[str] = ()) -> None:
        kinds = {cell.uncertainty for column in columns for cell in column.cells}
        sentences = list(remarks)
        if {Uncertainty.TOTAL_ERROR, Uncertainty.STANDARD_ERROR} <= kinds:
            columns = [_with_standard_errors_marked(column) for column in columns]
            sentences.append(f"A ± marked {_MARK_OF_STANDARD_ERROR} is {STANDARD_ERROR}.")
            sentences.append(f"Any other is {TOTAL_ERROR}.")
        elif Uncertainty.TOTAL_ERROR in kinds:
            sentences.append(f"Each ± is {TOTAL_ERROR}.")
        elif Uncertainty.STANDARD_ERROR in kinds:
            sentences.append(f"Each ± is {STANDARD_ERROR}.")
        if Uncertainty.LIMIT in kinds:
            sentences.append(_LIMITS)

        self._columns = tuple(columns)
        self.note = " ".join(" ".join(sentences).split())

    def _rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(column.cells for column in self._columns), strict=True))

    def _groups(self) -> list[tuple[Cell, int]]:
        """Return each shared heading with the number of columns under it; none if there is none."""
        groups = [column.group for column in self._columns]
        if not any(group.text for group in groups):
            return []
        return [(group, len(list(repeats))) for group, repeats in itertools.groupby(groups)]

    def to_latex(self, caption: str | None = None, label: str | None = None) -> str:
        r"""Return a LaTeX `table`, with the note under it. It needs no package.

        Args:
            caption: Your caption, in LaTeX.
            label: Your name for the table, by which `\ref` finds it.
        """

        def row(entries: Sequence[str]) -> str:
            return "    " + " & ".join(entries) + r" \\"

        # The rows are stretched so that an exponent does not touch the line above it.
        lines = [r"\begin{table}[htbp]", r"  \centering\small\renewcommand{\arraystretch}{1.2}"]
        if caption is not None:
            lines.append(rf"  \caption{{{caption}}}\smallskip")
        if label is not None:
            if caption is None:
                raise ValueError("label needs a caption, since only that gives a table a number.")
            lines.append(rf"  \label{{{label}}}")

        alignment = "".join("c" if column.holds_numbers else "l" for column in self._columns)
        lines += [rf"  \begin{{tabular}}{{{alignment}}}", r"    \hline"]
        if groups := self._groups():
            spans = [rf"\multicolumn{{{width}}}{{c}}{{{group.latex}}}" for group, width in groups]
            lines.append(row(spans))
        lines += [row([column.heading.latex for column in self._columns]), r"    \hline"]
        lines += [row([cell.latex for cell in cells]) for cells in self._rows()]
        lines += [r"    \hline", r"  \end{tabular}"]
        if self.note:
            lines.append(rf"  \par\smallskip{{\footnotesize {escape_text(self.note)}\par}}")
        return "\n".join([*lines, r"\end{table}", ""])

    def to_markdown(self) -> str:
        """Return a Markdown table, with the note as a paragraph under it."""

        def row(entries: Sequence[str]) -> str:
            return f"| {' | '.join(map(_escape_markdown, entries))} |"

        lines = [
            row([column.full_heading for column in self._columns]),
            row(["--:" if column.holds_numbers else ":--" for column in self._columns]),
            *(row([cell.text for cell in cells]) for cells in self._rows()),
        ]
        if self.note:
            lines += ["", _escape_markdown(self.note)]
        return "\n".join([*lines, ""])

    def to_pandas(self) -> "DataFrame":
        """Return the same rows as a DataFrame of numbers, with all their digits.

        Names are spelt as in Python. An estimate `x` has further columns for what is known of it:
        its standard error `x_se`, its total error `x_error`, its limits `x_lower` and `x_upper`,
        and a remark `x_outcome`. The note is in `attrs["note"]`.
        """
        import pandas as pd

        parts = []
        for column in self._columns:
            part = pd.DataFrame([{"": None, **cell.data} for cell in column.cells])
            is_wanted = part.notna().any() | (part.columns == "")
            parts.append(part.loc[:, is_wanted].add_prefix(column.name))
        frame = pd.concat(parts, axis=1)
        frame.attrs["note"] = self.note
        return frame

    def __repr__(self) -> str:
        rows = [[column.heading.text for column in self._columns]]
        if groups := self._groups():
            # A shared heading stands above the first of its columns.
            above = []
            for group, width in groups:
                above += [group.text, *[""] * (width - 1)]
            rows.insert(0, above)
        rows += [[cell.text for cell in cells] for cells in self._rows()]
        return f"{_text.table(rows, indent='')}\n{self.note}".rstrip()

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Sequence[Cell]) -> str:
            entries = (f"<{tag}>{_escape_html(cell.text)}</{tag}>" for cell in cells)
            return f"<tr>{''.join(entries)}</tr>"

        header = row("th", [column.heading for column in self._columns])
        if groups := self._groups():
            spans = (
                f'<th colspan="{width}" style="text-align: center">{_escape_html(group.text)}</th>'
                for group, width in groups
            )
            header = f"<tr>{''.join(spans)}</tr>{header}"
        body = "".join(row("td", cells) for cells in self._rows())
        return (
            f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
            f"<p><small>{_escape_html(self.note)}</small></p>"
        )


def _with_standard_errors_marked(column: Column) -> Column:
    cells = [
        cell.followed_by(_MARK_OF_STANDARD_ERROR)
        if cell.uncertainty is Uncertainty.STANDARD_ERROR
        else cell
        for cell in column.cells
    ]
    return column._replace(cells=cells)


def _escape_markdown(text: str) -> str:
    return _SPECIAL_IN_MARKDOWN.sub(r"\\\g<0>", text)


def _escape_html(text: str) -> str:
    # A notebook typesets text between two dollar signs, unless each is in an element of its own.
    return html.escape(text).replace("$", "<span>$</span>")
