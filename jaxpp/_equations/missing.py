"""Write one message for all the names that a text needs and `params` lacks.

For  dx = x (r − a x) dt + σ x dB  with no parameters, it ends:

    In all, params lacks dict(r=..., a=..., sigma=...).

A user will fill in whatever that dict lists. So a name stays out of it, and gets advice of its own,
if it looks like something other than a constant: white noise, a function, or a state.
"""

import difflib
import keyword
import re
import unicodedata
from collections.abc import Iterable, Sequence

from .._model.spellings import name_key, written_name
from .._spelling import GREEK
from .grammar import Word, inside, joined, outside_brackets, touches, word_at
from .names import Names
from .tree import MistakeError

# These keep the message for a large model readable.
_MOST_LISTED = 400
_MOST_REMARKS = 8
# How alike a declared name must be, from 0 to 1, to be suggested. Short names are all a bit alike,
# so this is above difflib's default of 0.6.
_LEAST_SIMILARITY = 0.7

# What other programs call things that we write in another way.
_ADVICE_ON_FOREIGN_FUNCTIONS = {
    name: advice
    for names, advice in {
        "delay lag lagged lagvalue past": "Write a delay as x(t - tau).",
        "heav heaviside step unitstep": "Write a step as a comparison, such as (t > 5).",
        "sign sgn": "Write the sign of a as ((a > 0) - (a < 0)).",
        "if ifelse where piecewise": "Write a (t < 5) + b (t >= 5).",
        "pow power sqr": "Write a power as x^2.",
        "diff deriv derivative": "Write dx/dt = on the left.",
        "rnorm randn normal wiener": "Write white noise as a term in dB.",
    }.items()
    for name in names.split()
}
# What one publisher's PDFs give for brackets and signs.
_GARBLED = {"ð": "(", "Þ": ")", "þ": "+", "¼": "= or 1/4", "½": "[ or 1/2"}

_ONE_LETTER_NAME = re.compile(
    r"""
    [^\W\d_₀-₉] [\u0300-\u036f]*                                # a letter with any accents,
    (?: _\{[\w,]+\} | _[^\W_]+ (?![^\W_]) | [\d₀-₉]* )          # any subscript,
    (?: _(?:star|prime|plus|minus) )?                           # and any raised sign
    """,
    re.VERBOSE,
)
# Papers print white noise as one of these letters with the time, as in η(t).
_NOISE_WITH_TIME = re.compile(r"(xi|eta|zeta|epsilon|omega|chi|nu|Gamma|[BWw])(\d*|_\w+)")
# These are white noise even without the time: ξ, noise, B′ and Ẇ.
_NOISE_ALONE = re.compile(r"(xi|noise)(\d*|_\w+)|[BWw]\d*_prime|(xi|eta|omega|[BWw])\u0307.*")
_SOMETIMES_NOISE = re.compile(r"(eta|zeta)\d*")
_FLAT_POWER = re.compile(r"(?P<base>\D+\d?)(?P<exponent>[2-4])")  # x2 or x13, for x² or x₁³
_FLAT_SQUARE = re.compile(r"(?P<base>\D+)2")
_TIME_OF_STATE = re.compile(r"\(t[^()]*\)|_t$")  # the (t − τ) of x(t − τ), or the _t of x_t
_SPELT_OUT_WORD = re.compile(r"[a-zA-Z]{3,}[\d₀-₉]*")  # hill or uptake2


def refuse_foreign(word: Word, is_applied: bool) -> None:
    """Refuse an unknown word that is another program's function, or that a PDF has garbled."""
    advice = _ADVICE_ON_FOREIGN_FUNCTIONS.get(word.text.lower())
    if is_applied and advice:
        raise MistakeError(word.at, f"{word.text} is not read. {advice}")
    for character in word.text:
        if character in _GARBLED:
            raise MistakeError(
                word.at, f"{character} seems to stand for {_GARBLED[character]}. Type that."
            )


