"""Tell a jump size's function from the constant of the same name, as in "where γ₁(u) = γ₁ u".

Papers mean two things by such a name. With the jump's mark u as its argument it is the function,
and alone it is the constant. Before anything else is read we give the function a name of its own,
so that the example becomes gamma1_size(u) = γ₁ u.
"""

from collections.abc import Collection, Sequence

from .._model.spellings import name_key
from .differentials import marks_of
from .grammar import Word, joined
from .names import Names
from .statements import Statement
from .tree import FUNCTIONS, MistakeError

_SUFFIX = "_size"


def with_size_functions_renamed(statements: Sequence[Statement], known: Names) -> list[Statement]:
    """Rename each such function in all the statements. `known` holds the parameters and laws."""
    marks = marks_of([word for statement in statements for word in statement.right])
    result = list(statements)
    for definition in statements:
        if not _defines_size_function(definition, marks, known):
            continue
        name, _, mark, _ = definition.left
        _refuse_state_as_mark(mark, statements)
        key = name_key(name.text)
        arguments = {mark.text, *marks}
        result = [
            statement._replace(
                left=_renamed(statement.left, key, arguments, known),
                right=_renamed(statement.right, key, arguments, known),
            )
            for statement in result
        ]
    return result


def _defines_size_function(statement: Statement, marks: Collection[str], known: Names) -> bool:
    """Test for γ(u) = ..., where u may be a mark, and γ is also a constant."""
    left_types = [word.type for word in statement.left]
    if statement.is_start or left_types != ["NAME", "OPEN", "NAME", "CLOSE"]:
        return False
    name, _, argument, _ = statement.left
    if argument.text == "t" or not (marks or known.get(argument.text)):
        return False
    # If the right side has γ or γu but `params` has no γ, the constant is missing. Renaming lets
    # us report it so, and not as a definition that uses itself.
    key = name_key(name.text)
    uses_of_constant = (key, key + name_key(argument.text))
    reads_constant = any(name_key(word.text) in uses_of_constant for word in statement.right)
    return bool(known.get(key)) or reads_constant


def _refuse_state_as_mark(mark: Word, statements: Sequence[Statement]) -> None:
    for statement in statements:
        if joined(statement.left).lstrip("dⅆ").removesuffix("(t)") == mark.text:
            raise MistakeError(
                mark.at,
                f"{mark.text} may be the state, or what each jump draws. Rename the second.",
            )


def _renamed(words: Sequence[Word], key: str, marks: Collection[str], known: Names) -> list[Word]:
    """Give the name with this key its new spelling, wherever it is applied to one of the marks."""
    result = []
    for k, word in enumerate(words):
        argument = joined(words[k + 1 : k + 4])
        is_applied = any(argument == f"({mark})" for mark in marks)
        start = _start_of_name(key, word, known) if is_applied else None
        if start is None:
            result.append(word)
            continue
        if start > 0:
            result.append(word._replace(text=word.text[:start]))
        result.append(word._replace(text=key + _SUFFIX, at=word.at + start))
    return result


def _start_of_name(key: str, word: Word, known: Names) -> int | None:
    """Find where a name starts in a word that ends with it, as xγ₁ ends with γ₁."""
    if word.type != "NAME" or word.text in FUNCTIONS:
        return None
    if name_key(word.text) == key:
        return 0
    if known.get(word.text):  # it is another name, which only happens to end so
        return None
    return next((k for k in range(len(word.text)) if name_key(word.text[k:]) == key), None)
