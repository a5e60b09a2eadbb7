"""Tell Euler's number and π from a model's own e and π.

Papers use e for an efficiency and π for a recruitment, and go on to print e^{−dτ} and sin(2πt) in
the same equation. Where convention leaves one sensible reading we take it, and elsewhere we refuse.
If `params` has both names:

    e b e^{−dτ}    is read as    e · b · exp(−dτ)
    sin(πt/6)      has the number π
    e^θ, 2π        are refused
    (e)^θ, 2 (pi)  have the model's own, as a name alone in brackets always does
"""

import math
from collections.abc import Collection, Mapping, Sequence

from .._model.spellings import name_key
from .edition import Edition
from .grammar import Word, closing, word_at
from .tree import Leaf, MistakeError, Node, summands

_OWN_KINDS = ("param", "state", "definition")
# A parameter that is this close to the constant, as 3.14 is to π, was given to stand for it.
_SAME_NUMBER = 1e-3
_REFUSALS = {
    "e": "e may be Euler's number here, or your own e. Write exp(...) for Euler's number, or "
    "(e)^... for a power of your own.",
    "pi": "π may be the number 3.14159… here, or your own pi. Write 3.141592653589793 for the "
    "number, or (pi) in brackets for your own.",
}


class Constants:
    """Decides each e and π of one text."""

    def __init__(self, params: Mapping[str, float], edition: Edition) -> None:
        self._params = params
        self._edition = edition
        self._taken_as_constant: dict[str, Word] = {}  # the first such word for "e" and for "pi"
        self._used_as_own: set[str] = set()

    def is_euler(self, base: Word, exponent: Node) -> bool:
        """Decide whether the base of a power is Euler's number."""
        if base.kind == "e":  # the model has no e, or this one is upright
            return True
        if not self._is_doubtful(base, "e"):
            return False
        if base.kind == "state" and not exponent.leaves:  # the square of a state e, say
            return False

        # Nobody raises an efficiency to the power −dτ or r t, but e^θ and e^0.5 may be either.
        varies = any(leaf.kind != "param" for leaf in exponent.leaves)
        decays = all(term.kind == "neg" and term.leaves for term in summands(exponent))
        if varies or decays:
            return self._take_as_constant(base)
        self._edition.refuse(base.at, _REFUSALS["e"])
        return False

    def with_pi_decided(self, words: Sequence[Word]) -> list[Word]:
        """Give the meaning of the number π to a model's own π in the angle of a season."""
        result = list(words)
        for k, word in enumerate(words):
            is_bracketed = word_at(words, k - 1).text == "(" and word_at(words, k + 1).text == ")"
            if not self._is_doubtful(word, "pi") or is_bracketed:
                continue
            angles = [angle for angle in _angles(words) if k in angle]
            is_season = any(words[j].kind == "time" for angle in angles for j in angle)
            if is_season and word.kind != "state":
                if self._take_as_constant(word):
                    result[k] = word._replace(meaning=Leaf("pi", None))
            elif angles or _stands_like_the_number(words, k):
                self._edition.refuse(word.at, _REFUSALS["pi"])
        return result

    def note_own_use(self, word: Word) -> None:
        """Note a name that has been read as the model's own, for `refuse_unused`."""
        if name_key(word.text) in _REFUSALS:
            self._used_as_own.add(name_key(word.text))

    def refuse_unused(self) -> None:
        """Refuse a text in which every e was taken for the constant, though the user gave an e.

        The user's e must then have been meant for one of those places. The same holds for π.
        """
        for name, word in self._taken_as_constant.items():
            if name not in self._used_as_own and word.kind != "state":
                raise MistakeError(
                    word.at, f"{_REFUSALS[name]} The equations have no other {name}."
                )

    def _is_doubtful(self, word: Word, name: str) -> bool:
        """Test for the model's own "e" or "pi", with a value that is not that constant's."""
        if word.kind not in _OWN_KINDS or name_key(word.text) != name:
            return False
        value = self._params.get(word.meaning.value, math.nan)
        return not math.isclose(value, getattr(math, name), rel_tol=_SAME_NUMBER)

    def _take_as_constant(self, word: Word) -> bool:
        """Return False under the first edition of the rules, which always took the model's own."""
        is_taken = self._edition.takes_new_reading()
        if is_taken:
            self._taken_as_constant.setdefault(name_key(word.text), word)
        return is_taken


def _is_function(word: Word, names: Collection[str]) -> bool:
    return word.kind == "function" and word.meaning.value in names


def _angles(words: Sequence[Word]) -> list[range]:
    """Return the indices of the words in each argument of sin, cos and tan."""
    return [
        range(k + 1, closing(words, k + 1) + 1)
        for k, word in enumerate(words[:-1])
        if _is_function(word, ("sin", "cos", "tan"))
    ]


def _stands_like_the_number(words: Sequence[Word], k: int) -> bool:
    """Test whether the π at k stands as the number often does: in 2π, π/6 or arctan(x)/π."""

    def printed(part: Sequence[Word]) -> list[Word]:
        return [word for word in part if not word.is_invisible and word.type != "TIMES"]

    before = printed(words[:k])[::-1]  # the nearest first
    after = printed(words[k + 1 :])
    is_doubled = word_at(before, 0).text in ("2", "4") and word_at(before, 1).type != "POWER"
    is_divided = word_at(after, 0).type == "OVER" and word_at(after, 1).type == "NUMBER"
    has_arctangent = any(_is_function(word, ("atan", "arctan")) for word in words)
    return is_doubled or is_divided or (word_at(before, 0).type == "OVER" and has_arctangent)
