"""What each word means: the names that are declared tell σ₁x from one name, and x(t) from x·(t)."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .._spelling import GREEK
from . import differentials, missing, scripts
from .ambiguities import refuse_two_readings, subscripted_names
from .constants import Constants
from .differentials import differential
from .edition import Edition
from .grammar import Word, closing, joined, limits, outside_brackets
from .left_sides import LONGEST_NAME
from .names import Names, key, written
from .source import Source
from .tree import FUNCTIONS, Leaf, MistakeError
from .typefaces import Appearances

_BUILT_IN: dict[str, Leaf] = {name: ("function", name) for name in FUNCTIONS if name != "Gamma"}
_BUILT_IN |= {"pi": ("pi", None), "t": ("time", "t")}
_PRINTED_NAMES = ("param", "state", "definition", "formula", "given", "diff")
_AT_TIME = re.compile(r"_t$|_\{t\}$|,?t(?=\}$)")


class Integral(NamedTuple):
    """One over the past, before its parts are read."""

    low: Sequence[Word]
    high: Sequence[Word]
    variable: str
    body: Sequence[Word]


def _pulled_out(words: Sequence[Word]) -> list[Word]:
    """With each integral as one word, since its variable has a meaning within it alone."""
    found = list(words)
    while (k := next((k for k, x in enumerate(found) if x.type == "INTEGRAL"), None)) is not None:
        low, high, first = limits(found, k)
        for j in outside_brackets(found, first):
            text, end = found[j].text, j + 1
            if text == "d" and end < len(found) and found[end].type == "NAME":
                text, end = text + found[end].text, end + 1
            match = re.fullmatch(r"(\w*)[dⅆ]([^\W\dt])", text)
            body = (
                [*found[first:j], *[found[j]._replace(text=match[1])] * bool(match[1])]
                if match
                else []
            )
            if match and low and high and any(match[2] in x.text for x in body):
                found[k:end] = [
                    Word(
                        "NAME", "∫", found[k].at, ("integral", Integral(low, high, match[2], body))
                    )
                ]
                break
        else:
            raise MistakeError(
                found[k].at,
                "this integral is not read. Write one over the past as ∫_0^τ x(t − s) ds, and one "
                "over marks as ∫ γ(u) x Ñ(dt, du).",
            )
    return found


@dataclass(frozen=True)
class Vocabulary:
    known: Names
    edition: Edition
    constants: Constants
    appearances: Appearances
    subscripted: frozenset[str]  # the names that the text prints with the subscript t
    is_latex: bool = False
    has_regimes: bool = False
    differentials: str = ""  # which may stand here: "all", or only those marked "upright"
    # These are shared by all the expressions of a text.
    lacking: missing.Missing = field(default_factory=missing.Missing)
    domains: dict[str, str] = field(default_factory=dict)
    coefficients: set[str] = field(default_factory=set)  # the parameters that are printed as r(t)

    @staticmethod
    def of(
        source: Source, known: Names, params: Mapping[str, float], has_regimes: bool = False
    ) -> "Vocabulary":
        return Vocabulary(
            known=known,
            edition=source.edition,
            constants=Constants(params, source.edition),
            appearances=Appearances(source.text, source.typefaces, source.edition),
            subscripted=subscripted_names(source.text),
            is_latex=source.is_latex,
            has_regimes=has_regimes,
        )

    def within(self, names: dict[str, Leaf], differentials: str = "") -> "Vocabulary":
        return replace(self, known=self.known.shadowed(names), differentials=differentials)

    def _meaning(self, text: str, rarer: bool = False) -> Leaf | None:
        is_upright = text[0] == "ⅆ"
        may_be_noise = self.differentials == "all" or (is_upright and self.differentials)
        if not (is_upright and may_be_noise) and (
            found := self.known.get(text) or _BUILT_IN.get(key(text))
        ):
            return found
        if may_be_noise and text[0] in "dⅆ" and len(text) > 1:
            if (
                (rarer or is_upright)
                and self.known.kind(text[1:]) == "state"
                and not differential(text)
            ):
                return "diff", ("of", self.known.get(text[1:])[1])  # type: ignore[index]
            bare = _AT_TIME.sub("", text)
            if name := differential(bare, rarer or is_upright) or differential(bare):
                return "diff", name
        if (bare := _AT_TIME.sub("", text)) != text and bare:
            found = self._meaning(bare, rarer)
            return found if found and found[0] != "time" else None
        return None

    def _is_loose(self, text: str) -> bool:
        """Whether it spells a name such as d_S, but without the subscript that sets it apart."""
        entry = self.known.entry(text)
        has_subscript = entry and re.search(r"_[^\W\d]", written(entry.name))
        return bool(has_subscript and re.fullmatch(r"[^\W_₀-₉]+", text) and text != entry.name)  # type: ignore[union-attr]

    def _is_exact(self, reading: Sequence[Word]) -> bool:
        return not any(self._is_loose(word.text) for word in reading)

    def _refuse_lost_underscore(self, word: Word, readings: Sequence[Sequence[Word]]) -> None:
        """dS may be d_S or d times S."""

        def spelt_out(piece: Word) -> str:
            entry = self.known.entry(piece.text)
            return entry.name if entry and self._is_loose(piece.text) else piece.text

        first, second = ("*".join(map(spelt_out, reading)) for reading in readings[:2])
        self.edition.refuse(
            word.at, f"{word.text} may be {first} or {second}. Write the one that you mean."
        )

    def _readings(self, word: Word, raised: bool, rarer: bool = False) -> list[list[Word]]:
        """Up to three ways to cut it into known names. A last e that is `raised` is Euler's."""
        text = word.text
        bound = r"_\{.*?\}|_.|[\u0300-\u036f]|(?<=ⅆ)."
        inside = {k for x in re.finditer(bound, text) for k in range(x.start(), x.end())}
        found: dict[int, list[list[Word]]] = {len(text): [[]]}
        for i in reversed([k for k in range(len(text)) if k not in inside]):
            found[i] = []
            for j in sorted((k for k in found if k > i and found[k]), reverse=True):
                meaning, is_last = self._meaning(piece := text[i:j], rarer), j == len(text)
                if is_last and raised and (piece == "ⅇ" or (not meaning and piece == "e")):
                    meaning = "e", None
                if meaning and (meaning[0] != "diff" or is_last):
                    own = Word("NAME", piece, word.at + i, meaning)
                    found[i] += [[own, *rest] for rest in found[j]]
            del found[i][3:]
        return found.get(0, [])

    def _unknown(self, word: Word, after: Sequence[Word]) -> list[Word]:
        """Note what is missing, and read on as if those were parameters."""
        is_applied = bool(after) and after[0].text == "("
        missing.refuse_foreign(word, is_applied)
        differentials.refuse_other_noise(word)
        if differential(word.text):
            fix = "With noise, write the equation as dx = (...) dt + σ x dB."
            raise MistakeError(word.at, f"{word.text} is unknown. {fix}")
        if self.differentials and (noise := re.search(r"(?<=.)[dⅆ](t|[BWNÑ][\d₀-₉]*)$", word.text)):
            first = word._replace(text=word.text[: noise.start()])
            return [
                *self._split(first, ()),
                Word("NAME", noise[0], word.at, ("diff", differential(noise[0]))),
            ]
        found, at = [], word.at
        for piece in missing.pieces(
            word._replace(text=_AT_TIME.sub("", word.text) or word.text), self.known, self.is_latex
        ):
            is_euler = (
                piece in "eⅇ" and after and after[0].type == "POWER" and word.text.endswith(piece)
            )
            meaning = self._meaning(piece) or (("e", None) if is_euler else None)
            found.append(Word("NAME", piece, at, meaning or ("param", piece)))
            at += len(piece)
            if not meaning:
                is_last = at >= word.at + len(_AT_TIME.sub("", word.text))
                is_of_time = bool(_AT_TIME.search(word.text)) or joined(after[:3]) == "(t)"
                following = after if is_last else ()
                self.lacking.add(found[-1], following, is_last and is_of_time, self.known)
        if len(found) > 1:
            self.lacking.notes[f"{word.text} is taken for {'*'.join(x.text for x in found)}."] = (
                None
            )
        return found

    def _split(self, word: Word, after: Sequence[Word], in_drift: bool = False) -> list[Word]:
        """`in_drift` says that a dt multiplies this word, which can then be no differential."""
        raised = bool(after) and after[0].type in ("POWER", "RAISED")
        if word.text == "Γ" and not self.known.get("Γ") and _is_gamma(after):
            if joined(after[:3]) == "(t)":
                self.edition.refuse(
                    word.at,
                    "Γ(t) may be white noise or Euler's function. Write dB/dt for white noise, and "
                    "Γ(t + 0) for the function.",
                )
            return [word._replace(meaning=("function", "Gamma"))]
        whole = None if word.text == "ⅇ" else self._meaning(word.text)
        if whole == ("pi", None) and word.text == "pi" and all(map(self.known.get, "pi")):
            self.edition.refuse(word.at, "pi may be the number or a product. Write π or p*i.")
        if whole and whole[0] != "diff" and not self._is_loose(word.text):
            return [word._replace(meaning=whole)]
        is_spelt = word.text in GREEK.values() and not whole
        readings = [] if is_spelt or len(word.text) > LONGEST_NAME else self._readings(word, raised)
        readings = readings or (
            [] if is_spelt or len(word.text) > LONGEST_NAME else self._readings(word, raised, True)
        )
        if whole and whole[0] != "diff" and len(readings) > 1 and not self.is_latex:
            self._refuse_lost_underscore(word, readings)
            return [word._replace(meaning=whole)]
        preferences: list[Callable[[list[Word]], bool]] = [
            # dt is never d times t, and exp is never e times x times p.
            lambda x: x[-1].meaning == ("diff", "t"),
            lambda x: x[-1].meaning[0] == "function",
            self._is_exact,
            lambda x: not in_drift or x[-1].meaning[0] != "diff",
        ]
        for prefers in preferences:
            preferred = list(filter(prefers, readings)) or readings
            # LaTeX prints its subscripts, but plain text may have lost them.
            if prefers == self._is_exact and preferred != readings and not self.is_latex:
                self._refuse_lost_underscore(word, readings)
            readings = preferred
        if not readings:
            return self._unknown(word, after)
        if len(readings) > 1:
            first, second = ("*".join(x.text for x in reading) for reading in readings[:2])
            noise = any(x[-1].meaning[0] == "diff" for x in readings)
            raise MistakeError(
                word.at,
                f"{word.text} may be {first} or {second}. Put * between factors"
                + (", or give the noise a number." if noise else "."),
            )
        *factors, last = readings[0]
        is_of_a_state = last.meaning[0] == "diff" and last.meaning[1][0] == "of"
        if in_drift and is_of_a_state and last.text[0] == "d":  # in (… − dy) dt, d is a rate
            rate, state = last._replace(text="d"), last._replace(text=last.text[1:], at=last.at + 1)
            return [*factors, *self._unknown(rate, ()), *self._split(state, after)]
        return readings[0]

    def _is_label(self, word: Word, suffix: str) -> bool:
        """Whether a superscript is part of the name. Nobody prints a power of 0, or of *."""
        if suffix in ("0", "_star", "_prime", "_plus", "_minus"):
            return True
        bare = _AT_TIME.sub("", word.text) or word.text
        readings = self._readings(word, True) if len(word.text) <= LONGEST_NAME else []
        if any(x[-1].meaning[0] != "diff" for x in readings):
            return False
        if self.differentials and re.search(r"[dⅆ](?:[BWwωENÑ]|N\u0303)$", bare):
            if suffix == "_H":
                raise MistakeError(
                    word.at,
                    "fractional Brownian motion is not simulated. If H only labels an ordinary "
                    "one, write it as a subscript.",
                )
            return True
        return any(self.known.get(bare[i:] + suffix) for i in range(len(bare)))

    def _with_decorations(self, words: Sequence[Word]) -> list[Word]:
        """With S^0 as the name S0, x^* as x_star, and dW^1 as dW1."""
        found, k = list[Word](), 0
        while k < len(words):
            word, k = words[k], k + 1
            script = word.type == "NAME" and not word.meaning and scripts.raised(words[k : k + 8])
            if script and self._is_label(word, script[0]):
                if script[0] == "_prime" and self.known.kind(word.text) == "state":
                    raise MistakeError(
                        word.at, "a derivative cannot stand on the right. Write it out."
                    )
                text = (_AT_TIME.sub("", word.text) or word.text) + script[0]
                word, k = word._replace(text=text), k + script[1]
            found.append(word)
        return found

    def _without_arguments(self, words: Sequence[Word]) -> list[Word]:
        """r(ξ(t)) as the r that regimes switch; and g(x) as g, where x stands for all x_i."""
        found, k = list[Word](), 0
        while k < len(words):
            found.append(word := words[k])
            k += 1
            if (
                word.type != "NAME"
                or k == len(words)
                or words[k].text != ("{" if word.text[-1] == "_" else "(")
            ):
                continue
            last = closing(words, k)
            match = re.fullmatch(
                r"([^\W\d_])(\(t\^?-?\)|_t|_\{t\^?-?\})?", joined(words[k + 1 : last])
            )
            if not match or self._meaning(match[1]):
                continue
            if (
                self.known.kind(f"{match[1]}1") == "state"
                and self.known.kind(word.text) == "formula"
            ):
                k = last + 1
            elif self.has_regimes and self.known.kind(word.text.rstrip("_")) in ("param", None):
                found[-1], k = word._replace(text=word.text.rstrip("_")), last + 1
            elif match[2] and self.known.kind(word.text.rstrip("_")) == "param":
                raise MistakeError(
                    words[k + 1].at,
                    f"{match[1]} is unknown. If it switches {word.text.rstrip('_')} at random, "
                    "give regimes=. If it is a factor, put * before the bracket.",
                )
        return found

    def resolved(self, words: Sequence[Word]) -> Iterator[Word]:
        """With each name's meaning, and with those that are applied to something marked as such."""
        words = _pulled_out(differentials.with_clocks(words, self.known, self.domains))
        words = self._with_decorations(scripts.checked(self._without_arguments(words)))
        split, in_drift = list[Word](), _places_in_drift(words)
        for k, word in enumerate(words):
            if word.type == "NAME" and not word.meaning:
                split += self._split(word, words[k + 1 : k + 40], k in in_drift)
            else:
                split.append(
                    word._replace(meaning=("function", "sqrt")) if word.type == "BARE" else word
                )
        split = scripts.with_powers_after_calls(split)
        if not self.lacking.names:
            refuse_two_readings(split, self.subscripted, self.edition)
            for word in split:
                if word.meaning and word.meaning[0] in _PRINTED_NAMES:
                    self.appearances.check(word.meaning, [word])
        split = self.constants.with_pi_decided(split)
        for k, word in enumerate(split):
            kind, opens = (
                word.meaning and word.meaning[0],
                split[k + 1].type == "OPEN" if k + 1 < len(split) else False,
            )
            if kind == "function":
                yield word._replace(type="CALL" if opens else "BARE")
            elif (
                kind and opens and split[k + 1].text == "(" and self._is_applied(word, split, k + 2)
            ):
                yield word._replace(type="CALL")
            else:
                yield word

    def _is_applied(self, word: Word, words: Sequence[Word], first: int) -> bool:
        """Whether a name is applied to the bracket whose content starts there, or multiplies."""
        kind, inside = word.meaning[0], [words[k] for k in outside_brackets(words, first)]
        if kind in ("formula", "given"):
            return True
        times = {x.meaning[0] for x in inside if x.meaning} & {"time", "dummy"}
        if not times or any(x.type == "COMPARE" for x in inside):
            return False
        if kind == "param":
            return len(inside) == 1 or (
                inside[0].text == "t" and key(word.text) in self.coefficients
            )
        return kind not in ("time", "dummy", "pi", "formal", "integral")


def _is_gamma(after: Sequence[Word]) -> bool:
    """Whether what follows a Γ is the argument of Euler's function, as in a gamma kernel."""
    inside = joined(after[: closing(after, 0) + 1]) if after and after[0].text == "(" else ""
    return bool(re.fullmatch(r"\([\w.]+([-+]\d)*\)", inside))


def _places_in_drift(words: Sequence[Word]) -> set[int]:
    """Those of the words that stand before a dt in the same term."""
    found, first = set[int](), 0
    for k in outside_brackets(words):
        if words[k].type in ("PLUS", "MINUS"):
            first = k
        elif words[k].type == "NAME" and re.search("[dⅆ]t$", words[k].text):
            found.update(range(first, k))
    return found