def likely_names(text: str, known: Names, is_latex: bool) -> list[str]:
    """Guess the names of which an unknown word is made.

    LaTeX sets each letter by itself. In plain text a word is one name, unless it has a Greek letter
    beside others, as βS has, or is short and ends in a state, as ax does.
    """
    letters = _ONE_LETTER_NAME.findall(text)
    if "".join(letters) != text or text in GREEK.values():
        return [text]
    has_greek = any(letter[0] in GREEK for letter in letters)
    is_coefficient_and_state = len(letters) <= 3 and known.state(letters[-1])
    is_word = len(letters) > 2 and not any(map(known.get, letters))
    is_product = has_greek or is_coefficient_and_state or (is_latex and not is_word)
    return letters if is_product else [text]


class MissingNames:
    """Collects the unknown names of a text.

    Attributes:
        names: The word in which each was first seen, by its spelling in `params`.
        marks: The variables of the text's integrals over jump sizes. The caller fills this in.
    """

    def __init__(self) -> None:
        self.names: dict[str, Word] = {}
        self.marks: set[str] = set()
        self._advice: dict[str, str] = {}  # for each name that may well be no constant
        self._remarks: list[str] = []

    def add(self, word: Word, after: Sequence[Word], is_of_time: bool, known: Names) -> None:
        """Note an unknown name.

        Args:
            word: The name.
            after: The next few words.
            is_of_time: Whether it is printed with the time, as r(t) or r_t.
            known: The declared names.
        """
        name = _as_keyword_argument(word.text)
        self.names.setdefault(name, word)
        advice = (
            self._advice_on_mark(word.text)
            or _advice_on_state(word.text, known)
            or _advice_on_noise(word.text, is_of_time)
            or _advice_on_lost_script(word, word_at(after, 0), known)
            or _advice_on_function(word.text, after, known)
        )
        if advice:
            self._advice.setdefault(name, advice)
        elif remark := _remark_on_constant(word.text, is_of_time, known):
            self.remark(remark)

    def remark(self, sentence: str) -> None:
        """Add a sentence to the message, once."""
        if sentence not in self._remarks:
            self._remarks.append(sentence)

    def mistake(self, known: Names, params: Iterable[str], rates: Iterable[str]) -> MistakeError:
        """Write the message, at the first unknown name. `rates` are any missing rates of jumps."""
        name = min(self.names, key=lambda name: self.names[name].at)
        word = self.names[name]
        sentences = [f"{word.text} is unknown."]
        if name not in self._advice:
            sentences.append("Add it to params, or define it.")
            if similar := _similar_name(name, known, params):
                sentences.append(f"Or did you mean {similar}?")

        constants = [name for name in (*self.names, *rates) if name not in self._advice]
        if constants:
            entries = ", ".join(f"{name}=..." for name in constants[:_MOST_LISTED])
            sentences.append(f"In all, params lacks dict({entries}).")
        sentences += [*self._advice.values(), *self._remarks][:_MOST_REMARKS]
        return MistakeError(word.at, " ".join(sentences))

    def _advice_on_mark(self, name: str) -> str | None:
        if name not in self.marks:
            return None
        return (
            f"{name} is drawn anew for each jump. Give it a law in params, such as "
            "Uniform(low, high)."
        )


def _as_keyword_argument(text: str) -> str:
    """Spell a name so that it can stand in dict(name=...), where lambda and in cannot."""
    name = written_name(text)
    if name == "lambda":
        return "λ"
    return f"{name}_" if keyword.iskeyword(name) else name


def _similar_name(name: str, known: Names, params: Iterable[str]) -> str | None:
    """Find a declared name that differs only in case, or else a parameter that is spelt alike."""
    for entry in known:
        if name_key(entry.name).lower() == name_key(name).lower():
            return entry.name
    close = difflib.get_close_matches(name, list(params), n=1, cutoff=_LEAST_SIMILARITY)
    return close[0] if close else None


