r"""Turn LaTeX into the plain characters that the grammar reads.

    \frac{\mathrm{d}x}{\mathrm{d}t} = \sigma_1 x^{2}    gives    ⟮⟮ⅆx⟯/⟮ⅆt⟯⟯ = σ₁ x^⟮2⟯

A formula is read as it prints, and nothing here decides what a name means. Braces are invisible, so
only a fraction, a root or a script keeps its parts together, in the brackets ⟮ ⟯. A tab stands for
a wide gap, ⅆ for an upright d, and ⅇ for an upright e.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from . import latex_commands as commands
from .decorations import has_terms, undecorated
from .macros import Stream, Token, spelling, tokens_of
from .tree import MistakeError
from .typefaces import MARKERS


class Piece(NamedTuple):
    """Some plain characters, with the offset of the LaTeX from which they came."""

    text: str
    at: int


_MARKER = f"[{''.join(MARKERS.values())}]"  # stands before a letter, and gives its typeface
_BEFORE_LETTER = re.compile(r"(?=[^\W\d_₀-₉])")
_UPRIGHT_D = re.compile(rf"d\s*{_MARKER}*[^\W\d_]?")  # the contents of \mathrm{d} or \mathrm{dB}
_ONE_NAME = re.compile(  # r, r₁ or r_{ij}
    rf"(?P<letter>{_MARKER}*[^\W\d_])(?P<subscript>[₀-₉]*|_\{{(?:[\w,]|{_MARKER})+\}})"
)
_LENGTH = re.compile(r"-?[\d.]+(mm|cm|pt|ex|em|in)")  # 2pt
_EXPECTS_VALUE = re.compile(r"[=+\-(]\s*$")  # text after which a value must come
_ENDS_IN_FACTOR = re.compile(r"[\w)\]⟯]\s*$")
_SMALL_DIGITS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_ACCENT_MARKS = "".join(commands.ACCENTS.values())
# In x_\mathrm{a}, the script has no braces of its own, and is the command with its arguments.
_TAKES_ARGUMENTS = (
    commands.UPRIGHT | commands.WRAPPERS | commands.FRACTIONS | set(commands.ACCENTS) | {r"\sqrt"}
)


def transliterated(text: str) -> list[Piece]:
    """Convert a whole text of LaTeX."""
    return _converted(undecorated(tokens_of(text)))


def _converted(tokens: Iterable[Token]) -> list[Piece]:
    pieces: list[Piece] = []
    stream = Stream(list(tokens))
    for token in stream:
        if token.text == r"\over":  # plain TeX's fraction, of all before it over all after it
            return _fraction(pieces, _converted(stream), token.at)
        if token.text == "{":
            _refuse_power_of_bare_sum(token, stream)
            pieces += _contents(token)
        elif token.text in ("_", "^"):
            _strip_end(pieces)
            stream.put_back([token])
            pieces += _scripts(stream, _last_character(pieces), token.at)
        elif token.text.isspace():
            pieces.append(Piece("\t" if "\n" in token.text else " ", token.at))
        elif token.text in commands.SIGNS:
            pieces.append(Piece(commands.SIGNS[token.text], token.at))
        elif token.text.startswith("\\"):
            pieces += _command(token, stream, pieces)
        else:
            pieces.append(Piece(token.text, token.at))
    return pieces


def _contents(token: Token) -> list[Piece]:
    """Convert what a group holds, or one token by itself."""
    return _converted(token.inside if token.text == "{" else [token])


def _refuse_power_of_bare_sum(group: Token, stream: Stream) -> None:
    """Refuse {a + b}^2, which prints as a + b², though its author may have meant (a + b)²."""
    is_fraction = any(token.text == r"\over" for token in group.inside)
    if stream.peek() == "^" and has_terms(group.inside) and not is_fraction:
        raise MistakeError(
            group.at, "this power may be of the whole sum, or of its last term. Bracket the one."
        )


# Pieces


def _text(pieces: Sequence[Piece]) -> str:
    return "".join(piece.text for piece in pieces)


def _recent_text(pieces: Sequence[Piece]) -> str:
    """Return the end of the text, without the cost of joining all of a long one."""
    return _text(pieces[-8:])


def _last_character(pieces: Sequence[Piece]) -> str:
    """Return the last character that is not an accent, or a space if there is none."""
    return _recent_text(pieces).rstrip(_ACCENT_MARKS)[-1:] or " "


def _strip_end(pieces: list[Piece]) -> None:
    """Remove the spaces at the end, so that a script touches its name."""
    while pieces and not pieces[-1].text.strip():
        pieces.pop()
    if pieces:
        pieces[-1] = pieces[-1]._replace(text=pieces[-1].text.rstrip())


def _between(first: str, pieces: Sequence[Piece], last: str, at: int) -> list[Piece]:
    return [Piece(first, at), *pieces, Piece(last, at)]


def _bracketed(pieces: Sequence[Piece], at: int) -> list[Piece]:
    return _between("⟮", pieces, "⟯", at)


def _fraction(above: Sequence[Piece], below: Sequence[Piece], at: int) -> list[Piece]:
    return _bracketed([*_bracketed(above, at), Piece("/", at), *_bracketed(below, at)], at)


# Commands


def _command(token: Token, stream: Stream, before: Sequence[Piece]) -> list[Piece]:
    """Convert a command, taking its arguments from the stream. `before` is the text so far."""
    name = token.text
    at = token.at
    if name in commands.LETTERS:
        # Spaces keep \beta x from becoming one name, but \beta1 is meant as one.
        ending = "" if stream.touching().isdigit() else " "
        return [Piece(f" {commands.LETTERS[name]}{ending}", at)]
    if name in commands.FUNCTIONS:
        return [Piece(f" {name[1:]} ", at)]
    if name in commands.FRACTIONS:
        above = _contents(stream.argument(token))
        below = _contents(stream.argument(token))
        return _fraction(above, below, at)
    if name == r"\sqrt":
        return _root(token, stream)
    if name in commands.ACCENTS:
        return _accented(token, stream)

    # Typefaces. \rm and \cal are switches, which hold for the rest of their group.
    if name in commands.UPRIGHT:
        return _upright([stream.argument(token)], at)
    if name == r"\rm":
        return _upright(list(stream), at)
    if name in commands.WRAPPERS:
        return _wrapped(token, stream, before)
    if name in commands.TYPEFACES:
        return _in_typeface(name, _converted(stream))

    # Layout
    if name == "\\\\":
        return _line_break(token, stream)
    if name in (r"\begin", r"\end"):
        return _environment(token, stream, before)
    if name in commands.OWN_LINES:
        return _between("\n", _contents(stream.argument(token)), "\n", at)
    if name in commands.BRACKET_SIZES:
        stream.skip(".")  # \right. is a bracket that does not print
        return []
    if name in commands.IGNORED_WITH_ARGUMENT:
        stream.option(token)
        stream.skip("*")
        stream.argument(token)
        return [Piece("\t", at)]
    if name in commands.IGNORED:
        return []

    for_macros = "If it is a macro, paste its \\newcommand too, or write it out."
    raise MistakeError(at, f"{name} is not read. {commands.ADVICE.get(name, for_macros)}")


def _root(token: Token, stream: Stream) -> list[Piece]:
    r"""Convert \sqrt{x} to sqrt⟮x⟯, and \sqrt[n]{x} to the power 1/n."""
    at = token.at
    degree = stream.option(token)
    radicand = _bracketed(_contents(stream.argument(token)), at)
    if degree is None:
        return [Piece(" sqrt", at), *radicand]
    exponent = _fraction([Piece("1", at)], _contents(degree), at)
    return _bracketed([*radicand, Piece("^", at), *exponent], at)


def _accented(token: Token, stream: Stream) -> list[Piece]:
    r"""Convert \bar{r_1} to r̄₁, with the accent on the letter and not on the subscript."""
    argument = stream.argument(token)
    if argument.text in commands.WRAPPERS | commands.UPRIGHT:  # as in \tilde\mathcal{N}
        argument = Token("{", argument.at, (argument, stream.argument(argument)))
    name = _ONE_NAME.fullmatch(_text(_contents(argument)).strip())
    if not name:
        raise MistakeError(
            token.at,
            f"{token.text} must stand over one name. Define a name for what is under it.",
        )
    accent = commands.ACCENTS[token.text]
    return [Piece(f" {name['letter']}{accent}{name['subscript']}", token.at)]


def _upright(tokens: Sequence[Token], at: int) -> list[Piece]:
    """Upright letters are Euler's number, the d of a differential, or words."""
    pieces = _converted(tokens)
    text = _text(pieces).strip()
    if text == "e":
        return [Piece(" ⅇ", at)]
    if _UPRIGHT_D.fullmatch(text):
        return [Piece(" ⅆ" + text.removeprefix("d").strip(), at)]
    return _between(" ", pieces, " ", at)


