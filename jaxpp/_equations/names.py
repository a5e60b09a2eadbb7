"""What each word means: the names that are declared tell σ₁x from one name, and x(t) from x·(t)."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from .._spelling import GREEK, spelt
from . import scripts
from .grammar import Statement, Word
from .tree import FUNCTIONS, Leaf, MistakeError

_LONGEST = 80
_DIFFERENTIAL = re.compile(r"d(t|[BWNÑ](\d*|[a-z]))")


def _pieces(word: str) -> list[str]:
    """The spelling of each character, in which underscores and braces count for nothing."""
    return [re.sub("[_{},]", "", spelt(x)) for x in word]


def key(name: str) -> str:
    """The same for σ₁, σ_1, σ_{1} and sigma1."""
    joined = unicodedata.normalize("NFC", "".join(_pieces(name)))
    return re.sub(r"^d(~N|N~|Ntilde)(\d*)$|^dN(\d+)~$", r"dÑ\2\3", joined)


def _plain(name: str) -> str:
    return re.sub("[{},]", "", spelt(name))


class Head(NamedTuple):
    """What a statement defines."""

    kind: str  # "differential" for dx =, "derivative" for dx/dt =, or "definition"
    name: str
    at: int
    formals: tuple[str, ...] = ()


def head(statement: Statement, states: Sequence[str]) -> Head:
    """`states` are any that are known to be such."""
    first, *rest = statement.left
    shape = "".join(
        "/" if x.type == "OVER" else "'" if x.type == "PRIME" else f"{x.text} " for x in rest
    )
    shape, name = shape.replace(" ", ""), unicodedata.normalize("NFD", first.text)
    if first.type == "NAME" and len(name) <= _LONGEST:
        own = _plain(name[1:]).removesuffix("_t")
        starts = name[0] == "d" and own[:1].isalpha()
        if starts and shape in ("/dt", "(t)/dt"):
            return Head("derivative", own, first.at)
        if shape in ("'", "'(t)") or ("\u0307" in name and shape in ("", "(t)")):
            return Head("derivative", _plain(name.replace("\u0307", "")), first.at)
        ends = (key(x.text.removesuffix("_t")) for x in statement.right if x.type == "NAME")
        moves = any(re.search(r"d(t|[BWNÑ]\d*)$", x) for x in ends)
        if starts and shape in ("", "(t)") and (moves or key(own) in map(key, states)):
            return Head("differential", own, first.at)
        kinds = " ".join(x.type for x in rest)
        if re.fullmatch("(OPEN NAME( COMMA NAME)* CLOSE)?", kinds):
            return Head(
                "definition", _plain(name), first.at, tuple(key(x.text) for x in rest[1::2])
            )
    raise MistakeError(
        first.at,
        "the left-hand side must be dx, dx/dt, x', or a name to define, such as f or f(x). "
        "Starting values go in u0.",
    )


class Vocabulary:
    """`known` holds the meaning of each name by its `key`."""

    def __init__(self, known: Mapping[str, Leaf], differentials: bool) -> None:
        builtin: dict[str, Leaf] = {name: ("function", name) for name in FUNCTIONS}
        self.known = {**builtin, "pi": ("pi", None), "t": ("time", "t"), **known}
        self.differentials = differentials

    def _meaning(self, name: str) -> Leaf | None:
        if self.differentials and name not in self.known and _DIFFERENTIAL.fullmatch(name):
            return "diff", name[1:]
        return self.known.get(name)

    def _readings(self, word: Word, raised: bool) -> list[list[Word]]:
        """Up to three ways to cut it into known names. A last e that is `raised` is Euler's."""
        text = word.text
        inside = {k for x in re.finditer(r"_\{.*?\}|_.", text) for k in range(x.start(), x.end())}
        found: dict[int, list[list[Word]]] = {len(text): [[]]}
        for i in reversed([k for k in range(len(text)) if k not in inside]):
            found[i] = []
            for j in sorted((k for k in found if k > i and found[k]), reverse=True):
                meaning = self._meaning(name := key(text[i:j]))
                if not meaning and name == "e" and j == len(text) and raised:
                    meaning = "e", None
                if meaning and (meaning[0] != "diff" or j == len(text)):
                    own = Word("NAME", text[i:j], word.at + i, meaning)
                    found[i] += [[own, *rest] for rest in found[j]]
            del found[i][3:]
        return found[0]

    def _unknown(self, word: Word) -> MistakeError:
        name, own = key(word.text), [k for k, x in self.known.items() if x[0] != "function"]
        close = [k for k in self.known if k.lower() == name.lower()]
        close = close or difflib.get_close_matches(name, self.known, 1, 0.7)
        fix = f"Add it to params, or define it.{f' Or did you mean {close[0]}?' if close else ''}"
        if _DIFFERENTIAL.fullmatch(name):
            fix = "With noise, write the equation as dx = (...) dt + σ x dB."
        elif f"d{name}" in own:
            fix = f"If it is a state, write d{name} = (...) dt, or d{name}/dt = (...)."
        return MistakeError(word.at, f"{word.text} is unknown. {fix}")

    def _split(self, word: Word, raised: bool) -> list[Word]:
        if word.text.endswith("_t") and key(word.text) not in self.known:
            word = word._replace(text=word.text[:-2])
        if (name := key(word.text)) in self.known:
            return [word._replace(meaning=self.known[name])]
        whole = word.text in GREEK.values() and name != "pi"
        readings = [] if whole or len(word.text) > _LONGEST else self._readings(word, raised)
        # dt is never d times t, and exp is never e times x times p.
        for special in (("diff", "t"), *(("function", x) for x in FUNCTIONS)):
            readings = [x for x in readings if x[-1].meaning == special] or readings
        if not readings:
            raise self._unknown(word)
        if len(readings) > 1:
            first, second = ("*".join(x.text for x in reading) for reading in readings[:2])
            noise = any(x[-1].meaning[0] == "diff" for x in readings)
            raise MistakeError(
                word.at,
                f"{word.text} may be {first} or {second}. Put * between factors"
                + (", or give the noise a number." if noise else "."),
            )
        return readings[0]

    def _with_decorations(self, words: Sequence[Word]) -> list[Word]:
        """With S^0 as the name S0, and x^* as x_star. Nobody prints a power of 0."""
        found, k = list[Word](), 0
        while k < len(words):
            word, k = words[k], k + 1
            if word.type == "NAME" and (script := scripts.decorated(words[k : k + 4])):
                suffix, length = script
                tails = (word.text[i:] + suffix for i in range(len(word.text)))
                if not any(key(tail) in self.known for tail in tails):
                    raise MistakeError(
                        word.at,
                        f"this is read as the name {word.text}{suffix}, which is unknown. Add it "
                        "to params, or write a power of 0 as 1.",
                    )
                word, k = word._replace(text=word.text + suffix), k + length
            found.append(word)
        return found

    def resolved(self, words: Sequence[Word]) -> Iterator[Word]:
        """With each name's meaning, and with those that are applied to something marked as such."""
        split, words = list[Word](), self._with_decorations(scripts.checked(words))
        for word, after in zip(words, [*words[1:], None], strict=True):
            if word.type == "NAME":
                split += self._split(word, after is not None and after.type in ("POWER", "RAISED"))
            elif word.type == "BARE":
                split.append(word._replace(meaning=("function", "sqrt")))
            elif word.type == "CLOSE" and [x.type for x in split[-3:]] == ["OPEN", "NAME", "MINUS"]:
                # x(t−), the value just before a jump, is x(t) in these equations.
                split[-1:] = [word] if split[-2].meaning[0] == "time" else [split[-1], word]
            else:
                split.append(word)
        scripts.refuse_two_readings(split)
        for k, word in enumerate(split):
            kind, opens = (
                word.meaning and word.meaning[0],
                k + 1 < len(split) and split[k + 1].type == "OPEN",
            )
            if kind == "function":
                yield word._replace(type="CALL" if opens else "BARE")
            elif kind and opens and split[k + 1].text == "(" and _is_applied(kind, split, k + 2):
                yield word._replace(type="CALL")
            else:
                yield word


def _is_applied(kind: str, words: Sequence[Word], first: int) -> bool:
    """Whether a name is applied to the bracket whose content starts there, and not multiplied."""
    if kind == "formula":
        return True
    depth, timed = 0, False
    for last in range(first, len(words)):
        depth += (words[last].type == "OPEN") - (words[last].type == "CLOSE")
        if depth < 0:
            break
        timed |= depth == 0 and words[last].meaning == ("time", "t")
    return timed and kind not in ("time", "pi", "formal") and (kind != "param" or last == first + 1)
