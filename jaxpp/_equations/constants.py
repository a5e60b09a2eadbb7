"""Tell Euler's number and π from a model's own e and π.

Papers use e for an efficiency and π for a recruitment, and go on to print e^{−dτ} and sin(2πt) in
the same equation. Where convention leaves one sensible reading we take it, and elsewhere we refuse.
A name alone in brackets, as (e) or (pi), is always the model's own.
"""

import math
from collections.abc import Mapping, Sequence

from .edition import Edition
from .grammar import NO_WORD, Word, closing
from .names import key
from .tree import MistakeError, Node, summands

_OWN_KINDS = ("param", "state", "definition")
_TRIGONOMETRIC = {("function", name) for name in ("sin", "cos", "tan")}
_ARCTANGENTS = {("function", "atan"), ("function", "arctan")}
# A parameter that is this close to the constant, as 3.14 is to π, was given to stand for it.
_SAME_NUMBER = 1e-3
_READINGS = {
    "e": "e may be Euler's number here, or your own e. Write exp(...) for Euler's number, or "
    "(e)^... for a power of your own.",
    "pi": "π may be the number 3.14159… here, or your own pi. Write 3.141592653589793 for the "
    "number, or (pi) in brackets for your own.",
}


def _is_own(word: Word, name: str) -> bool:
    return bool(word.meaning) and word.meaning[0] in _OWN_KINDS and key(word.text) == name


def _angles(words: Sequence[Word]) -> list[range]:
    """The places of each argument of sin, cos and tan."""
    found = []
    for k, word in enumerate(words[:-1]):
        if word.meaning in _TRIGONOMETRIC:
            last = closing(words, k + 1) if words[k + 1].type == "OPEN" else k + 1
            found.append(range(k + 1, last + 1))
    return found


def _is_in_known_formula(words: Sequence[Word], k: int) -> bool:
    """Whether the π at k stands as the number often does: in 2π, in π/6, or under an arctangent."""

    def printed(part: Sequence[Word]) -> list[Word]:
        return [x for x in part if x.text not in "⟮⟯" and x.type != "TIMES"]

    *_, earlier, previous = [NO_WORD, NO_WORD, *printed(words[:k])]
    following, later, *_ = [*printed(words[k + 1 :]), NO_WORD, NO_WORD]
    is_doubled = previous.text in ("2", "4") and earlier.type != "POWER"
    is_divided = following.type == "OVER" and later.type == "NUMBER"
    has_arctangent = any(x.meaning in _ARCTANGENTS for x in words)
    return is_doubled or is_divided or (previous.type == "OVER" and has_arctangent)


class Constants:
    """Decides each e and π of one text."""

    def __init__(self, params: Mapping[str, float], edition: Edition) -> None:
        self._params = params
        self._edition = edition
        self._as_constant: dict[str, Word] = {}  # where each was first taken for the constant
        self._as_own: set[str] = set()

    def _stands_for(self, word: Word, constant: float) -> bool:
        value = self._params.get(word.meaning[1], math.nan)
        return math.isclose(value, constant, rel_tol=_SAME_NUMBER)

    def _take_constant(self, word: Word) -> bool:
        is_taken = self._edition.takes_new_reading()
        if is_taken:
            self._as_constant.setdefault(key(word.text), word)
        return is_taken

    def note_own_use(self, word: Word) -> None:
        if (name := key(word.text)) in _READINGS:
            self._as_own.add(name)

    def is_euler(self, base: Word, exponent: Node) -> bool:
        """Whether the base of a power is Euler's number."""
        if base.meaning[0] == "e":
            return True
        if not _is_own(base, "e") or self._stands_for(base, math.e):
            return False
        if base.meaning[0] == "state" and not exponent.leaves:
            return False

        # Nobody raises an efficiency to the power −dτ or r t, but e^θ and e^0.5 may be either.
        varies = any(kind != "param" for kind, _ in exponent.leaves)
        decays = all(term.kind == "neg" and term.leaves for term in summands(exponent))
        if varies or decays:
            return self._take_constant(base)
        self._edition.refuse(base.at, _READINGS["e"])
        return False

    def with_pi_decided(self, words: Sequence[Word]) -> list[Word]:
        """With the number π for a model's own π in the angle of a season, as in sin(πt/6)."""
        decided = list(words)
        padded = [*words, NO_WORD]  # it also stands before the first word, at -1
        for k, word in enumerate(words):
            if not _is_own(word, "pi") or self._stands_for(word, math.pi):
                continue
            if padded[k - 1].text == "(" and padded[k + 1].text == ")":
                continue
            angles = [angle for angle in _angles(words) if k in angle]
            is_season = any(words[j].meaning == ("time", "t") for x in angles for j in x)
            if is_season and word.meaning[0] != "state":
                if self._take_constant(word):
                    decided[k] = word._replace(meaning=("pi", None))
            elif angles or _is_in_known_formula(words, k):
                self._edition.refuse(word.at, _READINGS["pi"])
        return decided

    def refuse_unused(self) -> None:
        """If every e was taken for the constant, the user gave an e for one of those places."""
        for name, word in self._as_constant.items():
            if name not in self._as_own and word.meaning[0] != "state":
                raise MistakeError(
                    word.at,
                    f"{_READINGS[name]} The equations have no other {name}.",
                )
