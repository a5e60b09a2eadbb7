"""Bring the many ways in which papers print noise to two: dB for Brownian motion, dN for jumps.

    d B                       becomes    dB
    Ḃ, dB/dt                  become     ⅆB,  in an equation for dx/dt
    ∫_Y γ(u) x Ñ(dt, du)      becomes    γ x ⅆÑ
    ∫_Y γ(u) ν(du)            becomes    γ jump_rate

The last two are integrals over the *mark* u that each jump draws. N(dt, du) is the Poisson random
measure that counts the jumps, Ñ is its compensated form, and ν(du) is their intensity.
The upright ⅆ is always a differential, while a plain d may also be a parameter.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .._model.spellings import name_key
from .grammar import Word, closing, inside, joined, limits, outside_brackets, word_at
from .names import Names
from .scripts import superscript_after
from .tree import MistakeError

# These match the key of a word, in which Ñ₁ is spelt N1tilde.
_USUAL_DIFFERENTIAL = re.compile(
    r"""
    d (?: (?P<plain> t | [BW] (?:\d*|[a-z]) )             # dt, dB, dW2, dBx
        | (?P<jump> N (?:\d*|[a-z]) ) (?P<tilde>tilde)?   # dN, dN1tilde
      )
    """,
    re.VERBOSE,
)
_RARER_DIFFERENTIAL = re.compile(
    r"""
    d (?: (?P<plain> (?:[BWwE]|omega) \w*? )              # dw1, dE2, domega, dBprey
        | (?P<jump> N \w*? ) (?P<tilde>tilde)?            # dNfire
      )
    """,
    re.VERBOSE,
)
_OTHER_PROCESS = re.compile(r"d[LZJ]\w{0,3}")  # dL, dZ1: the usual letters of Lévy processes
_NOISE_LETTERS = "BWwωEN"

_DOTTED_MOTION = re.compile("(?P<letter>[BW])\u0307")  # Ḃ
_OVER_DT = re.compile(r"(\(t\))?/[dⅆ]t(?!\w)")  # what follows the dB of dB/dt or dB(t)/dt
_WORDS_IN_OVER_DT = 9  # enough for that, with the brackets of a LaTeX fraction

_ENDS_IN_MEASURE = re.compile(r"(~?N[\u0303~]?|Ñ)(_\{?\w+\}?|[\d₀-₉]*)~?$")  # the Ñ₁ of xÑ₁
_MEASURE_WITHOUT_LABEL = re.compile(r"^N|tilde$")
_TIME_AND_MARK = re.compile(r"dt,?d(?P<after>[^\W\d]\w*)|d(?P<before>[^\W\d]\w*),dt")  # dt, du
_MARK_ALONE = re.compile(r"d(?P<mark>[^\W\dt])")  # du
_ANY_DIFFERENTIAL = re.compile("[dⅆ].")  # the ds that ends an ordinary integral


class _Measure(NamedTuple):
    """N(dt, du), which `counts_jumps`, or ν(du), which does not. Both have the mark u."""

    mark: str
    counts_jumps: bool


def differential_name(text: str, allow_rarer: bool = False) -> str | None:
    """Return "t" for dt, "B1" for dB₁ or "Ñ" for dÑ; and None for a word that is no differential.

    With `allow_rarer`, use the wider pattern for dw, dE₁ and so on, which does not include dt.
    """
    pattern = _RARER_DIFFERENTIAL if allow_rarer else _USUAL_DIFFERENTIAL
    match = pattern.fullmatch(name_key(text))
    if not match:
        return None
    if match["tilde"]:
        return "Ñ" + match["jump"].removeprefix("N")
    return match["plain"] or match["jump"]


def refuse_other_noise(word: Word) -> None:
    """Refuse an unknown word that looks like the differential of some other process."""
    if _OTHER_PROCESS.fullmatch(name_key(word.text.removesuffix("_t"))):
        raise MistakeError(
            word.at,
            f"{word.text} may be stable noise, or other Lévy noise of infinite rate, which is not "
            "simulated. If it is Brownian noise, write dB; if it is jumps of a finite rate, write "
            "dN or dÑ.",
        )


def with_d_joined(words: Sequence[Word], known: Names, is_latex: bool) -> list[Word]:
    """Join a d with the name after it, where the two are a differential with a space in it."""
    result: list[Word] = []
    for word in words:
        previous = word_at(result, len(result) - 1)
        if previous.type == word.type == "NAME" and _joins(previous, word, known, is_latex):
            result[-1] = previous._replace(text=previous.text + word.text)
        else:
            result.append(word)
    return result


def _joins(first: Word, second: Word, known: Names, is_latex: bool) -> bool:
    if first.text.endswith("ⅆ") or (first.text == "d" and not known.get("d")):
        return True
    # In plain text "d B" is a product if d is a parameter. In LaTeX a space means nothing.
    first_letter = unicodedata.normalize("NFD", second.text)[0]
    is_time_or_noise = second.text == "t" or first_letter in _NOISE_LETTERS
    return is_latex and first.text.endswith("d") and is_time_or_noise


def with_white_noise(words: Sequence[Word], known: Names) -> list[Word]:
    """Rewrite the right side of dx/dt = ..., with Ḃ as ⅆB, and dB/dt as ⅆB/1."""
    result: list[Word] = []
    k = 0
    while k < len(words):
        word = words[k]
        k += 1
        text = unicodedata.normalize("NFD", word.text)
        dotted = _DOTTED_MOTION.search(text) if word.type == "NAME" else None
        is_motion = (differential_name(text) or "").startswith(("B", "W"))
        is_over_dt = is_motion and _OVER_DT.match(joined(words[k : k + _WORDS_IN_OVER_DT]))
        if dotted and not known.get(dotted["letter"]):
            result.append(word._replace(text=text.replace(dotted[0], "ⅆ" + dotted["letter"])))
        elif is_over_dt and not known.get(text[1:]):
            dt = next(j for j in range(k, len(words)) if differential_name(words[j].text) == "t")
            # Putting 1 for the dt leaves the brackets of any fraction as they are.
            upright = word._replace(text="ⅆ" + word.text[1:])
            result += [upright, *words[k:dt], Word("NUMBER", "1", word.at)]
            k = dt + 1
        else:
            result.append(word)
    return result


def marks_of(words: Sequence[Word]) -> set[str]:
    """Return the u of each N(dt, du) and ν(du)."""
    return {measure.mark for measure in _measures(words, 0, len(words)).values()}


def without_measures(words: Sequence[Word], known: Names, domains: dict[str, str]) -> list[Word]:
    """Rewrite each integral over marks, and each N(dt, du), in terms of dN.

    Args:
        words: One expression.
        known: The declared names.
        domains: For each measure, the set over which it is integrated, as text. We add to it, so
            that a second set is noticed in another equation too.
    """
    result = _with_labels_lowered(words)
    # Going backwards leaves the indices of what is still to come as they are.
    for k in reversed([k for k, word in enumerate(result) if word.type == "INTEGRAL"]):
        result = _without_integral(result, k, known, domains)
    for k, measure in reversed(_measures(result, 0, len(result)).items()):
        if measure.counts_jumps:
            result[k : closing(result, k + 1) + 1] = _as_differential(result[k])
    return result


def _measure_at(words: Sequence[Word], k: int) -> _Measure | None:
    if words[k].type != "NAME" or word_at(words, k + 1).text != "(":
        return None
    arguments = joined(inside(words, k + 1)).replace("ⅆ", "d")
    if match := _TIME_AND_MARK.fullmatch(arguments):
        return _Measure(match["after"] or match["before"], counts_jumps=True)
    if match := _MARK_ALONE.fullmatch(arguments):
        return _Measure(match["mark"], counts_jumps=False)
    return None


def _measures(words: Sequence[Word], start: int, end: int) -> dict[int, _Measure]:
    """Find the measures whose names lie from `start` to before `end`, by the index of the name."""
    candidates = {k: _measure_at(words, k) for k in range(start, end)}
    return {k: measure for k, measure in candidates.items() if measure}


def _with_labels_lowered(words: Sequence[Word]) -> list[Word]:
    """Rewrite N^F(dt, du) as N_F(dt, du). A measure has no powers, so F is a label."""
    result = list(words)
    for k in reversed(range(len(result))):
        word = result[k]
        if word.type != "NAME" or not _ENDS_IN_MEASURE.search(word.text):
            continue
        if script := superscript_after(result, k):
            relabelled = [word._replace(text=word.text + script.suffix), *result[script.end :]]
            if _measure_at(relabelled, 0):
                result[k:] = relabelled
    return result


def _without_integral(
    words: list[Word], sign: int, known: Names, domains: dict[str, str]
) -> list[Word]:
    """If the ∫ at `sign` is over marks, replace it by its integrand. Leave any other as it is."""
    low, high, first = limits(words, sign)
    # The integral ends with the first word, or bracket, that holds a measure.
    for k in outside_brackets(words, first):
        last = closing(words, k)
        measures = _measures(words, k, last + 1)
        if measures:
            break
        if _ANY_DIFFERENTIAL.fullmatch(words[k].text):
            return words
    else:
        return words

    domain = joined([*low, *high])
    for k, measure in measures.items():
        name = name_key(_as_differential(words[k])[-1].text).removesuffix("tilde")
        if measure.counts_jumps and domains.setdefault(name, domain) != domain:
            raise MistakeError(
                words[sign].at,
                "this measure is also integrated over another set, as Lévy noise of infinite "
                "rate is, which is not simulated. If both sets have a finite rate, write N₁ "
                "and N₂, each with its own rate.",
            )

    end_of_last_measure = closing(words, max(measures) + 1)
    end = max(last, end_of_last_measure) + 1
    integrand = _without_mark(words[first:end], measures[min(measures)].mark, known)
    for k, measure in reversed(_measures(integrand, 0, len(integrand)).items()):
        if not measure.counts_jumps:  # the intensity of all marks together is the jumps' rate
            integrand[k : closing(integrand, k + 1) + 1] = [integrand[k]._replace(text="jump_rate")]
    return [*words[:sign], *integrand, *words[end:]]


def _without_mark(words: Sequence[Word], mark: str, known: Names) -> list[Word]:
    """Rewrite γ(u) and γ(t, u) as γ, unless γ is a state, or a function that needs its argument."""
    result: list[Word] = []
    k = 0
    while k < len(words):
        word = words[k]
        result.append(word)
        k += 1
        if word.type == "NAME" and word_at(words, k).text == "(":
            is_size = known.kind(word.text) not in ("state", "formula", "function", "user_function")
            if is_size and joined(inside(words, k)) in (mark, f"t,{mark}"):
                k = closing(words, k) + 1
    return result


def _as_differential(measure: Word) -> list[Word]:
    """Turn a measure's name into ⅆN or ⅆÑ with its label, after any factors joined to it."""
    key = name_key(measure.text)
    if key.endswith(("bar", "hat")):
        raise MistakeError(measure.at, "this measure may be compensated or not. Write Ñ or N.")

    factors = []
    if match := _ENDS_IN_MEASURE.search(measure.text):
        label = _MEASURE_WITHOUT_LABEL.sub("", name_key(match[0]))
        if match.start() > 0:
            factors.append(measure._replace(text=measure.text[: match.start()]))
    else:  # it has another letter than N, as μ₁(dt, du) has
        label = "".join(re.findall(r"\d", key))
    letter = "Ñ" if key.endswith("tilde") else "N"
    return [*factors, measure._replace(text=f"ⅆ{letter}{label}")]
