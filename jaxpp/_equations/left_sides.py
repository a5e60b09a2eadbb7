"""Tell from the left side of a statement what it defines.

    dx =          the differential of the state x
    dx/dt =, x' = its derivative
    dx/x =        its differential per head
    d ln x =      the differential of its logarithm
    S =, f(x) =   a definition

A name may begin with d, so dx = is an equation only if x is a state or the right side has a dt.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from .._model.spellings import name_key
from .._spelling import keyboard_name
from .grammar import Word
from .names import Names
from .statements import Statement
from .tree import MistakeError

LONGEST_NAME = 80
"""No name is longer. The limit keeps the patterns, and the search for factors in a word, fast."""

Kind = Literal["differential", "derivative", "definition"]


class LeftSide(NamedTuple):
    """What a statement defines.

    Attributes:
        kind: "differential" for dx =, "derivative" for dx/dt =, or "definition".
        name: The state, or the name that is defined.
        at: The offset in the text.
        arguments: The keys of a definition's arguments, as the x and t of f(x, t).
        is_per_head: Whether it is divided by the state, as in dx/x =.
        is_log: Whether it is the change in the state's logarithm.
    """

    kind: Kind
    name: str
    at: int
    arguments: tuple[str, ...] = ()
    is_per_head: bool = False
    is_log: bool = False


class _Form(NamedTuple):
    """One way to print the left side of an equation. Its pattern matches a `normal_spelling`."""

    kind: Kind
    pattern: str
    is_per_head: bool = False


_NAME = r"[^\W\d_][\w{},\u0300-\u036f]*"  # a letter, then any letters, subscripts and accents
_STATE = rf"(?P<name>{_NAME})"
_SAME_STATE = r"(?P=name)"
_STATE_OR_LOG = rf"(?P<log>(?:ln|log)(?: | ?\())?{_STATE}(?(log)\)?)"  # x, ln x or log(x)
_FORMS = [
    _Form("derivative", rf"d ?[(\[]?{_STATE_OR_LOG}[)\]]?/d ?t"),  # dx/dt
    _Form("derivative", rf"d/d ?t ?[(\[]?{_STATE_OR_LOG}[)\]]?"),  # d/dt x
    _Form("derivative", rf"{_STATE}'"),  # x'
    _Form("derivative", rf"{_STATE}'/{_SAME_STATE}", is_per_head=True),  # x'/x
    _Form("derivative", rf"1/{_STATE}[ *]?d ?{_SAME_STATE}/d ?t", is_per_head=True),  # 1/x dx/dt
    _Form("derivative", rf"d ?{_STATE}/\(?{_SAME_STATE} ?d ?t\)?", is_per_head=True),  # dx/(x dt)
    _Form("differential", rf"d ?{_STATE}/{_SAME_STATE}", is_per_head=True),  # dx/x
    _Form("differential", rf"d ?[(\[]?{_STATE_OR_LOG}[)\]]?"),  # dx
]
_DEFINITION = re.compile(  # f, or f(x,y)
    rf"(?P<name>{_NAME})(?:[(\[{{](?P<arguments>{_NAME}(?:,{_NAME})*)[)\]}}])?"
)
_ARGUMENT = re.compile(r"(?:[^,{]|\{.*?\})+")  # up to the next comma that is in no subscript
_D_APART = re.compile(rf"d (?P<name>{_NAME})")  # d x
_SUBSCRIPT_PUNCTUATION = re.compile("[{},]")

# Words that end in a differential: the key of dt, σxdB1 or dNtilde; or dB_{prey} as it was typed.
_DIFFERENTIAL_KEY = re.compile(r"d(t|[BWN]\d*(tilde)?)$")
_LABELLED_DIFFERENTIAL = re.compile(r"d[BWNÑ]_\{?\w+\}?$")

_PLAIN_SIGNS = {"OVER": "/", "PRIME": "'", "TIMES": "*", "MINUS": "-"}
_RESPELLINGS = [
    (re.compile(r"\(t\)|_(t|\{t\})(?![^\W_])"), ""),  # x(t) and x_t become x
    (re.compile(r"_\{(\d+),?t\}"), r"\1"),  # x_{1,t} becomes x1
    (re.compile(r"\^\{?\*\}?"), "_star"),  # x^* becomes x_star
    (re.compile(r"\^[({]{0,2}(\d+)[)}]{0,2}"), r"\1"),  # x^{(1)} becomes x1
]
_DOT_ABOVE = re.compile(r"([^\W\d_])\u0307([\w{},]*)")  # ẋ₁, which becomes x₁'


def normal_spelling(words: Sequence[Word]) -> str:
    """Spell a left side in one way: with plain signs, no (t), and a space only between names."""
    text = ""
    previous_type = None
    for word in words:
        if word.is_invisible:
            continue
        if word.type == previous_type == "NAME":
            text += " "
        text += _PLAIN_SIGNS.get(word.type, word.text)
        previous_type = word.type

    text = text.replace("ⅆ", "d")
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return _DOT_ABOVE.sub(r"\1\2'", unicodedata.normalize("NFD", text))


def read_left_side(statement: Statement, known: Names) -> LeftSide:
    """Read a left side. `known` holds the parameters, and any names that are surely states."""
    spelling = normal_spelling(statement.left)
    left_side = _as_equation(spelling, statement, known) or _as_definition(spelling, statement)
    if left_side:
        return left_side

    at = statement.left[0].at
    if match := _D_APART.fullmatch(spelling):
        state = match["name"]
        raise MistakeError(
            at, f"this line has no dt. Write d{state} = (...) dt, or d{state}/dt = (...)."
        )
    raise MistakeError(
        at,
        "the left-hand side must be dx, dx/dt, x', x(0), or a name to define, such as f or f(x).",
    )


def _as_equation(spelling: str, statement: Statement, known: Names) -> LeftSide | None:
    if len(spelling) > 2 * LONGEST_NAME:  # a form has the name at most twice
        return None
    for form in _FORMS:
        match = re.fullmatch(form.pattern, spelling)
        if not match:
            continue
        name = _plain_name(match["name"])
        is_log = bool(match.groupdict().get("log"))
        could_be_one_name = form.kind == "differential" and not (form.is_per_head or is_log)
        is_equation = (
            not could_be_one_name or known.state(name) or _has_differential(statement, known)
        )
        if is_equation and len(name) <= LONGEST_NAME:
            at = statement.left[0].at
            return LeftSide(form.kind, name, at, is_per_head=form.is_per_head, is_log=is_log)
    return None


def _as_definition(spelling: str, statement: Statement) -> LeftSide | None:
    match = _DEFINITION.fullmatch(spelling)
    if not match or len(match["name"]) > LONGEST_NAME:
        return None
    arguments = tuple(map(name_key, _ARGUMENT.findall(match["arguments"] or "")))
    # The normal spelling has lost the (t) of r(t).
    if not arguments and "(t)" in "".join(word.text for word in statement.left):
        arguments = ("t",)
    return LeftSide("definition", _plain_name(match["name"]), statement.left[0].at, arguments)


def _plain_name(name: str) -> str:
    return _SUBSCRIPT_PUNCTUATION.sub("", keyboard_name(name))


def _has_differential(statement: Statement, known: Names) -> bool:
    """Test whether the right side holds a dt, a dB or a dN, or the dy of a known state y."""
    for word in statement.right:
        if word.type != "NAME":
            continue
        text = word.text.removesuffix("_t")
        if _DIFFERENTIAL_KEY.search(name_key(text)) or _LABELLED_DIFFERENTIAL.search(text):
            return True
        is_d_of_state = text.startswith(("d", "ⅆ")) and known.state(text[1:])
        if is_d_of_state and not known.get(text) and not known.get("d"):
            return True
    return False
