"""One message for all the names that a text needs and `params` lacks."""

import difflib
import keyword
import re
import unicodedata
from collections.abc import Iterable, Sequence

from .._spelling import GREEK
from .grammar import Word, closing, joined, outside_brackets, touches
from .names import Names, key, written
from .tree import MistakeError

# These keep the message for a large model readable.
_MOST_LISTED = 400
_MOST_NOTES = 8
_STEP, _DELAY = "Write a step as a comparison, such as (t > 5).", "Write a delay as x(t - tau)."
_FOREIGN = {
    **dict.fromkeys(("delay", "lag", "lagged", "lagvalue", "past"), _DELAY),
    **dict.fromkeys(("heav", "heaviside", "step", "unitstep"), _STEP),
    **dict.fromkeys(("sign", "sgn"), "Write the sign of a as ((a > 0) - (a < 0))."),
    **dict.fromkeys(("if", "ifelse", "where", "piecewise"), "Write a (t < 5) + b (t >= 5)."),
    **dict.fromkeys(("pow", "power", "sqr"), "Write a power as x^2."),
    **dict.fromkeys(("diff", "deriv", "derivative"), "Write dx/dt = on the left."),
    **dict.fromkeys(("rnorm", "randn", "normal", "wiener"), "Write white noise as a term in dB."),
}
# Papers print white noise as one of these letters with the time, or as a motion's derivative.
_NOISE_WITH_TIME = re.compile(r"(xi|eta|zeta|epsilon|omega|chi|nu|Gamma|[BWw])(\d*|_\w+)")
_NOISE_ALONE = re.compile(r"(xi|noise)(\d*|_\w+)|[BWw]\d*_prime|(xi|eta|omega|[BWw])\u0307.*")
# What one publisher's PDFs give for brackets and signs.
_GARBLED = {"ð": "(", "Þ": ")", "þ": "+", "¼": "= or 1/4", "½": "[ or 1/2"}
_LETTER = re.compile(
    r"[^\W\d_₀-₉][\u0300-\u036f]*(?:_\{[\w,]+\}|_[^\W_]+(?![^\W_])|[\d₀-₉]*)(?:_(?:star|prime|plus|minus))?"
)


def refuse_foreign(word: Word, is_applied: bool) -> None:
    """An unknown word that another tool has for something that we spell otherwise."""
    if is_applied and (fix := _FOREIGN.get(word.text.lower())):
        raise MistakeError(word.at, f"{word.text} is not read. {fix}")
    for character in word.text:
        if character in _GARBLED:
            raise MistakeError(
                word.at, f"{character} seems to stand for {_GARBLED[character]}. Type that."
            )


def pieces(word: Word, known: Names, is_latex: bool) -> list[str]:
    """The names of which an unknown word seems to be made.

    LaTeX sets each letter by itself. In plain text a word is one name, unless it has a Greek letter
    beside others, or is short and ends in a state.
    """
    letters = _LETTER.findall(word.text)
    if "".join(letters) != word.text or word.text in GREEK.values():
        return [word.text]
    has_greek = any(x[0] in GREEK for x in letters)
    is_short = len(letters) <= 3 and known.kind(letters[-1]) == "state"
    is_word = len(letters) > 2 and not any(map(known.get, letters))
    return letters if has_greek or is_short or (is_latex and not is_word) else [word.text]


def _in_python(name: str) -> str:
    name = written(name)
    return "λ" if name == "lambda" else name + "_" * keyword.iskeyword(name)


def _as_noise(word: Word, is_of_time: bool) -> str | None:
    name = unicodedata.normalize("NFD", written(word.text))
    if not (_NOISE_ALONE.fullmatch(name) or (is_of_time and _NOISE_WITH_TIME.fullmatch(name))):
        return None
    return (
        f"{word.text} may be white noise, which a number would remove. Write white noise, in Itô's "
        "sense, as dB1/dt in an equation for dx/dt, or as dB1 in one for dx, with a number of its "
        f"own for each independent noise. If {word.text} is a known function of the time, define "
        "it; if it switches coefficients, give regimes=; and only if it is a constant, put it in "
        "params, and write it without the time."
    )


def _as_lost_script(word: Word, after: Sequence[Word], known: Names) -> str | None:
    name = word.text
    power = re.fullmatch(r"(\D+\d?)([2-4])", name)
    # Beside a parameter d, d2 is likelier to be another parameter than a square.
    if power and known.kind(power[1]) == "state":
        return (
            f"{name} may be a power with its superscript lost: write {power[1]}^{power[2]}. If it "
            "is a state, add its equation, and only if it is a constant, put it in params."
        )
    if name == "e" and after and after[0].type == "MINUS" and touches(word, after[0]):
        return (
            "This may be an exponential with its superscript lost: write exp(-...). Only if e is "
            "a constant of your own, put it in params."
        )
    state, _, lag = re.sub("[{}]", "", name).partition("_")
    if key(lag).startswith("tau") and known.kind(state) == "state":
        return f"If {name} is a past value, write {state}(t - {lag})."
    return None


