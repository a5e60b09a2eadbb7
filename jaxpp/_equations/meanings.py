"""Give every name in an expression its one meaning, so that the grammar can parse it.

    σ₁x(t) sin t dB    gives    NAME σ₁ (a parameter), CALL x (a state), (, NAME t (the time), ),
                                BARE sin, NAME t, NAME dB (a differential)

A CALL is applied to the bracket after it, where a NAME would multiply it. A BARE is a function
whose argument has no brackets.
"""

import re
from collections.abc import Sequence

from .._model.spellings import name_key
from .ambiguities import refuse_two_readings
from .differentials import without_measures
from .grammar import Word, closing, inside, joined, outside_brackets, word_at
from .integrals import with_integrals_as_words
from .scripts import superscript_after, with_plain_scripts, with_powers_after_calls
from .splitting import all_readings, split_word
from .tree import Leaf, MistakeError
from .vocabulary import Vocabulary, without_time_subscript

_LOOK_AHEAD = 39  # words after a name; enough for the arguments that might show it is a function
_DECLARED_KINDS = ("param", "state", "definition", "formula", "user_function", "diff")
# Nobody prints a power of 0, or of a sign, so these superscripts are always part of a name.
_NEVER_POWERS = ("0", "_star", "_prime", "_plus", "_minus")

_ENDS_IN_DT = re.compile("[dⅆ]t$")
_ENDS_IN_NOISE = re.compile(r"[dⅆ](?:[BWwωENÑ]|N\u0303)$")  # dB, σdW, dÑ
_ONE_LETTER_ARGUMENT = re.compile(
    r"""
    (?P<letter>[^\W\d_])                                # ξ
    (?P<time> \(t\^?-?\) | _t | _\{t\^?-?\} )?          # and maybe (t), (t−), _t or _{t−}
    """,
    re.VERBOSE,
)


def with_meanings(words: Sequence[Word], vocabulary: Vocabulary) -> list[Word]:
    """Prepare the words of one expression for the parser."""
    words = without_measures(words, vocabulary.known, vocabulary.domains)
    words = with_integrals_as_words(words)
    words = _without_idle_arguments(words, vocabulary)
    words = with_plain_scripts(words)
    words = _with_labels_joined(words, vocabulary)
    words = _split_into_names(words, vocabulary)
    words = with_powers_after_calls(words)

    # While names are missing some meanings are guesses, on which no refusal should rest.
    if not vocabulary.missing.names:
        refuse_two_readings(words, vocabulary.subscripted, vocabulary.edition)
        for word in words:
            if word.kind in _DECLARED_KINDS:
                vocabulary.appearances.check(word.meaning, word)
    words = vocabulary.constants.with_pi_decided(words)
    return [
        word._replace(type=_type_in_grammar(words, k, vocabulary)) for k, word in enumerate(words)
    ]


def _without_idle_arguments(words: Sequence[Word], vocabulary: Vocabulary) -> list[Word]:
    """Drop an argument that is one undeclared letter, where it says nothing that we need.

    - In g(x), where the states are x₁, x₂, ... and the text defines g, the x stands for them all.
    - In r(ξ(t)) or r_{ξ(t)}, the ξ is the regime, and r is a parameter that regimes switch.
    """
    known = vocabulary.known
    result: list[Word] = []
    k = 0
    while k < len(words):
        word = words[k]
        result.append(word)
        k += 1
        opening = "{" if word.text.endswith("_") else "("
        if word.type != "NAME" or word_at(words, k).text != opening:
            continue
        argument = _ONE_LETTER_ARGUMENT.fullmatch(joined(inside(words, k)))
        if not argument or vocabulary.meaning(argument["letter"]):
            continue

        name = word.text.rstrip("_")
        if known.state(f"{argument['letter']}1") and known.kind(word.text) == "formula":
            k = closing(words, k) + 1
        elif vocabulary.has_regimes and known.kind(name) in ("param", None):
            result[-1] = word._replace(text=name)
            k = closing(words, k) + 1
        elif argument["time"] and known.kind(name) == "param":
            raise MistakeError(
                words[k + 1].at,
                f"{argument['letter']} is unknown. If it switches {name} at random, "
                "give regimes=. If it is a factor, put * before the bracket.",
            )
    return result


