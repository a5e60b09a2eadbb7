r"""Cut LaTeX into tokens and braced groups, and write out the author's own macros.

    \newcommand{\s}[1]{\sigma_{#1}}  \s{2} x

gives the tokens \sigma, _, a group that holds 2, a space, and x. Each token keeps its offset in the
text. Those that a macro has produced have the offset of the place where it was used.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from .tree import MistakeError

_TOKEN = re.compile(
    r"""
    (?P<comment> %[^\n]*\n? | \#(?![1-9])[^\n]* )   # LaTeX's comment, or ours
    | \#[1-9]                                       # an argument of a macro
    | \\[a-zA-Z]+ | \\[\s\S]                        # a command, such as \frac or \,
    | \$\$? | \s+
    | [\s\S]                                        # any other character
    """,
    re.VERBOSE,
)
_MACRO_ARGUMENT = re.compile("#[1-9]")
_MACRO_NAME = re.compile(r"\\\w+")
_DEFINERS = {r"\newcommand", r"\renewcommand", r"\providecommand", r"\def", r"\DeclareMathOperator"}

# A macro that uses itself never ends. These limits are far above what any paper needs.
_MOST_DEPTH = 40
_MOST_TOKENS = 200_000


class Token(NamedTuple):
    """A command, a character, or a run of spaces. A group is "{", with what it holds `inside`."""

    text: str
    at: int
    inside: "tuple[Token, ...]" = ()


def spelling(token: Token) -> str:
    """Return the text of a token, or of what a group holds, without any spaces."""
    return "".join(map(spelling, token.inside)) if token.text == "{" else token.text.strip()


class Stream:
    """A queue of tokens. While a loop takes them one by one, a command can take its arguments."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self._stack = list(reversed(tokens))  # the next token is the last

    def __iter__(self) -> Iterator[Token]:
        while self._stack:
            yield self._stack.pop()

    def put_back(self, tokens: Sequence[Token]) -> None:
        """Make these the next tokens."""
        self._stack += reversed(tokens)

    def peek(self) -> str:
        """Return the text of the next token that is not a space, or "" at the end."""
        texts = (token.text for token in reversed(self._stack))
        return next((text for text in texts if not text.isspace()), "")

    def touching(self) -> str:
        """Return the text of the very next token, even if it is a space, or "" at the end."""
        return self._stack[-1].text if self._stack else ""

    def argument(self, command: Token) -> Token:
        """Take the next token or group, as an argument of this command."""
        for token in self:
            if not token.text.isspace():
                return token
        raise MistakeError(command.at, f"{command.text} lacks what should follow it. Complete it.")

    def option(self, command: Token) -> Token | None:
        """Take an optional argument in square brackets, as a group, if one comes next."""
        if self.peek() != "[":
            return None
        opening = self.argument(command)
        inside = []
        while (token := self.argument(command)).text != "]":
            inside.append(token)
        return Token("{", opening.at, tuple(inside))

    def skip(self, text: str) -> bool:
        """Drop the next token if it has this text, and say whether it had."""
        if self.peek() != text:
            return False
        self.argument(Token(text, 0))
        return True


def tokens_of(text: str) -> list[Token]:
    """Return a text's tokens. Of a whole document only the macros and the body count."""
    tokens = _Expander().expanded(_grouped(text))
    for k, token in enumerate(tokens[:-1]):
        if token.text == r"\begin" and spelling(tokens[k + 1]) == "document":
            return tokens[k + 2 :]
    return tokens


class _OpenGroup(NamedTuple):
    at: int
    tokens: list[Token]


def _grouped(text: str) -> list[Token]:
    """Cut the text into tokens, and gather what stands in braces into groups."""
    whole_text = _OpenGroup(0, [])
    groups = [whole_text]
    for match in _TOKEN.finditer(text):
        at = match.start()
        if match[0] == "{":
            groups.append(_OpenGroup(at, []))
            if len(groups) > _MOST_DEPTH:
                raise MistakeError(at, f"the limit is {_MOST_DEPTH} braces within one another.")
        elif match[0] == "}":
            group = groups.pop()
            if group is whole_text:
                raise MistakeError(at, "this } closes no such bracket. Match them up.")
            groups[-1].tokens.append(Token("{", group.at, tuple(group.tokens)))
        else:
            groups[-1].tokens.append(Token("\n" if match["comment"] else match[0], at))
    if groups[-1] is not whole_text:
        raise MistakeError(groups[-1].at, "this bracket is not closed. Add }.")
    return whole_text.tokens


class _Macro(NamedTuple):
    argument_count: int
    body: Token


class _Expander:
    """Collects the macros of one text, and replaces each use of one by its body."""

    def __init__(self) -> None:
        self._macros: dict[str, _Macro] = {}
        self._token_count = 0

    def expanded(self, tokens: Sequence[Token], depth: int = 0) -> list[Token]:
        result: list[Token] = []
        stream = Stream(tokens)
        for token in stream:
            self._count(token.at, depth)
            if token.text in _DEFINERS:
                self._define(token, stream)
            elif token.text in self._macros:
                count, body = self._macros[token.text]
                arguments = {f"#{k + 1}": stream.argument(token) for k in range(count)}
                group = self._filled_in(body, arguments, token.at)
                # In x_\name, the whole body is the subscript. It goes back into the stream, since
                # it may use further macros.
                is_script = bool(result) and result[-1].text in ("_", "^")
                stream.put_back([group] if is_script else group.inside)
            else:
                result.append(token._replace(inside=tuple(self.expanded(token.inside, depth + 1))))
        return result

    def _define(self, definer: Token, stream: Stream) -> None:
        r"""Read the rest of \newcommand{\name}[2]{body}, or of \def\name#1#2{body}."""
        stream.skip("*")
        name = spelling(stream.argument(definer))
        option = stream.option(definer)
        count = spelling(option) if option else "0"
        while _MACRO_ARGUMENT.fullmatch(stream.peek()):
            count = stream.argument(definer).text.removeprefix("#")
        if not (
            _MACRO_NAME.fullmatch(name) and re.fullmatch("[0-9]", count) and stream.peek() == "{"
        ):
            raise MistakeError(definer.at, "this macro is of a kind that is not read. Expand it.")
        self._macros[name] = _Macro(int(count), stream.argument(definer))

    def _filled_in(
        self, token: Token, arguments: Mapping[str, Token], at: int, depth: int = 0
    ) -> Token:
        """Copy a macro's body, with these tokens for #1, #2 and so on, and with the offset `at`."""
        self._count(at, depth)
        if token.text in arguments:
            return arguments[token.text]
        inside = tuple(self._filled_in(inner, arguments, at, depth + 1) for inner in token.inside)
        return Token(token.text, at, inside)

    def _count(self, at: int, depth: int) -> None:
        self._token_count += 1
        if self._token_count > _MOST_TOKENS or depth > _MOST_DEPTH:
            raise MistakeError(at, "written out, the macros pass the limit on size. Expand them.")
