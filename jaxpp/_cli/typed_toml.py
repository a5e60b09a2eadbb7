"""Read TOML as people save and type it: any Unicode encoding, any line ending, Greek names."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._spelling import spelt
from .text_files import read_text

_SIGNS = str.maketrans({"−": "-", "–": "-", "\ufeff": "", "\u200b": ""})
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_WORDS = ("title", "equations", "species", "invasion", "wrt")  # keys whose values are text
_TEXT = re.compile(
    r'("""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|“[^”\n]*”|#[^\n]*)',
    re.DOTALL,
)
_GREEK_WORD = re.compile(r"(\w*[Ά-ώἀ-ῼ]{3}\w*)")
_LATEX = (
    "Put LaTeX between single quotes, as '''...''', within which TOML leaves a backslash alone."
)
_PAIR = r"(?<![\w.])\d+,\d+(?![\d.])"


def spell(text: str, own_lambda: bool = False) -> str:
    """σ₁² as sigma1_sq. λ is the jump rate, unless the model's equations have their own.

    A word in Greek, such as the name of a species, stays as it is.
    """

    def symbols(part: str) -> str:
        part = part if own_lambda else part.replace("λ", "jump_rate")
        return spelt(re.sub(r"²([\d₀-₉]*)", r"\1_sq", part)).translate(_SIGNS)

    # Even parts hold symbols, and odd ones are such words.
    return "".join(x if k % 2 else symbols(x) for k, x in enumerate(_GREEK_WORD.split(text)))


def _refuse_powers(path: Path, parts: list[str]) -> None:
    """Spelt out, 10³ would be 103. Even parts of the text are code."""
    for k in range(0, len(parts), 2):
        if power := re.search(r"(?<![\w.])[\d.]+⁻?[⁰¹²³⁴-⁹]+", parts[k]):
            line = ("".join(parts[:k]) + parts[k][: power.start()]).count("\n") + 1
            raise ValueError(
                f"{path}, line {line}: {power[0]} is a power, which TOML lacks. Write it out, or "
                "as in 1e3."
            )


@dataclass(frozen=True)
class Document:
    path: Path
    text: str
    code: str  # the text without comments and with names spelt out, line for line
    data: dict[str, Any]

    def line_of(self, section: str, key: str) -> int | None:
        current = ""
        for number, line in enumerate(self.code.split("\n"), 1):
            if header := re.fullmatch(r"\s*\[+\s*([A-Za-z_][\w.]*)\s*\]+\s*", line):
                current = header[1].split(".")[0]
                if f"{section}.{key}".strip(".") == header[1]:
                    return number
            elif current == section and re.match(
                rf"\s*['\"]?{re.escape(key)}['\"]?\s*[=.]", spell(line)
            ):
                return number
        return None

    def error(self, message: str, section: str = "", *keys: str) -> ValueError:
        lines = sorted({n for key in keys if (n := self.line_of(section, key))})
        if inner := re.match(r"equations, line (\d+), (column \d+): ", message):
            first = self.line_of("model", "equations") or 1
            opens = self.code.split("\n")[first - 1].rstrip().endswith(('"""', "'''"))
            place = f"line {first + int(inner[1]) - 1 + opens}, {inner[2]}"
            return ValueError(f"{self.path}, {place}, in equations: {message[inner.end() :]}")
        where = f", line{'s' * (len(lines) > 1)} {' and '.join(map(str, lines))}" if lines else ""
        return ValueError(f"{self.path}{where}{f', in [{section}]' if section else ''}: {message}")


def _decimal_comma(path: Path, line: int, found: str) -> ValueError:
    return ValueError(
        f"{path}, line {line}: {found} looks like a decimal comma or a thousands separator. Write "
        f"{found.replace(',', '.')} or {found.replace(',', '')}; "
        "in a list, put a space after each comma."
    )


def _refuse_decimal_commas(path: Path, code: str) -> None:
    """`[0,5, 1,5]` is valid TOML for four numbers, so the parser alone would not do."""
    bare = _TEXT.sub(lambda match: "\n" * match[0].count("\n"), code)
    suspects = list(re.finditer(r"=[ \t]*[-+]?(\d+,\d+)", bare))
    for array in re.finditer(r"\[[^\[\]]*\]", bare):
        mixed = re.search(r",\s+[-+\d]|;", array[0]) or re.search(r"\d,0\d", array[0])
        suspects += list(re.compile(f"({_PAIR})").finditer(bare, *array.span())) if mixed else []
    for match in sorted(suspects, key=lambda match: match.start())[:1]:
        raise _decimal_comma(path, bare.count("\n", 0, match.start(1)) + 1, match[1])


def _tidied(value: Any, own_lambda: bool, is_text: bool = False) -> Any:
    """With keys spelt out, and with numbers freed from their quotes."""
    if isinstance(value, list):
        return [_tidied(x, own_lambda, is_text) for x in value]
    if (
        isinstance(value, str)
        and not is_text
        and _NUMBER.fullmatch(bare := value.translate(_SIGNS))
    ):
        return int(bare) if bare.strip(" +-").isdigit() else float(bare)
    if not isinstance(value, dict):
        return value
    found = {
        spell(key, own_lambda): _tidied(x, own_lambda, is_text or key in _WORDS)
        for key, x in value.items()
    }
    if len(found) < len(value):
        raise ValueError(f"One of {', '.join(value)} is given twice, in two spellings. Keep one.")
    return found


def read_document(path: Path) -> Document:
    text, known, fenced = read_text(path, "experiment file")
    # Even parts are code; odd ones are strings, which stay as they are, and comments, which go.
    parts = _TEXT.split(text)
    pairs = zip(parts[::2], parts[1::2], strict=False)
    typed = "".join(x for before, x in pairs if re.search(r"equations['\"]?\s*=\s*$", before))
    own_lambda = bool(re.search("λ|lambda", re.sub("#.*", "", typed)))
    _refuse_powers(path, parts)
    # Between double quotes TOML reads the start of \beta or of \tau as a control character.
    if typed.startswith('"') and (
        escape := re.search(r"(?<!\\)\\(b|f|r|t(?=au|ilde|heta|imes|ext|ag)|n(?=u|e))", typed)
    ):
        raise ValueError(f"{path}: TOML would misread {escape[0]} in equations. {_LATEX}")
    # TOML takes a key in Greek only in quotes.
    parts[::2] = [_GREEK_WORD.sub(r'"\1"', spell(x, own_lambda)) for x in parts[::2]]
    parts[1::2] = ["" if p[0] == "#" else f'"{p[1:-1]}"' if p[0] == "“" else p for p in parts[1::2]]
    code = "".join(parts)
    if not known and (odd := re.search(r"[^\x00-\x7f]", code)):
        line = code.count("\n", 0, odd.start()) + 1
        raise ValueError(
            f"{path}, line {line}: the file is in an unknown code page. Save it as UTF-8."
        )
    _refuse_decimal_commas(path, code)
    try:
        return Document(path, text, code, _tidied(tomllib.loads(code), own_lambda))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        shown = f"\n  {text.split(chr(10))[int(place[1]) - 1].strip()[:100]}" if place else ""
        hint = 'Each line is key = value, given once. Text is in "quotes"; a number is like 0.5.'
        if fenced:
            hint += " The file holds a Markdown fence (```); keep only the lines within it."
        elif "\\" in typed:
            hint = _LATEX
        raise ValueError(f"{path} is not valid TOML: {error}{shown}\n{hint}") from None
