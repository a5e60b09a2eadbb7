"""Read a file that a person typed, however an editor saved it."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

MOST_BYTES = 2**20
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FENCE = re.compile(r"^[ \t]*(```|~~~)[ \t]*\w*[ \t]*$", re.MULTILINE)


class Text(NamedTuple):
    text: str  # with plain line ends, and without Markdown's fences
    is_known: bool  # whether its encoding is; if not, only its ASCII can be trusted
    was_fenced: bool


def _decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding is known."""
    for mark, encoding in _BOMS.items():
        if data.startswith(mark):
            return data.decode(encoding), True
    if b"\0" in data:
        return data.decode(
            "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
        ), True
    try:
        return data.decode("utf-8"), True
    except UnicodeDecodeError:
        return data.decode("latin-1"), False


def read_text(path: Path, kind: str) -> Text:
    """`kind` names the file in messages."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} at {path}.")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is over {MOST_BYTES:,} bytes, the limit for any {kind}.")
    try:
        text, is_known = _decode(path.read_bytes())
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not a text file. Save it as UTF-8 text.") from None
    text = re.sub(r"\r*\n|\r", "\n", text).rstrip("\x1a\0")
    return Text(_FENCE.sub("", text), is_known, "```" in text)


def read_equations(path: Path) -> str:
    """The text of a .tex or .txt file."""
    text, is_known, _ = read_text(path, "file of equations")
    code = re.sub("[#%].*", "", text)
    # An editor that lacks a character in its code page saves a ? in its place.
    if odd := re.search(r"\?" if is_known else r"[^\x00-\x7f]|\?", code):
        line = code.count("\n", 0, odd.start()) + 1
        raise ValueError(
            f"{path}, line {line}: a character is lost, or is in an unknown code page. Save the "
            "equations as UTF-8."
        )
    return text
