"""The many ways in which papers print noise, brought to dB and dN."""

import re
import unicodedata
from collections.abc import Sequence

from .grammar import Word, closing, joined, limits, outside_brackets
from .names import Names, key
from .scripts import raised
from .tree import MistakeError

_USUAL = re.compile(r"d(?:(t)|([BW])(\d*|[a-z])|(N)(\d*|[a-z])(tilde)?)")
_RARER = re.compile(r"d(?:([BWwE]|omega)(\w*?)|(N)(\w*?)(tilde)?)")
_MEASURE = re.compile(r"(~?N[\u0303~]?|Ñ)(_\{?\w+\}?|[\d₀-₉]*)~?$")


def differential(text: str, rarer: bool = False) -> str | None:
    """The name of the differential that a word spells, such as "t", "B1" or "Ñ"; or None.

    The `rarer` spellings count only where the word has no other meaning.
    """
    if not (match := (_RARER if rarer else _USUAL).fullmatch(key(text))):
        return None
    *parts, tilde = match.groups("")
    name = "".join(parts)
    return "Ñ" + name[1:] if tilde else name


def refuse_other_noise(word: Word) -> None:
    """A word that is unknown, and looks like the differential of some other process."""
    if re.fullmatch(r"d[LZJ]\w{0,3}", key(word.text.removesuffix("_t"))):
        raise MistakeError(
            word.at,
            f"{word.text} may be stable noise, or other Lévy noise of infinite rate, which is not "
            "simulated. If it is Brownian noise, write dB; if it is jumps of a finite rate, write "
            "dN or dÑ.",
        )


def glued(words: Sequence[Word], known: Names, is_latex: bool) -> list[Word]:
    """With d B as dB. In plain text a space parts the two if d is a name."""
    found = list[Word]()
    for word in words:
        last = found[-1].text if found and found[-1].type == word.type == "NAME" else ""
        is_noise = word.text == "t" or unicodedata.normalize("NFD", word.text)[0] in "BWwωEN"
        is_d = last.endswith("d") if is_latex else last == "d" and not known.get("d")
        if last.endswith("ⅆ") or (is_d and is_noise) or (last == "d" and not known.get("d")):
            found[-1] = found[-1]._replace(text=last + word.text)
        else:
            found.append(word)
    return found


def with_white_noise(words: Sequence[Word], known: Names) -> list[Word]:
    """The right side of dx/dt, with Ḃ and dB/dt as dB."""
    found, k = list[Word](), 0
    while k < len(words):
        word, k = words[k], k + 1
        text = unicodedata.normalize("NFD", word.text)
        rest = joined(words[k : k + 9])
        if (
            word.type == "NAME"
            and (match := re.search("([BW])\u0307", text))
            and not known.get(match[1])
        ):
            word = word._replace(text=text.replace(match[0], "ⅆ" + match[1]))
        elif (
            (differential(text) or "t")[0] in "BW"
            and re.match(r"(\(t\))?/[dⅆ]t(?!\w)", rest)
            and not known.get(text[1:])
        ):
            time = next(j for j in range(k, len(words)) if differential(words[j].text) == "t")
            one = Word("NUMBER", "1", word.at)
            found += [word._replace(text="ⅆ" + word.text[1:]), *words[k:time], one]
            k = time + 1
            continue
        found.append(word)
    return found


def _measure_at(words: Sequence[Word], k: int) -> tuple[str, bool] | None:
    """For N(dt, du) or ν(du) at k: the name of the mark, and whether it counts events."""
    if words[k].type != "NAME" or k + 1 == len(words) or words[k + 1].text != "(":
        return None
    inside = joined(words[k + 2 : closing(words, k + 1)]).replace("ⅆ", "d")
    if match := re.fullmatch(r"dt,?d([^\W\d]\w*)|d([^\W\d]\w*),dt", inside):
        return match[1] or match[2], True
    return (inside[1:], False) if re.fullmatch(r"d[^\W\dt]", inside) else None


