"""Read an experiment file, which is TOML as people type it or paste it from a paper.

Such a file may have Greek names, subscripts, curly quotes and typographic minus signs. These are
turned into standard TOML, line for line, before `tomllib` parses it. So an error can still name the
line of the user's own file. Numbers that TOML would misread, such as 0,5 or 10³, are refused.
"""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._spelling import keyboard_name
from .text_files import line_number, read_text

KeyPath = tuple[str, ...]
"""The place of a key in a file, such as ("model", "params", "r")."""

PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-", "\ufeff": "", "\u200b": ""})
"""A table for `str.translate` that makes dashes into minus signs, and drops invisible marks."""

_STRING_OR_COMMENT = re.compile(
    r"""(
        \"\"\"(?:\\.|[^\\])*?\"\"\"     # a string of several lines
        | '''.*?'''                     # the same, without escapes
        | "(?:\\.|[^"\\\n])*"           # a string of one line
        | '[^'\n]*'                     # the same, without escapes
        | “[^”\n]*”                     # one from a word processor
        | \#[^\n]*                      # a comment
    )""",
    re.DOTALL | re.VERBOSE,
)

# Three Greek letters in a row are a word, such as the name of a species, and not a symbol.
_GREEK_WORD = re.compile(r"(\w*[Ά-ώἀ-ῼ]{3}\w*)")
_POWER = re.compile(r"(?<![\w.])[\d.]+⁻?[⁰¹²³⁴-⁹]+")
_DIGITS_AROUND_COMMA = re.compile(r"((?<![\w.])\d+,\d+(?![\d.]))")

# Between double quotes TOML reads the start of \beta, \frac, \rho, \tau or \nu as an escape.
# A tab or a line break may be meant, so \t and \n count only before the rest of a LaTeX command.
_LATEX_LIKE_AN_ESCAPE = re.compile(r"(?<!\\)\\(b|f|r|t(?=au|ilde|heta|imes|ext|ag)|n(?=u|e))")
_LATEX_ADVICE = (
    "Put LaTeX between single quotes, as '''...''', within which TOML leaves a backslash alone."
)
_SYNTAX_ADVICE = 'Each line is key = value, given once. Text is in "quotes"; a number is like 0.5.'
_MOST_SHOWN_CHARACTERS = 100


def spell(text: str, own_lambda: bool = False) -> str:
    """Spell symbols as a keyboard has them, so that σ₁² becomes sigma1_sq.

    λ becomes jump_rate, unless the model's equations have their `own_lambda`. A word in Greek stays
    as it is.
    """

    def spell_symbols(part: str) -> str:
        if not own_lambda:
            part = part.replace("λ", "jump_rate")
        # A square goes after any subscript, so that σ²₁ and σ₁² are spelt alike.
        part = re.sub(r"²([\d₀-₉]*)", r"\1_sq", part)
        return keyboard_name(part).translate(PLAIN_SIGNS)

    # Splitting at a group puts the Greek words at the odd places.
    parts = _GREEK_WORD.split(text)
    parts[::2] = map(spell_symbols, parts[::2])
    return "".join(parts)


def has_lambda(equations: str) -> bool:
    """Whether typed equations use λ for a parameter of their own, and not for the jump rate."""
    return "lambda" in equations or "λ" in equations


def _dotted(keys: str) -> KeyPath:
    """Split a dotted key, such as `model."params".r`, into its parts."""
    return tuple(key.strip(" \t'\"") for key in keys.split("."))


@dataclass(frozen=True)
class Document:
    """A TOML file.

    Attributes:
        path: Where it was read from.
        code: Its text without comments and with names spelt out, line for line.
        data: Its contents.
    """

    path: Path
    code: str
    data: dict[str, Any]

    def line_of(self, wanted: KeyPath) -> int | None:
        """Find the line of a key, or else of the innermost table that holds it.

        tomllib keeps no positions, so this follows the headers and assignments of the text.
        """
        table: KeyPath = ()
        best_line = None
        best_depth = 0
        for number, line in enumerate(self.code.split("\n"), start=1):
            if header := re.fullmatch(r"\s*\[+\s*([A-Za-z_][\w.'\"]*)\s*\]+\s*", line):
                table = _dotted(header[1])
                keys = table
            # Keys in quotes are not yet spelt out in `code`, as they are in `wanted`.
            elif assignment := re.match(r"([\w.'\" \t-]+)=", spell(line)):
                keys = table + _dotted(assignment[1])
            else:
                continue
            depth = min(len(keys), len(wanted))
            if keys[:depth] == wanted[:depth] and depth > best_depth:
                best_line = number
                best_depth = depth
        return best_line

    def error(self, message: str, section: str = "", keys: Sequence[KeyPath] = ()) -> ValueError:
        """Return an error that starts with the file, the lines of `keys`, and the section."""
        # An error within the equations counts its lines from their start, and not from the file's.
        if inner := re.match(r"equations, line (?P<line>\d+), column (?P<column>\d+): ", message):
            line = self._first_line_of_equations() + int(inner["line"]) - 1
            place = f"{self.path}, line {line}, column {inner['column']}, in equations"
            return ValueError(f"{place}: {message[inner.end() :]}")

        place = str(self.path)
        lines = sorted({line for line in map(self.line_of, keys) if line})
        if lines:
            place += ", lines " if len(lines) > 1 else ", line "
            place += " and ".join(map(str, lines))
        if section:
            place += f", in [{section}]"
        return ValueError(f"{place}: {message}")

    def _first_line_of_equations(self) -> int:
        """Return the line of the file on which the text of the equations begins."""
        line = self.line_of(("model", "equations")) or 1
        # TOML drops a line break that comes straight after the opening quotes.
        starts_below = self.code.split("\n")[line - 1].rstrip().endswith(('"""', "'''"))
        return line + 1 if starts_below else line