def _wrapped(token: Token, stream: Stream, before: Sequence[Piece]) -> list[Piece]:
    argument = stream.argument(token)
    is_indicator = spelling(argument) == "1" and stream.skip("_")
    if not is_indicator:
        return _in_typeface(token.text, _contents(argument))
    # The indicator function \mathbf{1}_{t > 5} is the step (t > 5).
    step = _bracketed(_contents(stream.argument(token)), token.at)
    follows_factor = _ENDS_IN_FACTOR.search(_recent_text(before))
    return [Piece(" *", token.at), *step] if follows_factor else step


def _in_typeface(command: str, pieces: list[Piece]) -> list[Piece]:
    """Put the marker of the command's typeface, if it has one, before each letter."""
    if command not in commands.TYPEFACES:
        return pieces
    marker = MARKERS[commands.TYPEFACES[command]]
    return [piece._replace(text=_BEFORE_LETTER.sub(marker, piece.text)) for piece in pieces]


def _line_break(token: Token, stream: Stream) -> list[Piece]:
    r"""Convert \\, \\* or \\[2pt]. A bracket that holds no length belongs to the next line."""
    stream.skip("*")
    bracket = stream.option(token)
    if bracket and not _LENGTH.fullmatch(spelling(bracket)):
        stream.put_back([Token("[", bracket.at), *bracket.inside, Token("]", bracket.at)])
    return [Piece("\n", token.at)]


