r"""Remove LaTeX that adorns a formula and adds nothing to it: labels, colours and siunitx.

    \underbrace{r x}_{\text{growth}} - \textcolor{red}{d} x + \num{1,5}

gives the tokens of {r x} - {d} x + {1.5}.
"""

import re
from collections.abc import Iterator, Sequence

from .macros import Stream, Token, spelling
from .tree import MistakeError

# Each of these has the sign that comes before its label.
_BRACES = {r"\underbrace": "_", r"\underbracket": "_", r"\overbrace": "^", r"\overbracket": "^"}
_COLOURS = {r"\textcolor", r"\mathcolor", r"\colorbox"}
_STACKS = {r"\overset", r"\underset", r"\stackrel"}
_QUANTITIES = {r"\SI", r"\qty"}
_UNITS = {r"\si", r"\unit"}
_TEXT = {r"\text", r"\textrm", r"\mathrm", r"\mbox", r"\textit", r"\substack", r"\mathclap"}
# What may stand on either side of a whole term. "" is the start or the end of the text.
_BEFORE_A_TERM = {"", "=", "+", "(", "[", r"\{"}
_AFTER_A_TERM = {"", "+", "-", ")", "]", r"\}", ",", ".", ";", "\\\\", "$", "$$", r"\]", r"\end"}
_AFTER_A_TERM |= {r"\label", r"\tag", r"\eqno"}
# What prints no symbol: spaces, the & of an alignment, and the sizes of brackets.
_SPACING = re.compile(r"\s+|&|\\([,;:! ]|q?quad|left|right|[bB]igg?[lr]?|nonumber)")
_SPACE = " "

_THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2},\d{3}")  # 1,250
_SIUNITX_NUMBER = re.compile(
    r"""
    (?P<sign>[-+]?)
    (?P<digits> \d+[.,]?\d* | [.,]\d+ | (?=[eEdD]) )    # 1.5, 1,5 or .5; or none, as in e3
    (?: [eEdD] (?P<exponent>[-+]?\d+) )?                # e-8 or d3
    """,
    re.VERBOSE,
)
_UNIT_WORD = re.compile(r"\\%|\\?[^\W\d_]+")  # \%, \day or kg
_UNIT_POWERS = {r"\per", r"\squared", r"\square", r"\cubed", r"\cubic"}


def has_terms(tokens: Sequence[Token]) -> bool:
    """Test whether a + or a − stands among these tokens outside all brackets."""
    depth = 0
    for token in tokens:
        if token.text in ("(", "[", r"\{"):
            depth += 1
        elif token.text in (")", "]", r"\}"):
            depth -= 1
        elif token.text in ("+", "-") and depth == 0:
            return True
    return False


def _visible(tokens: Sequence[Token]) -> list[Token]:
    return [token for token in tokens if not _SPACING.fullmatch(token.text)]


def _under_brace(brace: Token, stream: Stream, before: Sequence[Token]) -> Token:
    """Take what a brace spans, and drop its label. `before` holds the tokens so far."""
    while stream.option(brace):
        pass
    content = stream.argument(brace)
    if stream.skip(_BRACES[brace.text]):
        label = stream.argument(brace)
        if label.text in _TEXT:  # a label with no braces, as _\text{growth}
            stream.argument(brace)

    # A brace does not print as brackets, but an author may have meant it as such. That matters if
    # it spans a sum that is multiplied or subtracted.
    rest = list(stream)
    stream.put_back(rest)
    inside = _visible(content.inside)
    previous = next((token.text for token in reversed(_visible(before))), "")
    following = next((token.text for token in _visible(rest)), "")
    has_own_sign = has_terms(inside[:1])
    opens_term = previous in _BEFORE_A_TERM or has_own_sign
    is_sum = has_terms(inside[1:] if has_own_sign else inside)
    if is_sum and not (opens_term and following in _AFTER_A_TERM):
        raise MistakeError(
            brace.at,
            "the sign or factor beside this brace may act on its whole sum, or on one term. Put "
            f"the sum in brackets for the first, or take {brace.text} away for the second.",
        )
    return content


def _stacked(command: Token, stream: Stream) -> Token:
    r"""Take the x y of \overset{\text{label}}{x y}, or the = of \overset{def}{=}."""
    label = stream.argument(command)
    content = stream.argument(command)
    is_words = any(token.text in _TEXT for token in label.inside)
    if spelling(content) != "=" and not (is_words and len(spelling(content)) > 1):
        raise MistakeError(
            command.at,
            f"{command.text} may add a label or an accent. Take a label away, and write an accent "
            r"as \dot, \tilde, \bar or \hat.",
        )
    return content


def _number(command: Token, stream: Stream) -> Token:
    """Take the number after a command of siunitx, and spell it as the grammar does."""
    stream.option(command)
    typed = spelling(stream.argument(command)).replace(r"\,", "")
    if _THOUSANDS_OR_DECIMAL.fullmatch(typed):
        raise MistakeError(
            command.at,
            f"{typed} may have a decimal comma, or one between thousands. Write "
            f"{typed.replace(',', '.')} or {typed.replace(',', '')}.",
        )
    match = _SIUNITX_NUMBER.fullmatch(typed)
    if not match:
        raise MistakeError(command.at, f"{command.text} must hold one number, such as 2.4e-8.")
    text = match["sign"] + (match["digits"].replace(",", ".") or "1")
    if match["exponent"]:
        text += f"e{match['exponent']}"
    return Token("{", command.at, tuple(Token(character, command.at) for character in text))


def _check_unit(unit: Token, base_units: set[str]) -> None:
    """Add to the text's `base_units`. Units can be dropped only if all are powers of one."""
    base_units.update(set(_UNIT_WORD.findall(spelling(unit))) - _UNIT_POWERS)
    if len(base_units) > 1 or base_units & {r"\percent", r"\%"}:
        raise MistakeError(
            unit.at,
            "units are not converted. Bring all numbers to the same units, with a percentage as a "
            "fraction, and write them with no unit.",
        )


def _undecorated(tokens: Sequence[Token], units: set[str]) -> Iterator[Token]:
    """Yield the tokens without decorations. `units` collects those of the whole text."""
    stream = Stream(list(tokens))
    before: list[Token] = []
    for token in stream:
        if token.text in _BRACES:
            content = _under_brace(token, stream, before)
        elif token.text in _STACKS:
            content = _stacked(token, stream)
        elif token.text in _COLOURS:
            stream.option(token)
            stream.argument(token)  # the colour
            content = stream.argument(token)
        elif token.text == r"\num":
            content = _number(token, stream)
        elif token.text in _UNITS:
            stream.option(token)
            _check_unit(stream.argument(token), units)
            content = Token(_SPACE, token.at)
        elif token.text == r"\qty" and stream.peek() == "(":  # the physics package's bracket
            continue
        elif token.text in _QUANTITIES:
            content = _number(token, stream)
            _check_unit(stream.argument(token), units)
        else:
            before.append(token)
            yield token._replace(inside=tuple(_undecorated(token.inside, units)))
            continue

        inside = [inner for inner in content.inside or [content] if inner.text != "$"]
        before += inside
        # The spaces keep two numbers, or two names, from running together.
        space = Token(_SPACE, token.at)
        yield Token("{", token.at, (space, *_undecorated(inside, units), space))


def undecorated(tokens: Sequence[Token]) -> list[Token]:
    """Replace each decoration by a group of what it adorns."""
    return list(_undecorated(tokens, set()))