def _without_strings(text: str) -> str:
    """Drop strings and comments, but keep their line breaks so that lines keep their numbers."""
    return _STRING_OR_COMMENT.sub(lambda match: "\n" * match[0].count("\n"), text)


def _refuse_powers(path: Path, text: str) -> None:
    """Refuse a number such as 10³, which would be spelt out as 103."""
    bare = _without_strings(text)
    if power := _POWER.search(bare):
        raise ValueError(
            f"{path}, line {line_number(bare, power.start())}: {power[0]} is a power, which TOML "
            "lacks. Write it out, or as in 1e3."
        )


def _refuse_decimal_commas(path: Path, code: str) -> None:
    """Refuse a number such as 0,5. The parser would not: `[0,5, 1,5]` is a list of four numbers."""
    bare = _without_strings(code)
    suspects = list(re.finditer(r"=[ \t]*[-+]?(\d+,\d+)", bare))
    for array in re.finditer(r"\[[^\[\]]*\]", bare):
        # A plain [0,5] is two numbers. It is in doubt only where the list has another separator
        # too, or where the digits after a comma start with a zero. Examples are [0,5, 1,5],
        # [0,5; 1,5] and [1,05].
        if re.search(r",\s+[-+\d]|;|\d,0\d", array[0]):
            suspects += _DIGITS_AROUND_COMMA.finditer(bare, *array.span())
    if not suspects:
        return
    first = min(suspects, key=lambda match: match.start())
    typed = first[1]
    raise ValueError(
        f"{path}, line {line_number(bare, first.start(1))}: {typed} looks like a decimal comma or "
        f"a thousands separator. Write {typed.replace(',', '.')} or {typed.replace(',', '')}; "
        "in a list, put a space after each comma."
    )


def _equations_as_typed(text: str) -> str:
    """Return the value of the key `equations`, with its quotes; empty if there is none."""
    for string in _STRING_OR_COMMENT.finditer(text):
        start_of_line = text.rfind("\n", 0, string.start()) + 1
        if re.search(r"equations['\"]?\s*=\s*$", text[start_of_line : string.start()]):
            return string[0]
    return ""


def _standard_toml(text: str, own_lambda: bool) -> str:
    """Spell out the names, straighten curly quotes and drop the comments, line for line."""

    def standard_code(code: str) -> str:
        # TOML takes a key in Greek only in quotes.
        return _GREEK_WORD.sub(r'"\1"', spell(code, own_lambda))

    def standard_string(string: str) -> str:
        if string.startswith("#"):
            return ""
        return f'"{string[1:-1]}"' if string.startswith("“") else string

    # Splitting at a group puts the strings and comments at the odd places.
    parts = _STRING_OR_COMMENT.split(text)
    parts[::2] = map(standard_code, parts[::2])
    parts[1::2] = map(standard_string, parts[1::2])
    return "".join(parts)


def _spell_keys(value: Any, own_lambda: bool) -> Any:
    """Spell out the keys that stood in quotes, which `_standard_toml` took for strings."""
    if isinstance(value, list):
        return [_spell_keys(entry, own_lambda) for entry in value]
    if not isinstance(value, dict):
        return value
    table = {spell(key, own_lambda): _spell_keys(entry, own_lambda) for key, entry in value.items()}
    if len(table) < len(value):
        raise ValueError(f"One of {', '.join(value)} is given twice, in two spellings. Keep one.")
    return table


def _syntax_error(path: Path, text: str, error: Exception, advice: str) -> ValueError:
    """Return the parser's error with the user's own line, and with advice."""
    lines = [f"{path} is not valid TOML: {error}"]
    # Before Python 3.14, tomllib gives the line only in its message.
    if place := re.search(r"at line (\d+)", str(error)):
        faulty_line = text.split("\n")[int(place[1]) - 1]
        lines.append(f"  {faulty_line.strip()[:_MOST_SHOWN_CHARACTERS]}")
    return ValueError("\n".join([*lines, advice]))


def read_document(path: Path, kind: str = "experiment file", own_lambda: bool = False) -> Document:
    """Read and parse a TOML file, or raise a ValueError that names the faulty line.

    Args:
        path: The file.
        kind: What messages call it.
        own_lambda: Whether λ names a parameter of equations that stand in another file.
    """
    text, is_unicode = read_text(path, kind)
    _refuse_powers(path, text)

    equations = _equations_as_typed(text)
    if equations.startswith('"') and (escape := _LATEX_LIKE_AN_ESCAPE.search(equations)):
        raise ValueError(f"{path}: TOML would misread {escape[0]} in equations. {_LATEX_ADVICE}")

    own_lambda = own_lambda or has_lambda(re.sub("#.*", "", equations))
    code = _standard_toml(text, own_lambda)
    # In a file that is not Unicode, only the ASCII characters can be trusted.
    if not is_unicode and (doubtful := re.search(r"[^\x00-\x7f]", code)):
        raise ValueError(
            f"{path}, line {line_number(code, doubtful.start())}: the file is in an unknown code "
            "page. Save it as UTF-8."
        )
    _refuse_decimal_commas(path, code)

    try:
        return Document(path, code, _spell_keys(tomllib.loads(code), own_lambda))
    except (ValueError, RecursionError) as error:
        advice = _LATEX_ADVICE if "\\" in equations else _SYNTAX_ADVICE
        if "```" in text:
            advice += " The file holds a Markdown fence (```); keep only the lines within it."
        raise _syntax_error(path, text, error, advice) from None