def _environment(token: Token, stream: Stream, before: Sequence[Piece]) -> list[Piece]:
    r"""Convert \begin{...} or \end{...}, each of which only ends a line."""
    name = spelling(stream.argument(token)).removesuffix("*")
    if name not in commands.ENVIRONMENTS:
        raise MistakeError(
            token.at,
            f"the environment {name} is not read. Paste only the equations, and write a matrix "
            "equation as one equation for each state.",
        )
    if token.text == r"\begin":
        # Cases may be the brace around a whole system, but not a value within an equation.
        if "cases" in name and _EXPECTS_VALUE.search(_recent_text(before)):
            raise MistakeError(
                token.at,
                "a value by cases is not read. Write it with steps, as a (t < 5) + b (t ≥ 5).",
            )
        if name in commands.ENVIRONMENTS_WITH_ARGUMENT:
            stream.option(token)
            stream.argument(token)
        elif name.endswith("ed") and stream.touching() == "[":  # as in \begin{aligned}[t]
            stream.option(token)
    return [Piece("\n", token.at)]


# Subscripts and superscripts


def _scripts(stream: Stream, base: str, at: int) -> list[Piece]:
    """Convert the scripts that come next, with the subscript first, in whichever order they stand.

    `base` is the character to which they are attached.
    """
    are_limits = base in ("∫", "∑")
    scripts: dict[str, list[Piece]] = {"_": [], "^": []}
    while stream.peek() in scripts:
        sign = stream.argument(Token(base, at))
        token = stream.argument(sign)
        if scripts[sign.text] or token.text in scripts:
            raise MistakeError(sign.at, f"this is a second {sign.text}. Put braces around one.")
        # LaTeX prints x_12 as x₁2, which its author will hardly have meant.
        if token.text.isdigit() and stream.touching().isdecimal() and not are_limits:
            raise MistakeError(
                token.at,
                f"only one digit is in this script. Put all of them in {sign.text}{{...}}, or put "
                "* before those that are a factor.",
            )
        if token.text in _TAKES_ARGUMENTS:
            scripts[sign.text] = _command(token, stream, before=[])
        else:
            scripts[sign.text] = _contents(token)

    pieces = []
    if scripts["_"] and are_limits:
        # A limit keeps its gaps, which may part two conditions such as j = 1 and j ≠ i.
        pieces += _between("_{", scripts["_"], "}", at)
    elif scripts["_"]:
        pieces.append(Piece(_subscript_of_name(scripts["_"], base), at))

    if _text(scripts["^"]).strip() == "'":
        pieces.append(Piece("'", at))
    elif scripts["^"]:
        pieces += [Piece("^", at), *_bracketed(scripts["^"], at)]
    return [*pieces, Piece(" ", at)]


def _subscript_of_name(pieces: Sequence[Piece], base: str) -> str:
    """Spell a subscript so that it is one word with its name: ₁₂, _t or _{ij}."""
    text = "".join(_text(pieces).split()).replace("ⅆ", "d").replace("ⅇ", "e")
    if text.isascii() and text.isdigit() and base.isalpha():
        return text.translate(_SMALL_DIGITS)
    return "_t" if text == "t" else f"_{{{text}}}"
