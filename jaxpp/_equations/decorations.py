"""LaTeX that adorns a formula and adds nothing to it: labelled braces, colours and siunitx."""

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
_BEFORE_A_TERM = {"", "=", "+", "(", "[", r"\{"}
_AFTER_A_TERM = {"", "+", "-", ")", "]", r"\}", ",", ".", ";", "\\\\", "$", "$$", r"\]", r"\end"}
_AFTER_A_TERM |= {r"\label", r"\tag", r"\eqno"}
_SPACING = re.compile(r"\s+|&|\\([,;:! ]|q?quad|left|right|[bB]igg?[lr]?|nonumber)")
_SPACE = " "


def has_terms(tokens: Sequence[Token]) -> bool:
    """Whether a + or a − stands among these tokens outside all brackets."""
    depth = 0
    for token in tokens:
        depth += (token.text in ("(", "[", r"\{")) - (token.text in (")", "]", r"\}"))
        if token.text in ("+", "-") and not depth:
            return True
    return False


def _visible(tokens: Sequence[Token]) -> list[Token]:
    return [token for token in tokens if not _SPACING.fullmatch(token.text)]


def _under_brace(brace: Token, stream: Stream, before: Sequence[Token]) -> Token:
    """What a brace spans, without its label."""
    while stream.option(brace):
        pass
    content = stream.argument(brace)
    if stream.peek() == _BRACES[brace.text]:
        stream.argument(brace)
        if stream.argument(brace).text in _TEXT:  # a label with no braces, as _\text{growth}
            stream.argument(brace)

    # A brace does not print as brackets, but an author may have meant it as such.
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
    """What stands under a label in words, or the = under any label."""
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
    """The argument of siunitx's \\num, whose manual allows 1,5 and 1d3 and e3."""
    stream.option(command)
    typed = spelling(stream.argument(command)).replace(r"\,", "")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", typed):
        raise MistakeError(
            command.at,
            f"{typed} may have a decimal comma, or one between thousands. Write "
            f"{typed.replace(',', '.')} or {typed.replace(',', '')}.",
        )
    match = re.fullmatch(r"([-+]?)(\d+[.,]?\d*|[.,]\d+|(?=[eEdD]))(?:[eEdD]([-+]?\d+))?", typed)
    if not match:
        raise MistakeError(command.at, f"{command.text} must hold one number, such as 2.4e-8.")
    sign, digits, exponent = match.groups()
    text = sign + (digits.replace(",", ".") or "1") + (f"e{exponent}" if exponent else "")
    return Token("{", command.at, tuple(Token(character, command.at) for character in text))


def _check_unit(unit: Token, seen: set[str]) -> None:
    """A unit can be left out only if it needs no converting: all are powers of one."""
    words = re.findall(r"\\%|\\?[^\W\d_]+", spelling(unit))
    seen.update(set(words) - {r"\per", r"\squared", r"\square", r"\cubed", r"\cubic"})
    if len(seen) > 1 or seen & {r"\percent", r"\%"}:
        raise MistakeError(
            unit.at,
            "units are not converted. Bring all numbers to the same units, with a percentage as a "
            "fraction, and write them with no unit.",
        )


def _undecorated(tokens: Sequence[Token], units: set[str]) -> Iterator[Token]:
    stream = Stream(list(tokens))
    before: list[Token] = []
    for token in stream:
        if token.text in _BRACES:
            content = _under_brace(token, stream, before)
        elif token.text in _STACKS:
            content = _stacked(token, stream)
        elif token.text in _COLOURS:
            stream.option(token)
            stream.argument(token)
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

        inside = [x for x in content.inside or [content] if x.text != "$"]
        before += inside
        # The spaces keep two numbers, or two names, from running together.
        space = Token(_SPACE, token.at)
        yield Token("{", token.at, (space, *_undecorated(inside, units), space))


def undecorated(tokens: Sequence[Token]) -> list[Token]:
    """The tokens with each decoration replaced by a group of what it adorns."""
    return list(_undecorated(tokens, set()))
