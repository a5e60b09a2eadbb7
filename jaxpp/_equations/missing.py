"""One message for all the names that a text needs and `params` lacks."""

import difflib
import keyword
import re
from collections.abc import Iterable

from .._spelling import GREEK
from .grammar import Word
from .names import Names, key, written
from .tree import MistakeError

_STEP, _DELAY = "Write a step as a comparison, such as (t > 5).", "Write a delay as x(t - tau)."
_FOREIGN = {
    **dict.fromkeys(("delay", "lag", "lagged", "lagvalue", "past"), _DELAY),
    **dict.fromkeys(("heav", "heaviside", "step", "unitstep", "sign", "sgn"), _STEP),
    **dict.fromkeys(("if", "ifelse", "where", "piecewise"), "Write a (t < 5) + b (t >= 5)."),
    **dict.fromkeys(("pow", "power", "sqr"), "Write a power as x^2."),
    **dict.fromkeys(("diff", "deriv", "derivative"), "Write dx/dt = on the left."),
    **dict.fromkeys(("rnorm", "randn", "normal", "wiener"), "Write noise as σ x dB."),
}
_LETTER = re.compile(
    r"[^\W\d_₀-₉][\u0300-\u036f]*(?:_\{[\w,]+\}|_[^\W_]+(?![^\W_])|[\d₀-₉]*)(?:_(?:star|prime|plus|minus))?"
)


def refuse_foreign(word: Word, is_applied: bool) -> None:
    """An unknown word that another tool has for something that we spell otherwise."""
    if is_applied and (fix := _FOREIGN.get(word.text.lower())):
        raise MistakeError(word.at, f"{word.text} is not read. {fix}")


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


class Missing:
    def __init__(self) -> None:
        self.names: dict[str, Word] = {}  # where each was first seen
        self.notes: dict[str, None] = {}
        self.functions: set[str] = set()

    def add(self, word: Word) -> None:
        self.names.setdefault(_in_python(word.text), word)

    def add_applied(self, word: Word, is_function: bool) -> None:
        """An unknown name stands before a bracket, which a number in `params` would multiply."""
        name = _in_python(word.text)
        if is_function:
            self.functions.add(name)
            note = f"{word.text} seems to be a function. Define it, as in {word.text}(x) = ..."
            self.notes[f"{note}; or write {word.text}* for a factor."] = None
        elif (
            len(word.text) > 2
            and word.text.isascii()
            and word.text.isalpha()
            and word.text not in GREEK.values()
        ):
            self.notes[f"A number for {name} would multiply the bracket after it."] = None

    def mistake(self, known: Names, params: Iterable[str], rates: Iterable[str]) -> MistakeError:
        """`rates` are those of the clocks, if they are missing too."""
        name, word = min(self.names.items(), key=lambda item: item[1].at)
        close = [x.name for x in known if key(x.name).lower() == key(name).lower()]
        close = close or difflib.get_close_matches(name, list(params), 1, 0.7)
        fix = f"Add it to params, or define it.{f' Or did you mean {close[0]}?' if close else ''}"
        if known.kind(f"d{name}") == "definition":
            fix = f"If it is a state, write d{name} = (...) dt, or d{name}/dt = (...)."
        wanted = [x for x in (*self.names, *rates) if x not in self.functions]
        listed = f"In all, params lacks dict({', '.join(f'{x}=...' for x in wanted[:400])})."
        sentences = (
            [fix] * (name not in self.functions) + [listed] * bool(wanted) + [*self.notes][:8]
        )
        return MistakeError(word.at, f"{word.text} is unknown. {' '.join(sentences)}")
