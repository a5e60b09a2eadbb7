"""Cut a run of letters into the names of which it is made.

Papers print products with no sign, so the word σ₁xdB₁ must become σ₁, x and dB₁. We try every way
to cut it into declared names. If there is one way, we take it. If there are several, a few
conventions may choose among them, and otherwise we refuse. If there is none, we note the names that
seem to be missing and read on, so that one message can list them all.

`vocabulary.edition.refuse` raises an error for any new text. It returns only when a stored result
is read by the rules of the first edition, and the code after it then makes that edition's guess.

A meaning of the kind "diff" is a differential. Its value is "t" for dt, the name of the noise for
dB₁, and the pair ("of", state) for the dy of a state y.
"""

import re
from collections.abc import Callable, Sequence

from .._model.spellings import written_name
from .._spelling import GREEK
from . import missing
from .differentials import differential_name, refuse_other_noise
from .grammar import Word, closing, joined, word_at
from .left_sides import LONGEST_NAME
from .tree import Leaf, MistakeError
from .vocabulary import Vocabulary, without_time_subscript

Reading = list[Word]
"""One way to cut a word: the names in it, each with its meaning."""

# Two readings show that a word is ambiguous, and a third gives the conventions more choice.
# Without a limit, a long word could have exponentially many.
_MOST_READINGS = 3
_EULER = Leaf("e", None)

# No cut may fall before a subscript or an accent, within a subscript, or after an upright ⅆ.
_UNCUTTABLE = re.compile(r"_\{.*?\}|_.|[\u0300-\u036f]|(?<=ⅆ).")
_LETTER_SUBSCRIPT = re.compile(r"_[^\W\d]")  # the _S of d_S
_NO_SUBSCRIPT = re.compile(r"[^\W_₀-₉]+")  # dS
_ENDS_IN_DIFFERENTIAL = re.compile(r"(?<=.)[dⅆ](t|[BWNÑ][\d₀-₉]*)$")  # the dB₁ of σxdB₁
_ARGUMENT_OF_GAMMA = re.compile(r"\([\w.]+([-+]\d)*\)")  # (n) or (n+1), as in a gamma kernel


def split_word(
    word: Word, after: Sequence[Word], vocabulary: Vocabulary, is_in_drift: bool = False
) -> Reading:
    """Cut a word into names, and give each its meaning.

    Args:
        word: A word of the type NAME.
        after: The next few words.
        vocabulary: The names in scope.
        is_in_drift: Whether a dt multiplies the word, which then holds no differential.
    """
    if _is_gamma_function(word, after, vocabulary):
        return [word._replace(meaning=Leaf("function", "Gamma"))]

    # A word that is a declared name as it stands is never a product.
    meaning = None if word.text == "ⅇ" else vocabulary.meaning(word.text)
    may_be_p_times_i = word.text == "pi" and vocabulary.known.get("p") and vocabulary.known.get("i")
    if meaning == Leaf("pi", None) and may_be_p_times_i:
        vocabulary.edition.refuse(word.at, "pi may be the number or a product. Write π or p*i.")
    as_one_name = [word._replace(meaning=meaning)] if meaning and meaning.kind != "diff" else []
    if as_one_name and not _lacks_underscore(word, vocabulary):
        return as_one_name

    # Nobody means b e t a by "beta".
    if word.text in GREEK.values() and not meaning:
        return _unknown(word, after, vocabulary)
    is_raised = word_at(after, 0).type in ("POWER", "RAISED")  # as in x^2 and in x²
    readings = all_readings(word, vocabulary, is_raised)
    readings = readings or all_readings(word, vocabulary, is_raised, allow_rarer=True)
    if not readings:
        return _unknown(word, after, vocabulary)
    if as_one_name and len(readings) > 1 and not vocabulary.is_latex:
        _refuse_lost_underscore(word, readings, vocabulary)
        return as_one_name

    *factors, last = _chosen_reading(word, readings, vocabulary, is_in_drift)
    is_d_of_state = last.kind == "diff" and isinstance(last.meaning.value, tuple)
    if is_in_drift and is_d_of_state and last.text.startswith("d"):
        # In (… − dy) dt, the d is a death rate that `params` lacks.
        rate = last._replace(text="d")
        state = last._replace(text=last.text[1:], at=last.at + 1)
        return [*factors, *_unknown(rate, (), vocabulary), *split_word(state, after, vocabulary)]
    return [*factors, last]


def all_readings(
    word: Word, vocabulary: Vocabulary, is_raised: bool, allow_rarer: bool = False
) -> list[Reading]:
    """List up to three ways to cut a word into known names, with the longest first names first.

    Args:
        word: The word to cut.
        vocabulary: The names in scope.
        is_raised: Whether a power follows. A last e with no other meaning is then Euler's number.
        allow_rarer: Whether to accept the rarer differentials, such as dw, dE₁ or a state's dy.
    """
    text = word.text
    if len(text) > LONGEST_NAME:
        return []
    uncuttable = {k for match in _UNCUTTABLE.finditer(text) for k in range(*match.span())}
    cuts = [k for k in range(len(text)) if k not in uncuttable]

    # We work from the end. readings_from[k] holds the readings of text[k:]. Its keys are added
    # in falling order, so the longest piece from each start is tried first.
    readings_from: dict[int, list[Reading]] = {len(text): [[]]}
    for start in reversed(cuts):
        readings = []
        for end, rests in readings_from.items():
            if not rests:
                continue
            piece = text[start:end]
            is_last = end == len(text)
            meaning = vocabulary.meaning(piece, allow_rarer)
            if is_last and is_raised and (piece == "ⅇ" or (piece == "e" and not meaning)):
                meaning = _EULER
            if meaning and (is_last or meaning.kind != "diff"):  # a differential ends its term
                name = Word("NAME", piece, word.at + start, meaning)
                readings += [[name, *rest] for rest in rests]
        readings_from[start] = readings[:_MOST_READINGS]
    return readings_from.get(0, [])


