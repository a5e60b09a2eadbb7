"""Jump sizes that share their name with a constant, as in "where γ₁(u) = γ₁ u".

Papers mean two things by such a name: with the mark as its argument it is the function, and alone
it is the constant. We give the function a name of its own before anything else is read.
"""

from collections.abc import Sequence

from .differentials import marks_of
from .grammar import Word, joined
from .names import Names, key
from .statements import Statement
from .tree import FUNCTIONS, MistakeError

_SUFFIX = "_size"


def _start_of(name: str, word: Word, known: Names) -> int | None:
    """Where the name with this key starts in a word that ends with it, as xγ₁ does with γ₁."""
    if word.type != "NAME" or word.text in FUNCTIONS:
        return None
    if key(word.text) == name:
        return 0
    if known.get(word.text):
        return None
    return next((k for k in range(len(word.text)) if key(word.text[k:]) == name), None)


def _renamed(words: Sequence[Word], name: str, marks: set[str], known: Names) -> list[Word]:
    """With the function's own name wherever this name is applied to a mark."""
    renamed = []
    for k, word in enumerate(words):
        is_applied = any(joined(words[k + 1 : k + 4]) == f"({mark})" for mark in marks)
        start = _start_of(name, word, known) if is_applied else None
        if start is None:
            renamed.append(word)
            continue
        if start:
            renamed.append(word._replace(text=word.text[:start]))
        renamed.append(word._replace(text=name + _SUFFIX, at=word.at + start))
    return renamed


def with_size_functions_renamed(statements: Sequence[Statement], known: Names) -> list[Statement]:
    """`known` holds the parameters, among them any laws."""
    marks = marks_of([word for statement in statements for word in statement.right])
    renamed = list(statements)
    for left, right, is_start in statements:
        if is_start or [word.type for word in left] != ["NAME", "OPEN", "NAME", "CLOSE"]:
            continue
        name = key(left[0].text)
        mark = left[2].text
        if mark == "t" or not (marks or known.get(mark)):
            continue
        # A missing constant is reported under its own name, and not as a circular definition.
        reads_itself = any(key(x.text) in (name, name + key(mark)) for x in right)
        if not known.get(name) and not reads_itself:
            continue
        if any(joined(x.left).lstrip("dⅆ").removesuffix("(t)") == mark for x in statements):
            raise MistakeError(
                left[2].at,
                f"{mark} may be the state, or what each jump draws. Rename the second.",
            )
        arguments = {mark, *marks}
        renamed = [
            x._replace(
                left=_renamed(x.left, name, arguments, known),
                right=_renamed(x.right, name, arguments, known),
            )
            for x in renamed
        ]
    return renamed