def _advice_on_state(name: str, known: Names) -> str | None:
    """Notice that a line dx = ... was taken for a definition, because it has no dt."""
    if known.kind(f"d{name}") not in ("definition", "formula"):
        return None
    return f"If {name} is a state, write d{name} = (...) dt, or d{name}/dt = (...)."


def _advice_on_noise(name: str, is_of_time: bool) -> str | None:
    spelling = unicodedata.normalize("NFD", written_name(name))
    is_noise = _NOISE_ALONE.fullmatch(spelling) or (
        is_of_time and _NOISE_WITH_TIME.fullmatch(spelling)
    )
    if not is_noise:
        return None
    return (
        f"{name} may be white noise, which a number would remove. Write white noise, in Itô's "
        "sense, as dB1/dt in an equation for dx/dt, or as dB1 in one for dx, with a number of its "
        f"own for each independent noise. If {name} is a known function of the time, define "
        "it; if it switches coefficients, give regimes=; and only if it is a constant, put it in "
        "params, and write it without the time."
    )


def _advice_on_lost_script(word: Word, following: Word, known: Names) -> str | None:
    """Notice x2 for x², e−dτ for an exponential, and x_τ for x(t − τ)."""
    name = word.text
    power = _FLAT_POWER.fullmatch(name)
    # Beside a parameter d, d2 is likelier to be another parameter than a square.
    if power and known.state(power["base"]):
        return (
            f"{name} may be a power with its superscript lost: write {power['base']}^"
            f"{power['exponent']}. If it is a state, add its equation, and only if it is a "
            "constant, put it in params."
        )
    if name == "e" and following.type == "MINUS" and touches(word, following):
        return (
            "This may be an exponential with its superscript lost: write exp(-...). Only if e is "
            "a constant of your own, put it in params."
        )
    stem, _, subscript = name.replace("{", "").replace("}", "").partition("_")
    if name_key(subscript).startswith("tau") and known.state(stem):
        return f"If {name} is a past value, write {stem}(t - {subscript})."
    return None


def _advice_on_function(name: str, after: Sequence[Word], known: Names) -> str | None:
    if word_at(after, 0).text != "(":
        return None
    argument = joined(inside(after, 0))
    if name_key(name) in ("H", "Theta", "theta", "delta") and argument.startswith(("t-", "t+")):
        return (
            f"If {name} is a step, write it as a comparison, such as (t > 5); if it is a pulse, "
            f"give impulses=; and if it is a factor, write {name}*."
        )

    has_several_arguments = any(after[k].type == "COMMA" for k in outside_brackets(after, 1))
    if has_several_arguments or known.state(_TIME_OF_STATE.sub("", argument)):
        return (
            f"{name} seems to be a function. Define it, as in {name}(x) = ...; or write {name}* "
            "for a factor."
        )
    is_greek = name.rstrip("0123456789₀₁₂₃₄₅₆₇₈₉") in GREEK.values()
    if _SPELT_OUT_WORD.fullmatch(name) and not is_greek:
        return (
            f"A number for {name} would multiply the bracket after it. If it is a function, "
            f"define it; if it is a factor, write {name}*."
        )
    return None


def _remark_on_constant(name: str, is_of_time: bool, known: Names) -> str | None:
    """Return a remark on a name that is probably a constant, but could be something else."""
    if is_of_time:
        return (
            f"A number keeps {name} constant. If it changes, define {name}(t) = ...; if it is "
            "white noise, write dB/dt."
        )
    if name == "e":
        return "If e is Euler's number, write exp(1)."
    square = _FLAT_SQUARE.fullmatch(name)
    if square and known.get(square["base"]):
        return f"If {name} is a square, write {square['base']}^2."
    if _SOMETIMES_NOISE.fullmatch(name_key(name)):
        return f"If {name} is white noise, give it no number, and write dB/dt."
    return None
