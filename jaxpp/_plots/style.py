"""Colours, labels and axes that all plots share."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._checks import choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GREEK = {"sigma": "σ", "gamma": "γ", "alpha": "α", "beta": "β"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def literal(text: object) -> str:
    """Text that Matplotlib neither typesets as mathematics nor hides from a legend."""
    return re.sub("^_", " _", str(text).replace("$", r"\$"))


def symbol(name: object) -> str:
    """The label of a parameter, such as σ₁ for sigma1."""
    if match := re.fullmatch(r"(sigma|gamma|alpha|beta)(\d*)(_sq)?", str(name)):
        return _GREEK[match[1]] + match[2].translate(_SUBSCRIPTS) + ("²" if match[3] else "")
    return "jump rate λ" if name == "jump_rate" else literal(name)


def words(variable: str) -> str:
    return literal(re.sub("_se$", ", standard error", variable).replace("_", " "))


def axes(ax: "Axes | None", **options: Any) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(**options)


def pick(kind: str, wanted: str | Sequence[str] | None, known: Sequence[str]) -> list[int]:
    """The places of the wanted names; of all, if None."""
    names = known if wanted is None else [wanted] if isinstance(wanted, str) else wanted
    return [list(known).index(choice(kind, name, known)) for name in names]
