"""The table of the names that a text may use, in which any spelling of a name finds it.

If `params` has sigma1, then looking up σ₁, σ_1 or σ_{1} gives the meaning ("param", "sigma1").

A meaning is a `Leaf`. Besides the kinds that stand in a tree, it may have these:

    kind              stands for                                  value
    "definition"      a name that the text defines, S = ...       the name's key
    "formula"         the same with arguments, f(x) = ...         the name's key
    "user_function"   a Python function in `params`               a `UserFunction`
    "function"        a built-in function, such as exp            its name
    "pi", "e"         the numbers π and e                         None
    "integral"        a whole integral, not yet read              its parts
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from .._model.spellings import name_key, written_name
from .tree import Leaf

_UNDERSCORE_NOT_BETWEEN_DIGITS = re.compile(r"(?<!\d)_|_(?!\d)")  # that of d_S, but not of a1_2
# Indices that could be cut in another place if they were run together: 11_2, 1_123 or 1_11.
_LONG_INDEX = re.compile(r"\d\d_\d|\d_\d\d\d|\d_1[1-9]")


class Entry(NamedTuple):
    """A name as it was declared, with its meaning."""

    name: str
    meaning: Leaf


class Names:
    """A table of names with their meanings."""

    def __init__(self, entries: dict[str, tuple[Entry, ...]] | None = None) -> None:
        # Names such as a1_11 and a11_1 share a key, so each key has a tuple of entries.
        self._entries = entries or {}

    @staticmethod
    def of_params(params: Iterable[str]) -> "Names":
        names = Names()
        for name in params:
            names.add(name, Leaf("param", name))
        return names

    def __iter__(self) -> Iterator[Entry]:
        return (entry for entries in self._entries.values() for entry in entries)

    def add(self, name: str, meaning: Leaf) -> None:
        key = name_key(name)
        self._entries[key] = (*self._entries.get(key, ()), Entry(name, meaning))

    def shadowed(self, meanings: Mapping[str, Leaf]) -> "Names":
        """Return a copy in which these names have these meanings, whatever they meant before."""
        new = {name_key(name): (Entry(name, meaning),) for name, meaning in meanings.items()}
        return Names(self._entries | new)

    def entry(self, text: str) -> Entry | None:
        """Find the name that a text spells.

        Underscores do not matter, except between two numbers: a_{1,11} is not a_{11,1}. Even there
        a12 may stand for a1_2, since its digits can be parted in only one way.
        """
        candidates = self._entries.get(name_key(text), ())
        spelling = _with_indices_parted(text)
        for candidate in candidates:
            if _with_indices_parted(candidate.name) == spelling:
                return candidate

        if len(candidates) != 1:
            return None
        (candidate,) = candidates
        spellings = (spelling, _with_indices_parted(candidate.name))
        parted = [name for name in spellings if "_" in name]
        return candidate if len(parted) == 1 and not _LONG_INDEX.search(parted[0]) else None

    def get(self, text: str) -> Leaf | None:
        """Return the meaning of the name that a text spells, or None if it spells none."""
        entry = self.entry(text)
        return entry.meaning if entry else None

    def kind(self, text: str) -> str | None:
        """Return the kind of that meaning, such as "param" or "state"."""
        meaning = self.get(text)
        return meaning.kind if meaning else None

    def state(self, text: str) -> str | None:
        """Return the name of the state that a text spells, or None if it spells no state."""
        meaning = self.get(text)
        return meaning.value if meaning and meaning.kind == "state" else None


def _with_indices_parted(name: str) -> str:
    """Spell a name with underscores only where they part two numbers."""
    return _UNDERSCORE_NOT_BETWEEN_DIGITS.sub("", written_name(name))