def _with_labels_joined(words: Sequence[Word], vocabulary: Vocabulary) -> list[Word]:
    """Join each superscript that is a label to its name: S^0 becomes S0, and dW^1 becomes dW1."""
    result: list[Word] = []
    k = 0
    while k < len(words):
        word = words[k]
        script = superscript_after(words, k) if word.type == "NAME" and not word.kind else None
        if not script or not _is_label(word, script.suffix, vocabulary):
            result.append(word)
            k += 1
            continue
        if script.suffix == "_prime" and vocabulary.known.state(word.text):
            raise MistakeError(word.at, "a derivative cannot stand on the right. Write it out.")
        result.append(word._replace(text=without_time_subscript(word.text) + script.suffix))
        k = script.end
    return result


def _is_label(word: Word, suffix: str, vocabulary: Vocabulary) -> bool:
    """Test whether a word's superscript is part of a name, and not a power."""
    if suffix in _NEVER_POWERS:
        return True
    readings = all_readings(word, vocabulary, is_raised=True)
    if any(reading[-1].kind != "diff" for reading in readings):
        return False  # it ends in a name that can have a power

    text = without_time_subscript(word.text)
    if vocabulary.allows_differentials and _ENDS_IN_NOISE.search(text):
        if suffix == "_H":  # the usual letter for the Hurst exponent
            raise MistakeError(
                word.at,
                "fractional Brownian motion is not simulated. If H only labels an ordinary "
                "one, write it as a subscript.",
            )
        return True
    return any(vocabulary.known.get(text[start:] + suffix) for start in range(len(text)))


def _split_into_names(words: Sequence[Word], vocabulary: Vocabulary) -> list[Word]:
    in_drift = _indices_in_drift(words)
    result: list[Word] = []
    for k, word in enumerate(words):
        if word.type == "NAME" and not word.kind:
            after = words[k + 1 : k + 1 + _LOOK_AHEAD]
            result += split_word(word, after, vocabulary, is_in_drift=k in in_drift)
        elif word.type == "BARE":  # the sign √
            result.append(word._replace(meaning=Leaf("function", "sqrt")))
        else:
            result.append(word)
    return result


def _indices_in_drift(words: Sequence[Word]) -> set[int]:
    """Find the words that stand before a dt in the same term."""
    indices: set[int] = set()
    term_start = 0
    for k in outside_brackets(words):
        if words[k].type in ("PLUS", "MINUS"):
            term_start = k
        elif words[k].type == "NAME" and _ENDS_IN_DT.search(words[k].text):
            indices.update(range(term_start, k))
    return indices


def _type_in_grammar(words: Sequence[Word], k: int, vocabulary: Vocabulary) -> str:
    word = words[k]
    following = word_at(words, k + 1)
    if word.kind == "function":
        return "CALL" if following.type == "OPEN" else "BARE"
    if word.kind and following.text == "(":
        contents = [words[j] for j in outside_brackets(words, k + 2)]
        if _is_applied(word, contents, vocabulary):
            return "CALL"
    return word.type


def _is_applied(word: Word, contents: Sequence[Word], vocabulary: Vocabulary) -> bool:
    """Test whether a name is applied to the bracket after it, as in x(t − τ), or multiplies it.

    `contents` are the bracket's words, without those in further brackets.
    """
    if word.kind in ("formula", "user_function"):
        return True
    # Any other name can only be taken at a time. A comparison such as (t > 5) is a factor.
    holds_time = any(inner.kind in ("time", "dummy") for inner in contents)
    if not holds_time or any(inner.type == "COMPARE" for inner in contents):
        return False
    if word.kind == "param":
        # a(t + 1) is a product, unless the text shows elsewhere that a is a function of the time.
        is_function_of_time = contents[0].text == "t" and name_key(word.text) in vocabulary.of_time
        return len(contents) == 1 or is_function_of_time
    return word.kind not in ("time", "dummy", "pi", "formal", "integral")
