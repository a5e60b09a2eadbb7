"""Write names, numbers and text in LaTeX. Nothing here needs a package besides amsmath."""

import re
import unicodedata

from ._spelling import GREEK, stem_and_subscript

_EXPONENT_OF_TEN = re.compile(r"e\+?(-?)0*(\d+)")  # the e-08 of 2e-08
_NOT_IN_A_NAME = re.compile(r"[^\w,]")

_GREEK_COMMANDS = {letter: f"\\{name}" for letter, name in GREEK.items()}
_GREEK_COMMANDS["ο"] = "o"  # There is no \omicron.

# The characters that pdfLaTeX has only in a formula.
_MATH_OF_CHARACTER = {
    **_GREEK_COMMANDS,
    **{small: f"{{}}_{digit}" for digit, small in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{small: f"{{}}^{digit}" for digit, small in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "<": "<",
    ">": ">",
    "|": "|",
    "−": "-",
    "±": r"\pm",
    "×": r"\times",
    "≤": r"\le",
    "≥": r"\ge",
    "∞": r"\infty",
    "√": r"\surd",
}
_ESCAPES = str.maketrans(
    {
        **{character: rf"\ensuremath{{{math}}}" for character, math in _MATH_OF_CHARACTER.items()},
        **{character: f"\\{character}" for character in "#$%&_{}"},
        # At the start of a row, these two would be read as options of the \\ before them.
        "[": "{[}",
        "*": "{*}",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
    }
)


def escape_text(text: str) -> str:
    """Make LaTeX that prints this text as it is, on one line, whatever characters it holds."""
    one_line = " ".join(unicodedata.normalize("NFC", text).split())
    return one_line.translate(_ESCAPES)


def name_in_math(name: str) -> str:
    r"""Write the name of a state or a parameter for a formula: \sigma_{1} for sigma1."""
    stem, subscript = map(_escape_in_name, stem_and_subscript(name))
    if stem in _GREEK_COMMANDS:
        stem = _GREEK_COMMANDS[stem]
    elif len(stem) > 1:
        stem = rf"\mathrm{{{stem}}}"
    return f"{stem}_{{{subscript}}}" if subscript else stem


def _escape_in_name(text: str) -> str:
    return _NOT_IN_A_NAME.sub("", text).replace("_", r"\_")


def number_in_math(number: str) -> str:
    r"""Write a number, as Python prints it, for a formula: 2 \times 10^{-8} for 2e-08."""
    return _EXPONENT_OF_TEN.sub(r" \\times 10^{\1\2}", number).replace("∞", r"\infty")
