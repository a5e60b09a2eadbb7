"""Read a file that a person typed, however an editor saved it."""

import re
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

MOST_BYTES = 2**20
"""Nobody types more than this, so a larger file is most likely a result, given by mistake."""

# Equations are too short, and too unlike prose, for their code page to be guessed: x′=x(1−x) in
# UTF-8 passes for Japanese. So the only candidates are the forms of Unicode, and Latin-1 to stand
# for every code page, since they agree on ASCII.
_ANY_CODE_PAGE = "latin_1"
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", _ANY_CODE_PAGE]

_MARKDOWN_FENCE = re.compile(r"^[ \t]*(```|~~~)[ \t]*\w*[ \t]*$", re.MULTILINE)
_END_OF_FILE_PADDING = "\x1a\0"  # Old Windows programs end a file with these.


class Text(NamedTuple):
    """A file's text, with plain line ends and without Markdown's fences.

    If the file was not Unicode, then only the ASCII in `text` can be trusted.
    """

    text: str
    is_unicode: bool


def _ascii_fraction(reading: charset_normalizer.CharsetMatch) -> float:
    """Return the fraction of printable ASCII in the text that one encoding gives."""
    text = str(reading)
    return len(re.findall(r"[ -~\t\r\n]", text)) / max(len(text), 1)


def line_number(text: str, position: int) -> int:
    """Return the number, from 1, of the line that holds the character at this position."""
    return text.count("\n", 0, position) + 1


def read_text(path: Path, kind: str) -> Text:
    """Read a typed file. `kind` names it in messages, as in "experiment file"."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} at {path}.")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is over {MOST_BYTES:,} bytes, the limit for any {kind}.")

    readings = charset_normalizer.from_bytes(
        path.read_bytes(),
        cp_isolation=_ENCODINGS,
        threshold=float("inf"),  # A formula looks like noise to a judge of prose.
        preemptive_behaviour=False,
    )
    # Models are written mostly in ASCII, whatever the language of their comments.
    reading = max(readings, key=_ascii_fraction)

    text = re.sub(r"\r*\n|\r", "\n", str(reading)).rstrip(_END_OF_FILE_PADDING)
    if "\0" in text:
        line = line_number(text, text.index("\0"))
        raise ValueError(
            f"{path} is not a text file: line {line} holds a NUL character. Save it as UTF-8 text."
        )
    return Text(_MARKDOWN_FENCE.sub("", text), reading.encoding != _ANY_CODE_PAGE)


def read_equations(path: Path) -> str:
    """Return the text of a .tex or .txt file, unless a character of its equations is in doubt."""
    text, is_unicode = read_text(path, "file of equations")
    refuse_doubtful_characters(path, text, is_unicode)
    return text


def refuse_doubtful_characters(path: Path, equations: str, is_unicode: bool) -> None:
    """Refuse equations from this file if saving it may have changed one of their characters."""
    without_comments = re.sub("[#%].*", "", equations)
    # An editor that lacks a character in its code page saves a ? in its place.
    doubtful = re.search(r"\?" if is_unicode else r"[^\x00-\x7f]|\?", without_comments)
    if doubtful:
        raise ValueError(
            f"{path}, line {line_number(without_comments, doubtful.start())}: a character is lost, "
            "or is in an unknown code page. Save the equations as UTF-8."
        )
