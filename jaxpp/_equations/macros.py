"""LaTeX as a tree of tokens and braced groups, with the author's own macros written out."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .tree import MistakeError

_TOKEN = re.compile(r"%[^\n]*\n?|#(?![1-9])[^\n]*|#[1-9]|\\[a-zA-Z]+|\\[\s\S]|\$\$?|\s+|[\s\S]")
_DEFINERS = {r"\newcommand", r"\renewcommand", r"\providecommand", r"\def", r"\DeclareMathOperator"}
_MOST_DEPTH, _MOST_TOKENS = 40, 200_000


class Token(NamedTuple):
    """A command, a character or a run of spaces; or "{", with what it holds."""

    text: str
    at: int
    inside: "tuple[Token, ...]" = ()


def spelling(token: Token) -> str:
    """What a group holds, as it was typed but without its spaces."""
    return "".join(map(spelling, token.inside)) if token.text == "{" else token.text.strip()


class Stream:
    """Tokens, which are taken from the front."""

    def __init__(self, tokens: "tuple[Token, ...] | list[Token]") -> None:
        self._left = list(reversed(tokens))

    def __iter__(self) -> Iterator[Token]:
        while self._left:
            yield self._left.pop()

    def put_back(self, tokens: "tuple[Token, ...] | list[Token]") -> None:
        self._left += reversed(tokens)

    def peek(self) -> str:
        """The text of the next token that is no space; empty at the end."""
        return next((x.text for x in reversed(self._left) if not x.text.isspace()), "")

    def touching(self) -> str:
        """The text of the very next token."""
        return self._left[-1].text if self._left else ""

    def argument(self, of: Token) -> Token:
        """The next token or group."""
        for token in self:
            if not token.text.isspace():
                return token
        raise MistakeError(of.at, f"{of.text} lacks what should follow it. Complete it.")

    def option(self, of: Token) -> Token | None:
        """What stands next in square brackets, as a group."""
        if self.peek() != "[":
            return None
        inside, opening = [], self.argument(of)
        while (token := self.argument(of)).text != "]":
            inside.append(token)
        return Token("{", opening.at, tuple(inside))


def _grouped(text: str) -> list[Token]:
    levels: list[tuple[int, list[Token]]] = [(0, [])]
    for match in _TOKEN.finditer(text):
        word, at = match[0], match.start()
        if word == "{":
            levels.append((at, []))
        elif word == "}" and len(levels) > 1:
            opening, inside = levels.pop()
            levels[-1][1].append(Token("{", opening, tuple(inside)))
        elif word == "}":
            raise MistakeError(at, "this } closes no such bracket. Match them up.")
        else:
            is_comment = word[0] in "%#" and not re.fullmatch("#[1-9]", word)
            levels[-1][1].append(Token("\n" if is_comment else word, at))
        if len(levels) > _MOST_DEPTH:
            raise MistakeError(at, f"the limit is {_MOST_DEPTH} braces within one another.")
    if len(levels) > 1:
        raise MistakeError(levels[-1][0], "this bracket is not closed. Add }.")
    return levels[0][1]


class _Expander:
    def __init__(self) -> None:
        self.macros: dict[str, tuple[int, Token]] = {}
        self.work = 0

    def _spend(self, at: int, depth: int = 0) -> None:
        self.work += 1
        if self.work > _MOST_TOKENS or depth > _MOST_DEPTH:
            raise MistakeError(at, "written out, the macros pass the limit on size. Expand them.")

    def _define(self, definer: Token, stream: Stream) -> None:
        if stream.peek() == "*":
            stream.argument(definer)
        name, option = spelling(stream.argument(definer)), stream.option(definer)
        count = spelling(option) if option else "0"
        while re.fullmatch("#[1-9]", stream.peek()):
            count = stream.argument(definer).text[1]
        if (
            not re.fullmatch(r"\\\w+", name)
            or not re.fullmatch("[0-9]", count)
            or stream.peek() != "{"
        ):
            raise MistakeError(definer.at, "this macro is of a kind that is not read. Expand it.")
        self.macros[name] = int(count), stream.argument(definer)

    def _filled(self, body: Token, given: dict[str, Token], at: int, depth: int = 0) -> Token:
        self._spend(at, depth)
        inside = tuple(self._filled(x, given, at, depth + 1) for x in body.inside)
        return given.get(body.text) or Token(body.text, at, inside)

    def expanded(self, tokens: "tuple[Token, ...] | list[Token]", depth: int = 0) -> list[Token]:
        found, stream = list[Token](), Stream(tokens)
        for token in stream:
            self._spend(token.at, depth)
            if token.text in _DEFINERS:
                self._define(token, stream)
            elif token.text in self.macros:
                count, body = self.macros[token.text]
                given = {f"#{k + 1}": stream.argument(token) for k in range(count)}
                filled = self._filled(body, given, token.at)
                # As a script or an argument, a macro counts as one group.
                stream.put_back([filled] if found and found[-1].text in "_^" else filled.inside)
            else:
                found.append(token._replace(inside=tuple(self.expanded(token.inside, depth + 1))))
        return found


def tokens_of(text: str) -> list[Token]:
    """Of a whole document only the body counts, though its preamble may define macros."""
    tokens = _Expander().expanded(_grouped(text))
    for k, token in enumerate(tokens[:-1]):
        if token.text == r"\begin" and spelling(tokens[k + 1]) == "document":
            return tokens[k + 2 :]
    return tokens
