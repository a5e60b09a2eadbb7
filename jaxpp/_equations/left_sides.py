"""What the left side of a statement defines."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .._spelling import keyboard_name
from .grammar import Word
from .names import Names, key
from .statements import Statement
from .tree import MistakeError

LONGEST_NAME = 80
_NAME = r"[^\W\d_][\w{},\u0300-\u036f]*"
_LOG = rf"(?P<log>(?:ln|log)(?: | ?\())?(?P<name>{_NAME})(?(log)\)?)"
_OWN = r"(?P=name)"
_FORMS = [
    ("derivative", False, rf"d ?[(\[]?{_LOG}[)\]]?/d ?t"),
    ("derivative", False, rf"d/d ?t ?[(\[]?{_LOG}[)\]]?"),
    ("derivative", False, rf"(?P<name>{_NAME})'"),
    ("derivative", True, rf"(?P<name>{_NAME})'/{_OWN}"),
    ("derivative", True, rf"1/(?P<name>{_NAME})[ *]?d ?{_OWN}/d ?t"),
    ("derivative", True, rf"d ?(?P<name>{_NAME})/\(?{_OWN} ?d ?t\)?"),
    ("differential", True, rf"d ?(?P<name>{_NAME})/{_OWN}"),
    ("differential", False, rf"d ?[(\[]?{_LOG}[)\]]?"),
]


class Head(NamedTuple):
    kind: str  # "differential" for dx =, "derivative" for dx/dt =, or "definition"
    name: str
    at: int
    formals: tuple[str, ...] = ()
    per_head: bool = False  # as in dx/x =
    log: bool = False  # as in d ln x =


def _plain(name: str) -> str:
    return re.sub("[{},]", "", keyboard_name(name))


def shape_of(words: Sequence[Word]) -> str:
    """The words in one spelling, without the time, and with raised labels as part of a name."""
    signs = {"OVER": "/", "PRIME": "'", "TIMES": "*", "MINUS": "-"}
    shown = [x for x in words if x.text not in "⟮⟯"]
    text = "".join(
        " " * (k > 0 and x.type == shown[k - 1].type == "NAME") + signs.get(x.type, x.text)
        for k, x in enumerate(shown)
    ).replace("ⅆ", "d")
    text = re.sub(r"_\{(\d+),?t\}", r"\1", re.sub(r"\(t\)|_(t|\{t\})(?![^\W_])", "", text))
    text = re.sub(r"\^[({]{0,2}(\d+)[)}]{0,2}", r"\1", re.sub(r"\^\{?\*\}?", "_star", text))
    return re.sub(r"([^\W\d_])\u0307([\w{},]*)", r"\1\2'", unicodedata.normalize("NFD", text))


def _moves(statement: Statement, known: Names) -> bool:
    """Whether its right side holds a differential, or that of one of the `known` states."""
    names = [x.text.removesuffix("_t") for x in statement.right if x.type == "NAME"]
    has_noise = any(re.search(r"d(t|[BWN]\d*(tilde)?)$", key(x)) for x in names)
    has_noise = has_noise or any(re.search(r"d[BWNÑ]_\{?\w+\}?$", x) for x in names)
    others = (known.kind(x[1:]) for x in names if x[0] in "dⅆ" and not known.get(x))
    return has_noise or ("state" in others and not known.get("d"))


def head(statement: Statement, known: Names) -> Head:
    """`known` holds the parameters, and any names that are known to be states."""
    at, shape = statement.left[0].at, shape_of(statement.left)
    for kind, per_head, pattern in _FORMS if len(shape) <= 2 * LONGEST_NAME else ():
        if match := re.fullmatch(pattern, shape):
            name, log = _plain(match["name"]), bool(match.groupdict().get("log"))
            is_sure = kind == "derivative" or per_head or log or known.kind(name) == "state"
            if len(name) <= LONGEST_NAME and (is_sure or _moves(statement, known)):
                return Head(kind, name, at, (), per_head, log)
    if match := re.fullmatch(rf"({_NAME})(?:[(\[{{]({_NAME}(?:,{_NAME})*)[)\]}}])?", shape):
        arguments = re.findall(r"(?:[^,{]|\{.*?\})+", match[2] or "")
        has_time = "(t)" in "".join(x.text for x in statement.left) and not arguments
        if len(match[1]) <= LONGEST_NAME:
            return Head("definition", _plain(match[1]), at, (*map(key, arguments), *"t" * has_time))
    if change := re.fullmatch(rf"d ({_NAME})", shape):
        raise MistakeError(
            at, f"this line has no dt. Write d{change[1]} = (...) dt, or d{change[1]}/dt = (...)."
        )
    raise MistakeError(
        at,
        "the left-hand side must be dx, dx/dt, x', x(0), or a name to define, such as f or f(x).",
    )
