"""Names as papers print them and as a keyboard has them: σ₁ and sigma1."""

import re
import unicodedata

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
).split()
GREEK = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _SMALL, strict=True))
GREEK |= {letter.upper(): GREEK[letter].title() for letter in "γδθλξπσφψω"}
_LETTERS = {name: letter for letter, name in GREEK.items()}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def keyboard_name(name: str) -> str:
    return unicodedata.normalize("NFKC", name).translate(str.maketrans(GREEK))


def stem_and_subscript(name: str) -> tuple[str, str]:
    """A name's stem, with a Greek letter for its spelling, and its subscript."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d\w*))?", keyboard_name(name))
    if not match:
        return name, ""
    return _LETTERS.get(match[1], match[1]), match[2] or match[3] or ""


def printed_name(name: str) -> str:
    """σ₁ for sigma1, and σ₁² for sigma1_sq. Only names of Greek letters change."""
    stem, below = stem_and_subscript(name.removesuffix("_sq"))
    if stem not in GREEK:
        return name
    digits, words = re.split(r"(?=_?[^\d_])|$", below, maxsplit=1)
    rest = f" {words.strip('_').replace('_', ' ')}" if words else ""
    return (
        stem + digits.translate(_SUBSCRIPTS).replace("_", ",") + "²" * name.endswith("_sq") + rest
    )