def marks_of(words: Sequence[Word]) -> set[str]:
    """The u of each N(dt, du) and ν(du)."""
    return {measure[0] for k in range(len(words)) if (measure := _measure_at(words, k))}


def _clock(word: Word) -> list[Word]:
    """The words for the random measure with this name: any factors before it, and dN or dÑ."""
    match, name = _MEASURE.search(word.text), key(word.text)
    if re.search("(bar|hat)$", name):
        raise MistakeError(word.at, "this measure may be compensated or not. Write Ñ or N.")
    factors = [word._replace(text=word.text[: match.start()])] if match and match.start() else []
    own = re.sub(r"^N|tilde$", "", key(match[0])) if match else "".join(re.findall(r"\d", name))
    return [*factors, word._replace(text="ⅆ" + ("Ñ" if name.endswith("tilde") else "N") + own)]


def _with_labels_lowered(words: Sequence[Word]) -> list[Word]:
    """N^F(dt, du) as N_F(dt, du). A measure has no powers, so its superscript is a label."""
    found = list(words)
    for k in reversed(range(len(found))):
        is_measure = found[k].type == "NAME" and _MEASURE.search(found[k].text)
        if is_measure and (script := raised(found[k + 1 : k + 8])):
            named = [found[k]._replace(text=found[k].text + script[0]), *found[k + 1 + script[1] :]]
            if _measure_at(named, 0):
                found[k:] = named
    return found


def _without_mark(words: Sequence[Word], mark: str, known: Names) -> list[Word]:
    """γ(u) and γ(t, u) as γ, unless γ is a state or a function that the text defines."""
    found, k = list[Word](), 0
    while k < len(words):
        found.append(word := words[k])
        k += 1
        if word.type == "NAME" and k < len(words) and words[k].text == "(":
            inside, last = joined(words[k : closing(words, k) + 1]), closing(words, k)
            is_size = known.kind(word.text) not in ("state", "formula", "function", "given")
            k = last + 1 if is_size and inside in (f"({mark})", f"(t,{mark})") else k
    return found


def with_clocks(words: Sequence[Word], known: Names, domains: dict[str, str]) -> list[Word]:
    """∫ γ(u) x Ñ(dt, du) as γ x dÑ. `domains` collects the set of marks of each measure."""
    found = _with_labels_lowered(words)
    for k in reversed([k for k, word in enumerate(found) if word.type == "INTEGRAL"]):
        low, high, first = limits(found, k)
        for j in outside_brackets(found, first):
            last = closing(found, j) if found[j].type == "OPEN" else j
            measures = [(i, x) for i in range(j, last + 1) if (x := _measure_at(found, i))]
            if measures or re.fullmatch("[dⅆ].", found[j].text):
                break
        else:
            continue
        if not measures:
            continue
        for i, (_, counts) in measures:
            name, domain = (
                key(_clock(found[i])[-1].text).removesuffix("tilde"),
                joined([*low, *high]),
            )
            if counts and domains.setdefault(name, domain) != domain:
                raise MistakeError(
                    found[k].at,
                    "this measure is also integrated over another set, as Lévy noise of infinite "
                    "rate is, which is not simulated. If both sets have a finite rate, write N₁ "
                    "and N₂, each with its own rate.",
                )
        end = max(last, closing(found, measures[-1][0] + 1)) + 1
        body = _without_mark(found[first:end], measures[0][1][0], known)
        for i in reversed(
            [i for i in range(len(body)) if (x := _measure_at(body, i)) and not x[1]]
        ):
            body[i : closing(body, i + 1) + 1] = [body[i]._replace(text="jump_rate")]
        found[k:end] = body
    for k in reversed([k for k in range(len(found)) if (x := _measure_at(found, k)) and x[1]]):
        found[k : closing(found, k + 1) + 1] = _clock(found[k])
    return found
