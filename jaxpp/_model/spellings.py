"""Recognise one name under its many spellings: σ₁, σ_1, σ_{1} and sigma1; or r̄₁ and r1_bar."""

import re
import unicodedata
from functools import lru_cache

from .._spelling import keyboard_name

# The word for each accent. Most are Unicode's combining marks, which follow their letter.
_ACCENTS = {
    "\u0302": "hat",
    "\u0303": "tilde",
    "~": "tilde",
    "\u0304": "bar",
    "\u0305": "bar",
    "\u030c": "check",
}
_DECORATION = re.compile(
    rf"""
    (?P<accent>[{"".join(_ACCENTS)}])                                   # the bar of r̄
    | _(?P<suffix>bar|hat|tilde|check|star|prime|plus|minus)(?![a-z])   # the _bar of r_bar1
    | (?<=^dN)(?P<compensated>tilde)                                    # the tilde of dNtilde
    """,
    re.VERBOSE,
)
_UNDERSCORE_BEFORE_NUMBER = re.compile(r"(?<!\d)_(?=\d)")  # the first one in a_1_2


@lru_cache(2**16)
def written_name(name: str) -> str:
    """Spell a name as the user is told to write it in `params`.

    Greek letters are spelt out, a number follows its letter directly, and accents come last:
    σ_{1} gives sigma1, a_{1,2} gives a1_2, and r̄₁ gives r1_bar.
    """
    text = unicodedata.normalize("NFD", keyboard_name(name))  # parts each accent from its letter
    suffixes = [
        _ACCENTS.get(match["accent"]) or match["suffix"] or match["compensated"]
        for match in _DECORATION.finditer(text)
    ]
    text = _DECORATION.sub("", text)
    text = text.replace("{", "").replace("}", "").replace(",", "_")
    text = _UNDERSCORE_BEFORE_NUMBER.sub("", text)
    return unicodedata.normalize("NFC", "_".join([text, *suffixes]))


def name_key(name: str) -> str:
    """Return a key that all spellings of a name share, with or without their underscores."""
    return written_name(name).replace("_", "")