def _as_function(word: Word, after: Sequence[Word], known: Names) -> str | None:
    if not after or after[0].text != "(":
        return None
    name = word.text
    inside = joined(after[1 : closing(after, 0)])
    if key(name) in ("H", "Theta", "theta", "delta") and re.match(r"t[-+]", inside):
        return (
            f"If {name} is a step, write it as a comparison, such as (t > 5); if it is a pulse, "
            f"give impulses=; and if it is a factor, write {name}*."
        )
    has_list = any(after[k].type == "COMMA" for k in outside_brackets(after, 1))
    is_of_state = known.kind(re.sub(r"\(t[^()]*\)|_t$", "", inside)) == "state"
    is_word = re.fullmatch(r"[a-zA-Z]{3,}[\d₀-₉]*", name)
    is_greek = name.rstrip("0123456789₀₁₂₃₄₅₆₇₈₉") in GREEK.values()
    if has_list or is_of_state:
        return (
            f"{name} seems to be a function. Define it, as in {name}(x) = ...; or write {name}* "
            "for a factor."
        )
    if is_word and not is_greek:
        return (
            f"A number for {name} would multiply the bracket after it. If it is a function, "
            f"define it; if it is a factor, write {name}*."
        )
    return None


def _as_state(word: Word, known: Names) -> str | None:
    name = word.text
    if known.kind(f"d{name}") not in ("definition", "formula"):
        return None
    return f"If {name} is a state, write d{name} = (...) dt, or d{name}/dt = (...)."


def _remark(word: Word, is_of_time: bool, known: Names) -> str | None:
    """On a name that is probably a constant, but could be something else."""
    name = word.text
    if is_of_time:
        return (
            f"A number keeps {name} constant. If it changes, define {name}(t) = ...; if it is "
            "white noise, write dB/dt."
        )
    if name == "e":
        return "If e is Euler's number, write exp(1)."
    if (power := re.fullmatch(r"(\D+)2", name)) and known.get(power[1]):
        return f"If {name} is a square, write {power[1]}^2."
    if re.fullmatch(r"(eta|zeta)\d*", key(name)):
        return f"If {name} is white noise, give it no number, and write dB/dt."
    return None


class Missing:
    """The unknown names of a text.

    Attributes:
        names: By its spelling in `params`, the word in which each was first seen.
        notes: Further sentences for the message, in order.
        not_numbers: The advice for each name that may be no parameter. These stay out of the dict
            to fill in, since a number for one would give another model.
        marks: The variables of the text's integrals over jump sizes.
    """

    def __init__(self) -> None:
        self.names: dict[str, Word] = {}
        self.notes: dict[str, None] = {}
        self.not_numbers: dict[str, str] = {}
        self.marks: set[str] = set()

    def add(self, word: Word, after: Sequence[Word], is_of_time: bool, known: Names) -> None:
        """`after` holds the words that follow it, and `is_of_time` says that (t) or _t does."""
        name = _in_python(word.text)
        self.names.setdefault(name, word)
        advice = (
            self._as_mark(word)
            or _as_state(word, known)
            or _as_noise(word, is_of_time)
            or _as_lost_script(word, after, known)
            or _as_function(word, after, known)
        )
        if advice:
            self.not_numbers.setdefault(name, advice)
        elif remark := _remark(word, is_of_time, known):
            self.notes[remark] = None

    def _as_mark(self, word: Word) -> str | None:
        if word.text not in self.marks:
            return None
        return (
            f"{word.text} is drawn anew for each jump. Give it a law in params, such as "
            "Uniform(low, high)."
        )

    def mistake(self, known: Names, params: Iterable[str], rates: Iterable[str]) -> MistakeError:
        """`rates` are those of the clocks, if they are missing too."""
        name, word = min(self.names.items(), key=lambda item: item[1].at)
        sentences = [f"{word.text} is unknown."]
        if name not in self.not_numbers:
            sentences.append("Add it to params, or define it.")
            close = [x.name for x in known if key(x.name).lower() == key(name).lower()]
            if close := close or difflib.get_close_matches(name, list(params), 1, 0.7):
                sentences.append(f"Or did you mean {close[0]}?")

        wanted = [x for x in (*self.names, *rates) if x not in self.not_numbers]
        if wanted:
            entries = ", ".join(f"{x}=..." for x in wanted[:_MOST_LISTED])
            sentences.append(f"In all, params lacks dict({entries}).")
        sentences += [*self.not_numbers.values(), *self.notes][:_MOST_NOTES]
        return MistakeError(word.at, " ".join(sentences))
