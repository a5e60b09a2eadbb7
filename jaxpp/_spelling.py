"""Convert between names as papers print them, such as σ₁, and as they are typed, such as sigma1."""

import re
import unicodedata

_LETTER_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
).split()
_LOWER_CASE = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _LETTER_NAMES, strict=True))
# The other Greek capitals look like Latin letters.
_UPPER_CASE = {letter.upper(): _LOWER_CASE[letter].title() for letter in "γδθλξπσφψω"}
GREEK = _LOWER_CASE | _UPPER_CASE
"""The name of each Greek letter."""
_LETTERS_BY_NAME = {name: letter for letter, name in GREEK.items()}
_SUBSCRIPTS = str.maketrans("0123456789_", "₀₁₂₃₄₅₆₇₈₉,")

_STEM_AND_SUBSCRIPT = re.compile(
    r"""
    (?P<stem> [^\W\d_]+ )              # Letters only.
    (?: _ (?P<after_underscore> \w+ )  # As in K_max.
      | (?P<from_digit> \d\w* )        # As in A1_2.
    )?
    """,
    re.VERBOSE,
)
_START_OF_WORDS = re.compile(r"(?=_?[^\d_])|$")  # In 1_2_start, it comes after 1_2.


def keyboard_name(name: str) -> str:
    """Spell a name as it is typed: sigma1 for σ₁."""
    # This normal form turns subscript digits into plain ones, and variants such as ϕ into φ.
    return unicodedata.normalize("NFKC", name).translate(str.maketrans(GREEK))


def stem_and_subscript(name: str) -> tuple[str, str]:
    """Split a name, and give its stem as a Greek letter if it is one: ("σ", "1") for sigma1."""
    match = _STEM_AND_SUBSCRIPT.fullmatch(keyboard_name(name))
    if not match:
        return name, ""
    stem = _LETTERS_BY_NAME.get(match["stem"], match["stem"])
    return stem, match["after_underscore"] or match["from_digit"] or ""


def printed_name(name: str) -> str:
    """Spell a name as it is printed: σ₁ for sigma1, σ₁² for sigma1_sq, and γ₁ sd for gamma1_sd.

    A name whose stem is not a Greek letter stays as it is.
    """
    stem, subscript = stem_and_subscript(name.removesuffix("_sq"))
    if stem not in GREEK:
        return name
    indices, words = _START_OF_WORDS.split(subscript, maxsplit=1)
    printed = stem + indices.translate(_SUBSCRIPTS)
    if name.endswith("_sq"):
        printed += "²"
    if words:
        printed += " " + words.strip("_").replace("_", " ")
    return printed
