"""One name under its many spellings: σ₁, σ_1, σ_{1} and sigma1; or r̄₁ and r1_bar."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from .._spelling import keyboard_name
from .tree import Leaf

_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "~": "tilde", "\u0304": "bar", "\u0305": "bar"}
_ACCENTS |= {"\u030c": "check"}
_DECORATION = re.compile(
    f"[{''.join(_ACCENTS)}]|_(bar|hat|tilde|check|star|prime|plus|minus)(?![a-z])|(?<=^dN)(tilde)"
)


@lru_cache(2**16)
def written(name: str) -> str:
    """The name in the form that `params` is told to use: sigma1, a1_2, d_S, r_bar."""
    text = unicodedata.normalize("NFD", keyboard_name(name))
    suffixes = [_ACCENTS.get(x[0]) or x[1] or x[2] for x in _DECORATION.finditer(text)]
    text = re.sub(r"[{}]", "", _DECORATION.sub("", text)).replace(",", "_")
    text = re.sub(r"(?<!\d)_(?=\d)", "", text)
    return unicodedata.normalize("NFC", "_".join([text, *suffixes]))


def key(name: str) -> str:
    """The same for all spellings of a name, with or without underscores."""
    return written(name).replace("_", "")


def _exact(name: str) -> str:
    """A key that tells a1_11 from a11_1."""
    return re.sub(r"(?<!\d)_|_(?!\d)", "", written(name))


class _Entry(NamedTuple):
    name: str
    meaning: Leaf


class Names:
    """What each of some names means."""

    def __init__(self, entries: dict[str, tuple[_Entry, ...]] | None = None) -> None:
        self._entries = entries or {}

    @staticmethod
    def of_params(params: Iterable[str]) -> "Names":
        names = Names()
        for name in params:
            names.add(name, ("param", name))
        return names

    def __iter__(self) -> Iterator[_Entry]:
        return (entry for entries in self._entries.values() for entry in entries)

    def add(self, name: str, meaning: Leaf) -> None:
        self._entries[key(name)] = (*self._entries.get(key(name), ()), _Entry(name, meaning))

    def shadowed(self, others: dict[str, Leaf]) -> "Names":
        """A copy in which these names have other meanings."""
        return Names(self._entries | {key(x): (_Entry(x, y),) for x, y in others.items()})

    def entry(self, text: str) -> _Entry | None:
        """The name that a text spells. Two lists of numbers must be parted alike."""
        exact, found = _exact(text), self._entries.get(key(text), ())
        for entry in found:
            if _exact(entry.name) == exact:
                return entry
        # Where one of them runs its numbers together, no number may have two digits.
        for entry in found[:1] if len(found) == 1 else ():
            both = (exact, _exact(entry.name))
            parted = [x for x in both if "_" in x]
            if len(parted) == 1 and not re.search(r"\d\d_\d|\d_\d\d\d|\d_1[1-9]", parted[0]):
                return entry
        return None

    def get(self, text: str) -> Leaf | None:
        entry = self.entry(text)
        return entry.meaning if entry else None

    def kind(self, text: str) -> str | None:
        """Such as "param" or "state"."""
        return meaning[0] if (meaning := self.get(text)) else None
