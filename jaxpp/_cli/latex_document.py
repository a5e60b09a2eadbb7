r"""Find the formulas of a LaTeX document, and cut some of them out with the macros that they use.

This is no TeX. It knows comments, \input, \newcommand and the usual ways to begin and end a
formula, which is enough to tell the formulas from the prose. What a formula means is left to the
reader of equations.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .._io.text_files import line_number, read_text

# In these patterns, \\. steps over an escaped character, such as \% or the \\ of \\[2pt].
_UNPRINTED = re.compile(
    r"""
    (?P<unprinted>
        %[^\n]*
        | \\begin\{(?P<environment>comment|verbatim|lstlisting)\} .*? \\end\{(?P=environment)\}
        | \\iffalse\b .*? \\fi\b
        | (?<=\\end\{document\}) .+
    )
    | \\.
    """,
    re.VERBOSE | re.DOTALL,
)
_FORMULA = re.compile(
    r"""
    (?P<display>
        \\begin\{(?P<environment>
            (?: equation | align | alignat | flalign | gather | multline | eqnarray | displaymath
                | IEEEeqnarray | empheq | numcases | subnumcases ) \*?
        )\} .*? \\end\{(?P=environment)\}
        | \\\[ (?:\\.|[^\\])*? \\\]
        | \$\$ .*? \$\$
    )
    | (?P<inline> \$ (?:\\.|[^\\$])+ \$ | \\\( .*? \\\) )
    | \\.
    """,
    re.VERBOSE | re.DOTALL,
)
_START_OF_MACRO = re.compile(
    r"""
    \\ (?: (?:new|renew|provide)command | DeclareMathOperator | def ) \*?
    \s* \{? \s* (?P<name> \\[A-Za-z]+ ) \s* \}?
    (?P<arguments> (?: \s* \[[^\]]*\] | \s* \#\d )* ) \s* (?=\{)
    """,
    re.VERBOSE,
)
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_COMMAND = re.compile(r"\\[A-Za-z]+")
_INPUT = re.compile(r"\\(?:input|include)\s*\{(?P<name>[^{}]+)\}")
_LABEL = re.compile(r"\\label\s*\{([^{}]*)\}")
_SUBEQUATIONS = re.compile(r"\\begin\{subequations\}.*?\\end\{subequations\}", re.DOTALL)
# The body of a shorthand such as \be, which stands for \begin{equation}.
_BEGINS_OR_ENDS = re.compile(r"\{\s*((?:\\(?:begin|end)\{[\w*]+\}(?:\{\w+\})?\s*)+)\}")
# Two words in a row, or a heading. The reader of equations takes neither.
_PROSE = re.compile(
    r"(?<![\\\w])(?!and|with|where|for)[^\W\d_]{2,}\s+[^\W\d_]{3,}|\\(?:maketitle|section)\b"
)


class Line(NamedTuple):
    """Where a line of the document came from."""

    path: Path
    number: int
    is_unicode: bool  # If its file was not Unicode, then only its ASCII can be trusted.


class Formula(NamedTuple):
    """A formula, with its delimiters.

    Attributes:
        start, end: Its place in `LatexDocument.text`.
        is_display: Whether it is set on lines of its own, and not within a sentence.
        labels: Its labels, and that of any `subequations` around it.
    """

    start: int
    end: int
    is_display: bool
    labels: tuple[str, ...]


class _Macro(NamedTuple):
    """The definition of a macro, which runs from `start` to `end` in the text."""

    start: int
    end: int
    name: str
    body: str
    has_arguments: bool


class LatexDocument:
    """A LaTeX file, together with the files that it takes in.

    Attributes:
        path: The main file.
        text: All the files as one text, with spaces in the place of the comments.
        formulas: The formulas of the document's body, in their order.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = list(_lines_of(path, path.parent, already_read={path.resolve()}))
        self._origins = [origin for _, origin in lines]
        self.text = _with_shorthands_written_out("\n".join(text for text, _ in lines))
        self._macros = list(_macros_in(self.text))

        preamble_end = max(self.text.find(r"\begin{document}"), 0)
        definitions = [(macro.start, macro.end) for macro in self._macros]
        self._body = _blanked(self.text, [(0, preamble_end), *definitions])
        self.formulas = list(_formulas_in(self._body))

    @property
    def is_manuscript(self) -> bool:
        """Whether it is a text with formulas in it, as opposed to a bare list of equations."""
        has_displays = any(formula.is_display for formula in self.formulas)
        if not has_displays and r"\begin{document}" not in self._body:
            return False
        spans = [(formula.start, formula.end) for formula in self.formulas]
        outside_formulas = _blanked(self._body, spans)
        without_comments = re.sub("#.*", "", outside_formulas)  # Equations may have these too.
        has_several_files = len({origin.path for origin in self._origins}) > 1
        return has_several_files or _PROSE.search(without_comments) is not None

    def origin(self, line: int) -> Line:
        """Say where the line of `text` with this number, counted from 1, came from."""
        return self._origins[line - 1]

    def origin_of(self, formula: Formula) -> Line:
        return self.origin(line_number(self.text, formula.start))

    def excerpt(self, formulas: Sequence[Formula]) -> str:
        """Return these formulas and the macros that they use, each at its own line and column.

        So a message about the excerpt points at the right place in the document. Other macros are
        left out, since a preamble has many that the reader of equations would refuse.
        """
        spans = [(formula.start, formula.end) for formula in formulas]
        last = max(end for _, end in spans)
        unused_macros = [macro for macro in self._macros if macro.start < last]
        for start, end in spans:  # The list grows within the loop, as macros use further macros.
            commands = set(_COMMAND.findall(self.text, start, end))
            spans += [(macro.start, macro.end) for macro in unused_macros if macro.name in commands]
            unused_macros = [macro for macro in unused_macros if macro.name not in commands]

        text = _blank(self.text[:last])
        for start, end in spans:
            text = text[:start] + self.text[start:end] + text[end:]
        return "\n".join(line.rstrip() for line in text.split("\n"))


def _blank(text: str) -> str:
    """Replace every character by a space, but keep the line breaks."""
    return "\n".join(" " * len(line) for line in text.split("\n"))


def _blanked(text: str, spans: Iterable[tuple[int, int]]) -> str:
    characters = list(text)
    for start, end in spans:
        characters[start:end] = _blank(text[start:end])
    return "".join(characters)


def _lines_of(path: Path, folder: Path, already_read: set[Path]) -> Iterator[tuple[str, Line]]:
    r"""Yield each line of a file without its comments, and in place those of each \input.

    Args:
        path: The file.
        folder: That of the main file. LaTeX looks for every \input from there.
        already_read: The files that have been taken in. None is read twice.
    """
    text, is_unicode = read_text(path, "file of equations")
    text = _UNPRINTED.sub(lambda match: _blank(match[0]) if match["unprinted"] else match[0], text)
    for number, line in enumerate(text.split("\n"), start=1):
        yield line, Line(path, number, is_unicode)
        for command in _INPUT.finditer(line):
            included = folder / (command["name"].strip().removesuffix(".tex") + ".tex")
            # A manuscript may come from anyone, so it can show us only files in its own folder.
            is_within_folder = included.resolve().is_relative_to(folder.resolve())
            if is_within_folder and included.is_file() and included.resolve() not in already_read:
                already_read.add(included.resolve())
                yield from _lines_of(included, folder, already_read)


def _macros_in(text: str) -> Iterator[_Macro]:
    for head in _START_OF_MACRO.finditer(text):
        depth = 0
        for brace in _BRACE.finditer(text, head.end()):
            depth += {"{": 1, "}": -1}.get(brace[0], 0)
            if depth == 0:
                yield _Macro(
                    start=head.start(),
                    end=brace.end(),
                    name=head["name"],
                    body=text[head.end() : brace.end()],
                    has_arguments=bool(head["arguments"]),
                )
                break


def _with_shorthands_written_out(text: str) -> str:
    r"""Replace macros such as \be by the \begin{equation} for which they stand."""
    meanings = {}
    definitions = []
    for macro in _macros_in(text):
        body = _BEGINS_OR_ENDS.fullmatch(macro.body)
        if body and not macro.has_arguments:
            meanings[macro.name] = "".join(body[1].split())
            definitions.append((macro.start, macro.end))
    return _COMMAND.sub(lambda name: meanings.get(name[0], name[0]), _blanked(text, definitions))


def _formulas_in(body: str) -> Iterator[Formula]:
    systems = list(_SUBEQUATIONS.finditer(body))
    for match in _FORMULA.finditer(body):
        if not (match["display"] or match["inline"]):
            continue
        labels = _LABEL.findall(match[0])
        for system in systems:
            if system.start() < match.start() < system.end():
                labels += _LABEL.findall(_FORMULA.sub(_without_formula, system[0]))
        yield Formula(match.start(), match.end(), bool(match["display"]), tuple(labels))


def _without_formula(match: re.Match[str]) -> str:
    """Drop a match of `_FORMULA`, unless it is only an escaped character."""
    return "" if match["display"] or match["inline"] else match[0]