def _chosen_reading(
    word: Word, readings: list[Reading], vocabulary: Vocabulary, is_in_drift: bool
) -> Reading:
    """Narrow the readings down by convention, and refuse the word if several remain."""
    # dt is never d times t, and exp is never e times x times p.
    readings = _preferring(readings, lambda reading: reading[-1].meaning == Leaf("diff", "t"))
    readings = _preferring(readings, lambda reading: reading[-1].kind == "function")

    # LaTeX prints its subscripts, so dS is d times S there. Plain text may have lost them.
    exact = _preferring(
        readings, lambda reading: not any(_lacks_underscore(name, vocabulary) for name in reading)
    )
    if exact != readings and not vocabulary.is_latex:
        _refuse_lost_underscore(word, readings, vocabulary)
    readings = exact

    if is_in_drift:
        readings = _preferring(readings, lambda reading: reading[-1].kind != "diff")
    if len(readings) > 1:
        first, second = ("*".join(name.text for name in reading) for reading in readings[:2])
        may_be_noise = any(reading[-1].kind == "diff" for reading in readings)
        ending = ", or give the noise a number." if may_be_noise else "."
        raise MistakeError(
            word.at, f"{word.text} may be {first} or {second}. Put * between factors{ending}"
        )
    return readings[0]


def _preferring(readings: list[Reading], test: Callable[[Reading], bool]) -> list[Reading]:
    """Keep the readings that pass the test, or all of them if none does."""
    return list(filter(test, readings)) or readings


def _lacks_underscore(word: Word, vocabulary: Vocabulary) -> bool:
    """Test whether a word spells a name such as d_S, but as dS, which could be a product."""
    entry = vocabulary.known.entry(word.text)
    if entry is None or word.text == entry.name:
        return False
    has_subscript = _LETTER_SUBSCRIPT.search(written_name(entry.name))
    return bool(has_subscript and _NO_SUBSCRIPT.fullmatch(word.text))


def _refuse_lost_underscore(word: Word, readings: list[Reading], vocabulary: Vocabulary) -> None:
    """Refuse a word such as dS, which may be d_S or d*S, and show how to write each."""

    def unmistakable(name: Word) -> str:
        entry = vocabulary.known.entry(name.text)
        return entry.name if entry and _lacks_underscore(name, vocabulary) else name.text

    first, second = ("*".join(map(unmistakable, reading)) for reading in readings[:2])
    vocabulary.edition.refuse(
        word.at, f"{word.text} may be {first} or {second}. Write the one that you mean."
    )


def _is_gamma_function(word: Word, after: Sequence[Word], vocabulary: Vocabulary) -> bool:
    """Test for an undeclared Γ with a simple argument, which is Euler's gamma function."""
    if word.text != "Γ" or vocabulary.known.get("Γ") or word_at(after, 0).text != "(":
        return False
    argument = joined(after[: closing(after, 0) + 1])
    if argument == "(t)":
        vocabulary.edition.refuse(
            word.at,
            "Γ(t) may be white noise or Euler's function. Write dB/dt for white noise, and "
            "Γ(t + 0) for the function.",
        )
    return bool(_ARGUMENT_OF_GAMMA.fullmatch(argument))


def _unknown(word: Word, after: Sequence[Word], vocabulary: Vocabulary) -> Reading:
    """Note the names that a word needs and that are not declared. Read them as parameters."""
    missing.refuse_foreign(word, is_applied=word_at(after, 0).text == "(")
    refuse_other_noise(word)
    if differential_name(word.text):
        raise MistakeError(
            word.at,
            f"{word.text} is unknown. With noise, write the equation as dx = (...) dt + σ x dB.",
        )

    ending = _ENDS_IN_DIFFERENTIAL.search(word.text)
    if ending and vocabulary.allows_differentials:
        factors = word._replace(text=word.text[: ending.start()])
        differential = Word("NAME", ending[0], word.at, Leaf("diff", differential_name(ending[0])))
        return [*split_word(factors, (), vocabulary), differential]

    timeless = without_time_subscript(word.text)
    is_of_time = timeless != word.text or joined(after[:3]) == "(t)"
    has_power = word_at(after, 0).type in ("POWER", "RAISED")
    pieces = missing.likely_names(timeless, vocabulary.known, vocabulary.is_latex)

    reading = []
    at = word.at
    for count, piece in enumerate(pieces, start=1):
        meaning = vocabulary.meaning(piece)
        if not meaning and piece in ("e", "ⅇ") and has_power and word.text.endswith(piece):
            meaning = _EULER
        name = Word("NAME", piece, at, meaning or Leaf("param", piece))
        reading.append(name)
        at += len(piece)
        if meaning:
            continue
        if count == len(pieces):
            vocabulary.missing.add(name, after, is_of_time, vocabulary.known)
        else:  # what follows the word says nothing about a name in its middle
            vocabulary.missing.add(name, (), False, vocabulary.known)
    if len(pieces) > 1:
        vocabulary.missing.remark(f"{word.text} is taken for {'*'.join(pieces)}.")
    return reading
